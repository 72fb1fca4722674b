/**
 * Runs a list of graph rewrites and checks the result numerically against the original model's outputs.
 *
 * All rewrites are applied and then checked once. Only if that check fails are they applied and checked one at a time,
 * so that the faulty rewrites can be left out with a warning.
 */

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

/** What the rewrites need besides the graph. */
export interface RewriteContext {
  /** The model's `name`, and `testCases`: a few inputs with the outputs that every rewritten graph must reproduce. */
  reference: ReferenceOutputs;
  settings: Settings;
  /** Receives progress, log lines and warnings. */
  job: Job;
}

/**
 * Returns a copy of the graph in the form that every rewrite expects: Constant nodes turned into initializers, and each
 * tensor's type and shape filled in.
 */
export async function prepareForRewrites(source: Graph, { name, testCases }: ReferenceOutputs): Promise<Graph> {
  const graph = withLiftedConstants(source);
  graph.prune();
  await reportFailureAsModelError(name, () => recordShapes(graph, testCases[0].feed));
  return graph;
}

/**
 * Applies one rewrite in place and updates the shapes. If the rewrite throws, returns a description of the error,
 * except that a `KenosisError`, which is meant for the user, is rethrown.
 */
async function tryRewrite(
  graph: Graph,
  rewrite: Rewrite,
  { settings, job }: RewriteContext,
): Promise<string | undefined> {
  try {
    const changed = await runPass(graph, rewrite, settings, job);
    if (changed) {
      graph.prune();
      inferShapes(graph);
    }
    return undefined;
  } catch (error) {
    if (error instanceof KenosisError) throw error;
    return `failed (${describeError(error)})`;
  }
}

/**
 * Returns a copy of the graph with all the rewrites applied and no numerical check, or undefined if one of them throws.
 */
export async function applyRewritesUnchecked(
  source: Graph,
  rewrites: readonly Rewrite[],
  context: RewriteContext,
): Promise<Graph | undefined> {
  const graph = source.clone();
  for (const [index, rewrite] of rewrites.entries()) {
    await context.job.reportProgress('Rewriting', index, rewrites.length);
    const failure = await tryRewrite(graph, rewrite, context);
    if (failure) return undefined;
  }
  return graph;
}

/** Applies the rewrites with a numerical check after each, and leaves out those that fail. */
async function applyCheckingEach(source: Graph, rewrites: readonly Rewrite[], context: RewriteContext): Promise<Graph> {
  const { reference, job } = context;
  job.log('The rewrites failed their check together, so each is now checked separately');
  // For a float graph, the reference outputs come from the model at its original opset, which may have been raised
  // since. So a mismatch before any rewrite is blamed on that upgrade. A quantized graph is its own reference, and
  // should always match.
  const initialMismatch = await findMismatch(source, reference, job);
  if (initialMismatch) {
    const message = `${reference.name}: raising the opset ${initialMismatch}. Export it again with opset 13 or later.`;
    throw new KenosisError('verification-failed', message);
  }
  let verified = source;
  for (const rewrite of rewrites) {
    const graph = verified.clone();
    const failure = await tryRewrite(graph, rewrite, context);
    // `history` gains an entry for each pass that changes the graph.
    const isUnchanged = graph.history.length === verified.history.length;
    if (!failure && isUnchanged) continue;
    const problem = failure ?? (await findMismatch(graph, reference, job));
    if (problem) job.warn(`Left out the rewrite ${rewrite.name}, which ${problem}. The model may be slower for it.`);
    else verified = graph;
  }
  return verified;
}

/** Returns whether a rewrite applies under these settings and is not named in `--skip-rewrite`. */
export function isRewriteEnabled(rewrite: Pick<Rewrite, 'name' | 'isEnabled'>, settings: Settings): boolean {
  return !settings.skippedRewrites.includes(rewrite.name) && (rewrite.isEnabled?.(settings) ?? true);
}

/** Returns a copy of a float graph with the enabled rewrites applied, checked against `context.reference`. */
export async function applyRewrites(
  source: Graph,
  rewrites: readonly Rewrite[],
  context: RewriteContext,
): Promise<Graph> {
  const { reference, settings, job } = context;
  const enabled = rewrites.filter((rewrite) => isRewriteEnabled(rewrite, settings));
  const graph = await applyRewritesUnchecked(source, enabled, context);
  if (graph && !(await findMismatch(graph, reference, job))) return graph;
  return applyCheckingEach(source, enabled, context);
}

/**
 * Applies the enabled rewrites to a graph that already has its Q/DQ pairs. Such a graph no longer reproduces the float
 * reference, so the result is checked against the quantized graph's outputs from before the rewrites.
 */
export async function applyRewritesToQuantized(
  quantized: Graph,
  rewrites: readonly Rewrite[],
  context: RewriteContext,
): Promise<Graph> {
  const { settings, job } = context;
  const enabled = rewrites.filter((rewrite) => isRewriteEnabled(rewrite, settings));
  const graph = await applyRewritesUnchecked(quantized, enabled, context);
  const isUnchanged = graph?.history.length === quantized.history.length;
  if (isUnchanged) return quantized;
  const reference = await recordQuantizedReference(quantized, context.reference);
  if (graph && !(await findMismatch(graph, reference, job))) return graph;
  return applyCheckingEach(quantized, enabled, { ...context, reference });
}
