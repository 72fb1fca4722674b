/**
 * Moves attention's NaN guard, Where(IsNaN(p), 0, p), from the Softmax's output p to the product p · V, which is much
 * smaller on long sequences. The result is the same because a row of a Softmax is either all NaN or free of NaN.
 */

import { addNaNGuard, matchSoftmaxNaNGuard } from '../../../ir/graph/masking.js';
import { iterateNodes, type Rewrite } from '../../rewrite.js';

/** Moves each guard whose only consumer is a MatMul with the guard on the left. */
export const sinkNanGuards: Rewrite = {
  name: 'sink-nan-guards',
  apply(graph) {
    for (const guard of iterateNodes(graph, 'Where')) {
      const probabilities = matchSoftmaxNaNGuard(guard);
      const matMul = guard.output.soleConsumer;
      if (
        probabilities?.type !== 'float32' ||
        matMul?.typeUnlessExcluded !== 'MatMul' ||
        matMul.inputs[1] === guard.output
      )
        continue;
      matMul.setInput(0, probabilities);
      graph.insertAfterProducer(matMul.output, (unguarded) => addNaNGuard(graph, unguarded), `${matMul.id}_unguarded`);
      graph.removeIfUnused(guard);
    }
  },
};
