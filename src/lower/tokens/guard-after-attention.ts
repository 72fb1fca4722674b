import type { Node, Value } from '../../graph/node.js';
import { liveNodes, type Rewrite } from '../../rewrite/rewrite.js';

/** The Softmax whose NaNs this Where turns to zero, as PyTorch's attention does for a row that is wholly masked. */
export function guardedBy({ op, inputs: [condition, zero, shares] }: Node): Value | undefined {
  const [test, softmax] = [condition?.producer, shares?.producer];
  const isOverRows =
    softmax?.op === 'Softmax' && [-1, Number(shares?.dims?.length) - 1].includes(softmax.number('axis', -1));
  return op === 'Where' && test?.op === 'IsNaN' && test.input === shares && zero?.scalar === 0 && isOverRows
    ? shares
    : undefined;
}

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
