import type { ShapeOptions } from '../api/options.js';
import type { Graph } from '../graph/graph.js';
import { type Feed, unlessRefused, withSession } from '../runtime/session.js';
import { likelyFeeds } from './synthetic.js';

/** The first made-up sample that the model runs on, and what it gives. */
export function runOnMadeUp(graph: Graph, options: ShapeOptions): Promise<{ feed: Feed; outputs: Feed } | undefined> {
  return withSession(graph, { optimization: 'disabled' }, async (session) => {
    for (const feed of likelyFeeds(graph, options)) {
      const outputs = await unlessRefused(session.run(feed));
      if (outputs) return { feed, outputs };
    }
    return undefined;
  });
}
