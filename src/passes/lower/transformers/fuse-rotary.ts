/**
 * Fuses a rotary position embedding (RoPE; Su et al., "RoFormer", 2021) into the standard ONNX RotaryEmbedding
 * operator.
 *
 * The pattern is Hugging Face's x · cos + rotate_half(x) · sin, with x shaped [batch, heads, tokens, head size] and
 * rotate_half([a, b]) = [-b, a] along the last axis. The operator takes one angle per pair of channels, so the second
 * half of the cos and sin tables must provably repeat the first. One kernel then replaces seven nodes.
 */

import { normalizeAxis, sameDims, staticAxisSize } from '../../../ir/graph/dims.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import type { Rewrite } from '../../rewrite.js';
import {
  createSharedShapeReader,
  getHeadShape,
  iterateNodesAndRaiseOpset,
  mergeHeads,
  SWAP_HEADS_AND_TOKENS,
  supportsAttentionOperators,
} from './attention-patterns.js';

/** Returns x if the node is x[..., from:to] with a step of 1. */
function matchLastAxisSlice(node: Node | undefined, from: number, to: number): Value | undefined {
  if (node?.typeUnlessExcluded !== 'Slice') return undefined;
  // A bound that is not a single constant becomes NaN, which matches nothing.
  const [start, end, axis, step = 1] = node.inputs.slice(1).map((value) => value && (value.scalar ?? Number.NaN));
  const rank = node.input.dims?.length ?? 0;
  const axisSize = staticAxisSize(node.input, -1) ?? 0;
  const isLastAxis = axis !== undefined && normalizeAxis(axis, rank) === rank - 1;
  return isLastAxis && step === 1 && start === from && Math.min(end ?? 0, axisSize) === to ? node.input : undefined;
}

/** Returns x if the Concat computes rotate_half(x). */
function matchRotateHalf({ operands, output }: Node): Value | undefined {
  const [negation, firstHalfSlice] = operands.map(({ producer }) => producer);
  if (operands.length !== 2 || negation?.typeUnlessExcluded !== 'Neg') return undefined;
  const half = (staticAxisSize(output, -1) ?? 0) / 2;
  const x = matchLastAxisSlice(firstHalfSlice, 0, half);
  if (x?.type !== 'float32' || !sameDims(x, output)) return undefined;
  return matchLastAxisSlice(negation.input.producer, half, 2 * half) === x ? x : undefined;
}

/**
 * Returns whether a node only selects whole rows of a table, or applies one function to every element. Elements of a
 * row that were equal then stay equal.
 */
function preservesRowStructure(node: Node): boolean {
  const selectsRows =
    node.typeUnlessExcluded === 'Gather'
      ? !node.number('axis', 0)
      : node.typeUnlessExcluded === 'Slice' && node.inputs[3]?.scalar === 0;
  return selectsRows ? node.input.dims?.length === 2 : /^(Sin|Cos|Cast|Unsqueeze)$/.test(node.typeUnlessExcluded);
}

/**
 * Returns whether a cos or sin table's last axis has `headSize` elements, of which the second half provably repeats the
 * first.
 */
function repeatsFirstHalf(table: Value, headSize: number): boolean {
  if (staticAxisSize(table, -1) !== headSize) return false;
  const half = headSize / 2;
  if (table.constant) {
    return table.constant.floats().every((value, index, all) => index % headSize < half || value === all[index - half]);
  }
  const node = table.producer;
  if (!node) return false;
  if (node.typeUnlessExcluded === 'Concat') {
    return node.inputs.length === 2 && node.input === node.inputs[1] && staticAxisSize(node.input, -1) === half;
  }
  if (preservesRowStructure(node)) return repeatsFirstHalf(node.input, headSize);
  const broadcastsOrRepeats = (factor: Value): boolean =>
    (staticAxisSize(factor, -1) ?? factor.constant?.size) === 1 || repeatsFirstHalf(factor, headSize);
  return node.typeUnlessExcluded === 'Mul' && node.operands.every(broadcastsOrRepeats);
}

/** Returns the table if the node is Mul(x, table), for a cos or sin table that all heads share. */
function matchCosOrSinTable(node: Node | undefined, x: Value, headSize: number): Value | undefined {
  if (node?.typeUnlessExcluded !== 'Mul' || !node.inputs.includes(x)) return undefined;
  const table = node.operands.find((operand) => operand !== x);
  const isSharedByHeads = table?.dims?.length === 4 && staticAxisSize(table, 1) === 1;
  return isSharedByHeads && repeatsFirstHalf(table, headSize) ? table : undefined;
}

/** Replaces each matched rotary embedding with the operator. */
export const fuseRotary: Rewrite = {
  name: 'fuse-rotary',
  isEnabled: supportsAttentionOperators,
  apply(graph) {
    const readLeadingSizes = createSharedShapeReader(graph);
    // If anything is fused, the iterator raises the graph's opset to one that has the operator.
    for (const concat of iterateNodesAndRaiseOpset(graph, 'Concat')) {
      const x = matchRotateHalf(concat);
      const [headCount, headSize] = (x && getHeadShape(x)) ?? [];
      const sinProduct = concat.output.soleConsumer;
      const add = sinProduct?.output.soleConsumer;
      if (!x || !headCount || !headSize || add?.typeUnlessExcluded !== 'Add') continue;
      const cosProduct = add.operands.find(({ producer }) => producer !== sinProduct)?.producer;
      const cos = matchCosOrSinTable(cosProduct, x, headSize);
      const sin = matchCosOrSinTable(sinProduct, concat.output, headSize);
      if (!cos || !sin) continue;

      // This is x as [batch, tokens, heads × head size].
      const merged = mergeHeads(graph, x);
      // The operator takes each table as [batch, tokens, head size / 2], and does not broadcast it.
      // `readLeadingSizes` gives the sizes of the first two axes, starting from axis 0 here: [batch, tokens].
      const tableShape = graph.op('Concat', [readLeadingSizes(merged, 0), graph.ints([1])], { axis: 0 });
      const tables = [cos, sin].map((table) => {
        const firstHalf = graph.slice(table, 0, headSize / 2, -1);
        return graph.op('Expand', [graph.op('Squeeze', [firstHalf, graph.ints([1])]), tableShape]);
      });
      const rotated = graph.op('RotaryEmbedding', [merged, ...tables], { num_heads: headCount });
      const tokenMajor = graph.op('Reshape', [rotated, graph.ints([0, 0, headCount, headSize])]);
      graph.replace(add.output, graph.op('Transpose', [tokenMajor], { perm: SWAP_HEADS_AND_TOKENS }));
    }
  },
};
