import { reportFailureAsModelError } from '../backends/runtime/session.js';
import type { Settings } from '../backends/targets/settings.js';
import { describeError, KenosisError } from '../common/errors.js';
import type { Job } from '../common/job.js';
import type { Graph } from '../ir/graph/graph.js';
import { inferShapes } from '../ir/shapes/infer.js';
import { withLiftedConstants } from './lift-constants.js';
import { runPass } from './pass.js';
import { recordShapes } from './record-shapes.js';
import { findMismatch, type ReferenceOutputs, recordQuantizedReference } from './reference.js';
import type { Rewrite } from './rewrite.js';

export interface RewriteContext {
  reference: ReferenceOutputs;
  settings: Settings;
  job: Job;
}

/** A copy with its constants lifted and its shapes noted, which is what every rewrite expects. */
export async function prepareForRewrites(modern: Graph, { name, trials }: ReferenceOutputs): Promise<Graph> {
  const graph = withLiftedConstants(modern);
  graph.prune();
  await reportFailureAsModelError(name, () => recordShapes(graph, trials[0].feed));
  return graph;
}

/** Says why, if it fails. */
async function attempt(graph: Graph, rewrite: Rewrite, { settings, job }: RewriteContext): Promise<string | undefined> {
  try {
    if (!(await runPass(graph, rewrite, settings, job))) return undefined;
    graph.prune();
    inferShapes(graph);
    return undefined;
  } catch (error) {
    if (error instanceof KenosisError) throw error;
    return `failed (${describeError(error)})`;
  }
}

/** Nothing, if one of them fails. The numbers are still to be checked. */
export async function applyUnchecked(
  source: Graph,
  rewrites: readonly Rewrite[],
  context: RewriteContext,
): Promise<Graph | undefined> {
  const graph = source.clone();
  for (const [index, rewrite] of rewrites.entries()) {
    await context.job.reportProgress('Rewriting', index, rewrites.length);
    if (await attempt(graph, rewrite, context)) return undefined;
  }
  return graph;
}

async function oneByOne(source: Graph, rewrites: readonly Rewrite[], context: RewriteContext): Promise<Graph> {
  const { reference, job } = context;
  job.log('The rewrites failed their check together, so each is now checked by itself');
  const raised = await findMismatch(source, reference, job);
  if (raised) {
    const message = `${reference.name}: raising the opset ${raised}. Export it again with opset 13 or later.`;
    throw new KenosisError('verification-failed', message);
  }
  let sound = source;
  for (const rewrite of rewrites) {
    const graph = sound.clone();
    const failure = await attempt(graph, rewrite, context);
    if (!failure && graph.history.length === sound.history.length) continue;
    const fault = failure ?? (await findMismatch(graph, reference, job));
    if (fault) job.warn(`Left out the rewrite ${rewrite.name}, which ${fault}. The model may be slower for it.`);
    else sound = graph;
  }
  return sound;
}

export function isRewriteEnabled(rewrite: Pick<Rewrite, 'name' | 'isEnabled'>, settings: Settings): boolean {
  return !settings.skippedRewrites.includes(rewrite.name) && (rewrite.isEnabled?.(settings) ?? true);
}

/** A rewritten copy with the reference's function. Only a failure pays for a check after each rewrite. */
export async function applyRewrites(source: Graph, all: readonly Rewrite[], context: RewriteContext): Promise<Graph> {
  const { reference, settings, job } = context;
  const rewrites = all.filter((rewrite) => isRewriteEnabled(rewrite, settings));
  const graph = await applyUnchecked(source, rewrites, context);
  return graph && !(await findMismatch(graph, reference, job)) ? graph : oneByOne(source, rewrites, context);
}

/** The same for a graph that has its pairs. It no longer gives the reference's numbers, so it is held to its own. */
export async function applyRewritesToQuantized(
  given: Graph,
  all: readonly Rewrite[],
  context: RewriteContext,
): Promise<Graph> {
  const { settings, job } = context;
  const rewrites = all.filter((rewrite) => isRewriteEnabled(rewrite, settings));
  const graph = await applyUnchecked(given, rewrites, context);
  if (graph?.history.length === given.history.length) return given;
  const reference = await recordQuantizedReference(given, context.reference);
  return graph && !(await findMismatch(graph, reference, job))
    ? graph
    : oneByOne(given, rewrites, { ...context, reference });
}
