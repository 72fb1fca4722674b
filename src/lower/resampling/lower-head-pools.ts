import { inherit, liveNodes, type Rewrite } from '../../rewrite/rewrite.js';
import { beforeLastLayer } from '../../targets/operators.js';
import { lowers } from '../../targets/settings.js';

/** A global pool that stays in float becomes a ReduceMean, which the runtime can run without a Transpose before it. */
export const lowerHeadPools: Rewrite = {
  name: 'lower-head-pools',
  suits: lowers,
  apply(graph) {
    const body = beforeLastLayer(graph.nodes());
    for (const node of liveNodes(graph, 'GlobalAveragePool')) {
      const axes = node.input.dims?.map((_, axis) => axis).slice(2);
      if (axes && !body.has(node))
        graph.replace(node.output, inherit(graph.reduce('ReduceMean', node.input, axes, 1), node));
    }
  },
};
