import { sampleElementCount } from '../../ir/graph/dims.js';
import { inheritNameAndPrecision, liveNodes, type Rewrite } from '../rewrite.js';

/** A Sum, which some exporters write for a residual connection, becomes Adds: only those have an integer kernel. */
export const splitSums: Rewrite = {
  name: 'split-sums',
  apply(graph) {
    for (const node of liveNodes(graph, 'Sum')) {
      const [first, ...rest] = node.operands;
      const last = rest.pop();
      // Where it broadcasts, the Adds would be right too, but no faster.
      if (!last || node.operands.some((x) => sampleElementCount(x) !== sampleElementCount(node.output))) continue;
      const partial = rest.reduce((sum, term) => graph.op('Add', [sum, term]), first);
      graph.replace(node.output, inheritNameAndPrecision(graph.add('Add', [partial, last]), node));
    }
  },
};
