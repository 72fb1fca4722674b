/** The interface of a graph pass, and the runner that validates, counts and logs what a pass changes. */

import { RuntimeFailure } from '../backends/runtime/session.js';
import type { Settings } from '../backends/targets/settings.js';
import { describeError, KenosisError } from '../common/errors.js';
import type { Job } from '../common/job.js';
import { checkGraph } from '../ir/graph/check.js';
import type { Graph } from '../ir/graph/graph.js';
import { graphDumper } from './dump.js';

/** One step that changes a graph in place. */
export interface Pass {
  /** The name that the log and messages show. */
  name: string;
  /**
   * Edits the graph, and may be async. It may return the number of pattern matches that it rewrote, for the log. If the
   * pass returns no number, its `iterateAndLogEditCount` loops count the matches.
   */
  apply(graph: Graph, settings: Settings): unknown;
}

/** How many matches the pass that is now running has rewritten in each graph. */
const matchCounts = new WeakMap<Graph, number>();

/**
 * Yields the items unchanged. Each iteration in which the caller edits the graph counts as one rewritten match in the
 * log.
 */
export function* iterateAndLogEditCount<T>(graph: Graph, items: Iterable<T>): Generator<T> {
  for (const item of items) {
    const revisionBefore = graph.revision;
    yield item;
    if (graph.revision !== revisionBefore) matchCounts.set(graph, (matchCounts.get(graph) ?? 0) + 1);
  }
}

/**
 * Runs a pass and returns whether it changed the graph. If so, the graph's structure is validated, and the pass is
 * recorded in the graph's history and the job's log. The numerical check is separate, in `applyRewrites`.
 */
export async function runPass(graph: Graph, pass: Pass, settings: Settings, job?: Job): Promise<boolean> {
  const { name } = pass;
  const revisionBefore = graph.revision;
  matchCounts.delete(graph);
  try {
    const returned = await pass.apply(graph, settings);
    const hasChanged = graph.revision !== revisionBefore;
    if (hasChanged) {
      checkGraph(graph);
      const count = Math.max(1, typeof returned === 'number' ? returned : (matchCounts.get(graph) ?? 0));
      graph.history.push({ name, count });
      job?.log(`Applied ${name}: ${count}`);
    }
    graphDumper?.dumpAfter(name, graph, hasChanged);
    return hasChanged;
  } catch (error) {
    if (error instanceof KenosisError || error instanceof RuntimeFailure) throw error;
    throw new Error(`in ${name}, ${describeError(error)}`, { cause: error });
  }
}
