import { type Feed, ignoreRuntimeFailure, withSession } from '../backends/runtime/session.js';
import type { ShapeOptions } from '../common/api/options.js';
import type { Graph } from '../ir/graph/graph.js';
import { generateTrialFeeds } from './synthetic-inputs.js';

/** The first made-up sample that the model runs on, and what it gives. */
export function runOnSyntheticInputs(
  graph: Graph,
  options: ShapeOptions,
): Promise<{ feed: Feed; outputs: Feed } | undefined> {
  return withSession(graph, { optimization: 'disabled' }, async (session) => {
    for (const feed of generateTrialFeeds(graph, options)) {
      const outputs = await ignoreRuntimeFailure(session.run(feed));
      if (outputs) return { feed, outputs };
    }
    return undefined;
  });
}
