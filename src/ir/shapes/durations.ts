import type { Graph } from '../graph/graph.js';
import type { Node, Value } from '../graph/node.js';
import { isLayerType, SHAPE_ONLY_OPS } from '../operators.js';

const ROUNDINGS = new Set(['Ceil', 'Floor', 'Round']);

/** All that these values are computed from. What gives only its shape does not count. */
export function findAncestors(values: readonly Value[]): Set<Node> {
  const nodes = new Set(values.flatMap(({ producer }) => producer ?? []));
  for (const node of nodes) {
    if (SHAPE_ONLY_OPS.has(node.type)) continue;
    for (const { producer } of node.operands) if (producer) nodes.add(producer);
  }
  return nodes;
}

/** The nodes that round a prediction to a count, from which a later size follows: a voice's durations. */
export function findDurationRoundings(graph: Graph): Node[] {
  const ranges = graph.nodes().filter(({ type }) => type === 'Range');
  const counts = [...findAncestors(ranges.flatMap(({ operands }) => operands))].filter(({ type }) =>
    ROUNDINGS.has(type),
  );
  return counts.filter(({ input }) => [...findAncestors([input])].some(({ type }) => isLayerType(type)));
}
