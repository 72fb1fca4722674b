/** Runs a model for which the user gave no samples, by trying synthetic inputs of common sizes. */

import { ignoreRuntimeFailure, type NamedTensors, withSession } from '../backends/runtime/session.js';
import type { ShapeOptions } from '../common/api/options.js';
import type { Graph } from '../ir/graph/graph.js';
import { generateTrialFeeds } from './synthetic-inputs.js';

/**
 * Returns the first set of synthetic input tensors (`feed`) on which the model runs without an error, with its outputs.
 * Returns undefined if every set fails.
 */
export function runOnSyntheticInputs(
  graph: Graph,
  options: ShapeOptions,
): Promise<{ feed: NamedTensors; outputs: NamedTensors } | undefined> {
  return withSession(graph, { optimization: 'disabled' }, async (session) => {
    for (const feed of generateTrialFeeds(graph, options)) {
      const outputs = await ignoreRuntimeFailure(session.run(feed));
      if (outputs) return { feed, outputs };
    }
    return undefined;
  });
}
