import { checkGraph } from '../graph/check.js';
import type { Graph } from '../graph/graph.js';
import { KenosisError, reasonOf } from '../support/errors.js';
import type { Job } from '../support/job.js';
import type { Settings } from '../targets/settings.js';
import { liftConstants } from './lift-constants.js';
import { faultIn, type Reference } from './reference.js';
import type { Rewrite } from './rewrite.js';

/** A copy with its constants lifted and its shapes noted, which is what every rewrite expects. */
export async function withShapes(modern: Graph, reference: Reference): Promise<Graph> {
  const graph = modern.clone();
  liftConstants(graph);
  graph.prune();
  const fault = await faultIn(graph, reference);
  if (!fault) return graph;
  const message = `${reference.name}: raising the opset ${fault}. Export it again with opset 13 or later.`;
  throw new KenosisError('verification-failed', message);
}

/** A rewritten copy, whose function is checked against the reference. */
export async function applyRewrites(
  source: Graph,
  all: readonly Rewrite[],
  { reference, settings, job }: { reference: Reference; settings: Settings; job: Job },
): Promise<Graph> {
  const rewrites = all.filter((rewrite) => rewrite.suits?.(settings) ?? true);
  const failure = (rewrite: Rewrite, fault: string, cause?: unknown): KenosisError => {
    const remedy = 'Keep it off the nodes involved with --exclude or --exclude-op';
    return new KenosisError(
      'verification-failed',
      `${reference.name}: the rewrite ${rewrite.name} ${fault}. ${remedy}.`,
      cause,
    );
  };
  const apply = async (graph: Graph, rewrite: Rewrite): Promise<void> => {
    await job.step('Preparing', rewrites.indexOf(rewrite), rewrites.length);
    try {
      await rewrite.apply(graph, settings);
      graph.prune();
      checkGraph(graph);
    } catch (error) {
      throw error instanceof KenosisError ? error : failure(rewrite, `failed (${reasonOf(error)})`, error);
    }
  };

  const graph = source.clone();
  for (const rewrite of rewrites) await apply(graph, rewrite);
  if (!(await faultIn(graph, reference))) return graph;
  // One check covers a sound run. Only a failure pays for a check after each step.
  const stepwise = source.clone();
  for (const rewrite of rewrites) {
    await apply(stepwise, rewrite);
    const fault = await faultIn(stepwise, reference);
    if (fault) throw failure(rewrite, fault);
  }
  return stepwise;
}
