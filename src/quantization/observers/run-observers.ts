import { withSectionedSession } from '../../backends/runtime/sections.js';
import type { Feed, Session } from '../../backends/runtime/session.js';
import { sum } from '../../common/math.js';
import type { Dataset } from '../../data/dataset.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Node } from '../../ir/graph/node.js';

/** A statistic. It adds the nodes that reduce a tensor inside the graph, and takes in their small results. */
export interface Observer {
  /** Values for any inputs that it added, for the sample at this position. */
  createFeed?(position: number): Feed;
  observe(results: Feed, part: number, names: readonly string[]): void | Promise<void>;
  /** After the last sample. */
  finish?(): Promise<void>;
}

/** The model's own nodes in their order, each followed by the probes that it makes ready. */
export function orderObserverNodesEarly(graph: Graph, model: Graph): Node[] {
  const depths = new Map<Node | undefined, number>();
  const sorted = graph.nodes();
  for (const [position, node] of sorted.entries()) {
    const own = node.results.some(({ name }) => model.find(name));
    depths.set(
      node,
      own ? position : node.operands.reduce((most, { producer }) => Math.max(most, depths.get(producer) ?? -1), -1),
    );
  }
  return sorted.sort((a, b) => (depths.get(a) ?? 0) - (depths.get(b) ?? 0));
}

/** One pass over the data for all the statistics asked for. Each sample comes with the index of its part. */
export async function runObservers<T extends Observer[]>(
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

  await parts[0].announceStage(stage);
  const measure = async (session: Pick<Session, 'run'>): Promise<void> => {
    let position = 0;
    const lengths = parts.map(({ names }) => names.length);
    for (const [part, data] of parts.entries()) {
      for await (const { feed, names } of data.stream(stage, {
        before: sum(lengths.slice(0, part)),
        total: sum(lengths),
      })) {
        const extra = probes.map((probe) => probe.createFeed?.(position));
        const results = await session.run(Object.assign({}, feed, ...extra));
        for (const probe of probes) await probe.observe(results, part, names);
        position++;
      }
    }
  };
  await withSectionedSession(graph.extractOutputs(wanted), measure, (probed) =>
    orderObserverNodesEarly(probed, source),
  );
  for (const probe of probes) await probe.finish?.();
  return probes;
}
