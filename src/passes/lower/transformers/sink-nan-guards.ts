import { addNaNGuard, matchSoftmaxNaNGuard } from '../../../ir/graph/masking.js';
import { liveNodes, type Rewrite } from '../../rewrite.js';

/** A row of a Softmax is NaN wholly or not at all. So the guard may follow the product with the values, which is much smaller. */
export const sinkNanGuards: Rewrite = {
  name: 'sink-nan-guards',
  apply(graph) {
    for (const guard of liveNodes(graph, 'Where')) {
      const shares = matchSoftmaxNaNGuard(guard);
      const product = guard.output.soleConsumer;
      if (shares?.type !== 'float32' || product?.op !== 'MatMul' || product.inputs[1] === guard.output) continue;
      product.setInput(0, shares);
      graph.insertAfterProducer(product.output, (raw) => addNaNGuard(graph, raw), `${product.id}_unguarded`);
      graph.removeIfUnused(guard);
    }
  },
};
