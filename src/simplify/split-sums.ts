import { inherit, liveNodes, type Rewrite } from '../rewrite/rewrite.js';

/** A Sum, which some exporters write for a residual connection, becomes Adds: only those have an integer kernel. */
export const splitSums: Rewrite = {
  name: 'split-sums',
  apply(graph) {
    for (const node of liveNodes(graph, 'Sum')) {
      const [first, ...rest] = node.operands;
      const last = rest.pop();
      if (!last || node.operands.some(({ shape }) => !shape || String(shape) !== String(node.output.shape))) continue;
      const partial = rest.reduce((sum, term) => graph.op('Add', [sum, term]), first);
      graph.replace(node.output, inherit(graph.add('Add', [partial, last]), node));
    }
  },
};
