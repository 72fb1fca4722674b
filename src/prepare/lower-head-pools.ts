import type { Graph } from '../graph/graph.js';
import { beforeLastLayer } from '../targets/operators.js';
import { inherit, liveNodes } from './rewrite.js';

/** A global pool that stays in float becomes a ReduceMean, which the runtime can run without a Transpose before it. */
export function lowerHeadPools(graph: Graph): void {
  const body = beforeLastLayer(graph.nodes());
  for (const node of liveNodes(graph, 'GlobalAveragePool')) {
    const axes = node.input.shape?.map((_, axis) => axis).slice(2);
    if (axes && !body.has(node))
      graph.replace(node.output, inherit(graph.reduce('ReduceMean', node.input, axes, 1), node));
  }
}
