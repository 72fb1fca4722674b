import { guardedBy } from '../../graph/masking.js';
import type { Value } from '../../graph/node.js';
import { liveNodes, type Rewrite } from '../../rewrite/rewrite.js';

/** A row of a Softmax is NaN wholly or not at all. So the guard may follow the product with the values, which is much smaller. */
export const guardAfterAttention: Rewrite = {
  name: 'guard-after-attention',
  apply(graph) {
    for (const guard of liveNodes(graph, 'Where')) {
      const shares = guardedBy(guard);
      const product = guard.output.soleConsumer;
      if (!shares || product?.op !== 'MatMul' || product.inputs[1] === guard.output) continue;
      const guarded = (raw: Value): Value => graph.op('Where', [graph.op('IsNaN', [raw]), guard.inputs[1], raw]);
      product.setInput(0, shares);
      graph.interpose(product.output, guarded, `${product.id}_unguarded`);
      graph.removeIfUnused(guard);
    }
  },
};
