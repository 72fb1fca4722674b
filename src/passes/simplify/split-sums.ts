/**
 * Rewrites a Sum, which some exporters write for a residual connection, as a chain of Adds. Only Add has an int8
 * kernel.
 */

import { observedElementCount } from '../../ir/graph/dims.js';
import { inheritNameAndPrecision, iterateNodes, type Rewrite } from '../rewrite.js';

/** Splits each Sum of two or more equally large tensors. */
export const splitSums: Rewrite = {
  name: 'split-sums',
  apply(graph) {
    for (const sum of iterateNodes(graph, 'Sum')) {
      const [firstTerm, ...otherTerms] = sum.operands;
      const lastTerm = otherTerms.pop();
      // If the Sum broadcasts, the Adds would be correct too, but no faster. The element counts are those observed in
      // one run of the graph.
      const broadcasts = sum.operands.some((term) => observedElementCount(term) !== observedElementCount(sum.output));
      if (!lastTerm || broadcasts) continue;
      const partialSum = otherTerms.reduce((total, term) => graph.op('Add', [total, term]), firstTerm);
      graph.replace(sum.output, inheritNameAndPrecision(graph.addNode('Add', [partialSum, lastTerm]), sum));
    }
  },
};
