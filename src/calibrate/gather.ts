import type { Dataset } from '../data/dataset.js';
import type { Graph } from '../graph/graph.js';
import { type Feed, withSession } from '../runtime/session.js';

/** A statistic. It adds the nodes that reduce a tensor inside the graph, and takes in their small results. */
export interface Probe {
  /** Values for any inputs that it added, for the sample at this position. */
  feed?(position: number): Feed;
  take(results: Feed, part: number): void;
}

/** One pass over the data for all the statistics asked for. Each sample comes with the index of its part. */
export async function gather<T extends Probe[]>(
  source: Graph,
  parts: readonly Dataset[],
  attach: (graph: Graph) => [...T],
  stage: string,
): Promise<T> {
  const graph = source.clone();
  const own = graph.outputs.length;
  const probes = attach(graph);
  const wanted = graph.outputs.slice(own).map(({ name }) => name);
  if (!wanted.length) return probes;
  await withSession(graph.excerpt(wanted), {}, async (session) => {
    let position = 0;
    for (const [part, data] of parts.entries()) {
      for await (const { feed } of data.stream(stage)) {
        const extra = probes.map((probe) => probe.feed?.(position));
        const results = await session.run(Object.assign({}, feed, ...extra));
        for (const probe of probes) probe.take(results, part);
        position++;
      }
    }
  });
  return probes;
}
