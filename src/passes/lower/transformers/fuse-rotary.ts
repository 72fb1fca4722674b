import { required } from '../../../common/errors.js';
import { normalizeAxis, sameDims, staticAxisSize } from '../../../ir/graph/dims.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import type { Rewrite } from '../../rewrite.js';
import {
  attentionFusionCandidates,
  canFuseAttention,
  createSharedShapeReader,
  getHeadShape,
  mergeHeads,
  SWAP_HEADS_AND_TOKENS,
} from './attention-patterns.js';

/** The tensor whose last axis a Slice cuts from `from` to `to`, in steps of one. */
function slicedFrom(node: Node | undefined, from: number, to: number): Value | undefined {
  if (node?.op !== 'Slice') return undefined;
  const [start, end, axis, step = 1] = node.inputs.slice(1).map((value) => value && (value.scalar ?? Number.NaN));
  const [rank, width] = [node.input.dims?.length ?? 0, staticAxisSize(node.input, -1) ?? 0];
  const isLast = axis !== undefined && normalizeAxis(axis, rank) === rank - 1;
  return isLast && step === 1 && start === from && Math.min(end ?? 0, width) === to ? node.input : undefined;
}

/** The tensor whose halves this Concat swaps, with the second negated. */
function halfTurned({ operands, output }: Node): Value | undefined {
  const [negated, first] = operands.map(({ producer }) => producer);
  const half = (staticAxisSize(output, -1) ?? 0) / 2;
  const x = operands.length === 2 && negated?.op === 'Neg' ? slicedFrom(first, 0, half) : undefined;
  const isWhole = x?.type === 'float32' && sameDims(x, output);
  return isWhole && slicedFrom(negated?.input.producer, half, 2 * half) === x ? x : undefined;
}

/** Whether the two halves of the last axis are equal, as they are where each angle turns a pair of channels. */
function halvesAgree(x: Value | undefined, width: number): boolean {
  if (!x || staticAxisSize(x, -1) !== width) return false;
  const half = width / 2;
  if (x.constant) return x.constant.floats().every((value, at, all) => at % width < half || value === all[at - half]);
  const node = x.producer;
  if (node?.op === 'Concat')
    return node.inputs.length === 2 && node.input === node.inputs[1] && staticAxisSize(node.input, -1) === half;
  const picksRows =
    node?.op === 'Gather' ? !node.number('axis', 0) : node?.op === 'Slice' && node.inputs[3]?.scalar === 0;
  const keepsRows = picksRows ? node?.input.dims?.length === 2 : /^(Sin|Cos|Cast|Unsqueeze)$/.test(node?.op ?? '');
  if (keepsRows) return halvesAgree(node?.input, width);
  const isPaired = (factor: Value): boolean =>
    (staticAxisSize(factor, -1) ?? factor.constant?.size) === 1 || halvesAgree(factor, width);
  return node?.op === 'Mul' && node.operands.every(isPaired);
}

/** The other factor, if this node multiplies by a table of angles that all heads share. */
function anglesIn(node: Node | undefined, x: Value, width: number): Value | undefined {
  const table = node?.op === 'Mul' && node.inputs.includes(x) ? node.operands.find((own) => own !== x) : undefined;
  return table?.dims?.length === 4 && staticAxisSize(table, 1) === 1 && halvesAgree(table, width) ? table : undefined;
}

/** A rotary embedding, x · cos + (x with its halves swapped and one negated) · sin, becomes one operator. */
export const fuseRotary: Rewrite = {
  name: 'fuse-rotary',
  isEnabled: canFuseAttention,
  apply(graph) {
    const sizesOf = createSharedShapeReader(graph);
    for (const concat of attentionFusionCandidates(graph, 'Concat')) {
      const x = halfTurned(concat);
      const [count, size] = (x && getHeadShape(x)) ?? [];
      const product = concat.output.soleConsumer;
      const add = product?.output.soleConsumer;
      if (!x || !count || !size || add?.op !== 'Add') continue;
      const straight = add.operands.find(({ producer }) => producer !== product)?.producer;
      const tables = [anglesIn(straight, x, size), anglesIn(product, concat.output, size)];
      if (tables.includes(undefined)) continue;

      const tokens = mergeHeads(graph, x);
      // The operator takes half of each table, and broadcasts none.
      const shape = graph.op('Concat', [sizesOf(tokens, 0), graph.ints([1])], { axis: 0 });
      const halves = tables.map((table) => {
        const half = graph.slice(required(table, 'table'), 0, size / 2, -1);
        return graph.op('Expand', [graph.op('Squeeze', [half, graph.ints([1])]), shape]);
      });
      const turned = graph.op('RotaryEmbedding', [tokens, ...halves], { num_heads: count });
      const byToken = graph.op('Reshape', [turned, graph.ints([0, 0, count, size])]);
      graph.replace(add.output, graph.op('Transpose', [byToken], { perm: SWAP_HEADS_AND_TOKENS }));
    }
  },
};
