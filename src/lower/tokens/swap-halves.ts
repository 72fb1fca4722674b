import { fromStart, sameDims, sizeOf } from '../../graph/dims.js';
import type { Node, Value } from '../../graph/node.js';
import { Tensor } from '../../graph/tensor.js';
import { liveNodes, type Rewrite } from '../../rewrite/rewrite.js';

/** The tensor whose last axis a Slice cuts from `from` to `to`, in steps of one. */
function slicedFrom(node: Node | undefined, from: number, to: number): Value | undefined {
  if (node?.op !== 'Slice') return undefined;
  const [start, end, axis, step = 1] = node.inputs.slice(1).map((value) => value && (value.scalar ?? Number.NaN));
  const [rank, width] = [node.input.dims?.length ?? 0, sizeOf(node.input, -1) ?? 0];
  const isLast = axis !== undefined && fromStart(axis, rank) === rank - 1;
  return isLast && step === 1 && start === from && Math.min(end ?? 0, width) === to ? node.input : undefined;
}

/** The tensor whose halves this Concat swaps, with the second negated. */
export function halfTurned({ operands, output }: Node): Value | undefined {
  const [negated, first] = operands.map(({ producer }) => producer);
  const half = (sizeOf(output, -1) ?? 0) / 2;
  const x = operands.length === 2 && negated?.op === 'Neg' ? slicedFrom(first, 0, half) : undefined;
  const isWhole = x?.type === 'float32' && sameDims(x, output);
  return isWhole && slicedFrom(negated?.input.producer, half, 2 * half) === x ? x : undefined;
}

/** A rotary embedding swaps the halves of each head and negates one, in four nodes. A Split and a Concat do, with the sign in the sines. */
export const swapHalves: Rewrite = {
  name: 'swap-halves',
  apply(graph) {
    const signed = new Map<Value, Value>();
    for (const concat of liveNodes(graph, 'Concat')) {
      const half = (sizeOf(concat.output, -1) ?? 0) / 2;
      const x = halfTurned(concat);
      const product = concat.output.soleConsumer;
      const sines = product?.op === 'Mul' ? product.operands.find((operand) => operand !== concat.output) : undefined;
      if (!x || !product || !sines) continue;
      const signs = Tensor.from('float32', new Float32Array(2 * half).fill(1).fill(-1, 0, half));
      signed.set(sines, signed.get(sines) ?? graph.op('Mul', [sines, graph.constant(signs)]));
      const split = graph.add('Split', [x, graph.ints([half, half])], { axis: -1 });
      split.setOutput(1, graph.fresh(split.id));
      const swapped = graph.op('Concat', split.results.reverse(), { axis: -1 });
      graph.replace(product.output, graph.op('Mul', [swapped, signed.get(sines)]));
    }
  },
};
