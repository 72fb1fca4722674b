import { checkGraph } from '../graph/check.js';
import type { Graph } from '../graph/graph.js';
import { blamingModel } from '../runtime/session.js';
import { inferShapes } from '../shapes/infer.js';
import { KenosisError, reasonOf } from '../support/errors.js';
import type { Job } from '../support/job.js';
import type { Settings } from '../targets/settings.js';
import { liftConstants } from './lift-constants.js';
import { noteShapes } from './observe.js';
import { faultIn, type Reference } from './reference.js';
import type { Rewrite } from './rewrite.js';

export interface Rewriting {
  reference: Reference;
  settings: Settings;
  job: Job;
}

/** A copy with its constants lifted and its shapes noted, which is what every rewrite expects. */
export async function withShapes(modern: Graph, { name, trials }: Reference): Promise<Graph> {
  const graph = modern.clone();
  liftConstants(graph);
  graph.prune();
  await blamingModel(name, () => noteShapes(graph, trials[0].feed));
  return graph;
}

/** Says why, if it fails. */
async function attempt(graph: Graph, rewrite: Rewrite, settings: Settings): Promise<string | undefined> {
  const { revision } = graph;
  try {
    await rewrite.apply(graph, settings);
    if (graph.revision === revision) return undefined;
    graph.prune();
    checkGraph(graph);
    inferShapes(graph);
    return undefined;
  } catch (error) {
    if (error instanceof KenosisError) throw error;
    return `failed (${reasonOf(error)})`;
  }
}

async function allAtOnce(
  source: Graph,
  rewrites: readonly Rewrite[],
  { reference, settings, job }: Rewriting,
): Promise<Graph | undefined> {
  const graph = source.clone();
  for (const [index, rewrite] of rewrites.entries()) {
    await job.step('Preparing', index, rewrites.length);
    if (await attempt(graph, rewrite, settings)) return undefined;
  }
  return (await faultIn(graph, reference, job)) ? undefined : graph;
}

async function oneByOne(
  source: Graph,
  rewrites: readonly Rewrite[],
  { reference, settings, job }: Rewriting,
): Promise<Graph> {
  const raised = await faultIn(source, reference, job);
  if (raised) {
    const message = `${reference.name}: raising the opset ${raised}. Export it again with opset 13 or later.`;
    throw new KenosisError('verification-failed', message);
  }
  let sound = source;
  for (const rewrite of rewrites) {
    const graph = sound.clone();
    const fault = (await attempt(graph, rewrite, settings)) ?? (await faultIn(graph, reference, job));
    if (fault) job.warn(`Left out the rewrite ${rewrite.name}, which ${fault}. The model may be slower for it.`);
    else sound = graph;
  }
  return sound;
}

/** A rewritten copy with the reference's function. Only a failure pays for a check after each rewrite. */
export async function applyRewrites(source: Graph, all: readonly Rewrite[], rewriting: Rewriting): Promise<Graph> {
  const rewrites = all.filter((rewrite) => rewrite.suits?.(rewriting.settings) ?? true);
  return (await allAtOnce(source, rewrites, rewriting)) ?? oneByOne(source, rewrites, rewriting);
}
