import { RuntimeFailure } from '../backends/runtime/session.js';
import type { Settings } from '../backends/targets/settings.js';
import { describeError, KenosisError } from '../common/errors.js';
import type { Job } from '../common/job.js';
import { checkGraph } from '../ir/graph/check.js';
import type { Graph } from '../ir/graph/graph.js';

/** One step that changes a graph in place. */
export interface Pass {
  /** What the log and messages call it. */
  name: string;
  /** It may return at how many places it fired. Otherwise those are counted by `visiting`. */
  apply(graph: Graph, settings: Settings): unknown;
}

const firings = new WeakMap<Graph, number>();

/** The same items. Each one in whose turn the graph changes counts as a place where the running pass fired. */
export function* countingMatches<T>(graph: Graph, items: Iterable<T>): Generator<T> {
  for (const item of items) {
    const { revision } = graph;
    yield item;
    if (graph.revision !== revision) firings.set(graph, (firings.get(graph) ?? 0) + 1);
  }
}

/**
 * The one way to run a pass. It checks the graph's structure afterwards, and notes the pass in the graph's history and in
 * the job's log. Returns whether anything changed. `applyRewrites` adds the check of the numbers.
 */
export async function runPass(graph: Graph, pass: Pass, settings: Settings, job?: Job): Promise<boolean> {
  const { name } = pass;
  const { revision } = graph;
  firings.delete(graph);
  try {
    const counted = await pass.apply(graph, settings);
    if (graph.revision === revision) return false;
    checkGraph(graph);
    const count = Math.max(1, typeof counted === 'number' ? counted : (firings.get(graph) ?? 0));
    graph.history.push({ name, count });
    job?.log(`Applied ${name}: ${count}`);
    return true;
  } catch (error) {
    if (error instanceof KenosisError || error instanceof RuntimeFailure) throw error;
    throw new Error(`in ${name}, ${describeError(error)}`, { cause: error });
  }
}
