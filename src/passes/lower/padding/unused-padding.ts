/**
 * Proves which tensors of an encoder have no effect on the outputs at their padded positions.
 *
 * The analysis runs backward. Padding is *unused* along an axis of a tensor if every consumer either ignores it, as masked
 * attention and mean pooling do, or passes it only to unused positions of its own results. The first token of each sequence
 * never counts as padding, since a classifier reads it whatever the mask says.
 */

import { normalizeAxis, productOfDims } from '../../../ir/graph/dims.js';
import type { Graph } from '../../../ir/graph/graph.js';
import type { Dim, Node, Value } from '../../../ir/graph/node.js';
import { SHAPE_READING_OPS } from '../../../ir/operators.js';
import type { PaddedValues } from './mask-values.js';
import { getRank, getSliceAxes, inferPaddedValues, masksAxis } from './mask-values.js';

/** The token axis of a matrix that has a row for each token of the whole batch. In any other tensor, axis 0 is the batch. */
export const ROW_AXIS = 0;

/** The position of the mask among the inputs of the Attention operator. */
const ATTENTION_MASK_INPUT = 3;

const ELEMENTWISE_OPS =
  /^(Add|Sub|Mul|Div|Pow|Max|Min|Sum|Neg|Abs|Sqrt|Reciprocal|Exp|Erf|Relu|LeakyRelu|Clip|Sigmoid|Tanh|Gelu|HardSwish|HardSigmoid|Softplus|Cast|Identity|IsNaN|Where|QuantizeLinear|DequantizeLinear)$/;

/** An input that masks the keys of attention, with the sizes of the sequences that it masks. */
export interface PaddingMask {
  input: Value;
  batch: Dim;
  tokens: Dim;
  paddedValues: PaddedValues;
}

/** Returns the batch size and the length of the queries, if the node is attention whose padded keys get no weight. */
function matchMaskedAttention(
  node: Node,
  paddedValues: PaddedValues,
): Pick<PaddingMask, 'batch' | 'tokens'> | undefined {
  const { dims } = node.output;
  if (!node.isStandardDomain || !dims) return undefined;
  if (node.type === 'Softmax' && dims.length === 4 && masksAxis(paddedValues.get(node.input), 3))
    return { batch: dims[0], tokens: dims[2] };
  const mask = node.inputs[ATTENTION_MASK_INPUT];
  // With a KV cache, the mask also covers earlier tokens.
  const isFused = node.type === 'Attention' && node.operands.length === ATTENTION_MASK_INPUT + 1 && dims.length === 3;
  return isFused && mask && masksAxis(paddedValues.get(mask), 3) ? { batch: dims[0], tokens: dims[1] } : undefined;
}

/** Whether the keys of an attention node are the same tokens as its queries, and not those of another sequence. */
function isSelfAttention(node: Node, tokens: Dim): boolean {
  if (node.type === 'Attention') return node.inputs[1]?.dims?.[1] === tokens;
  let scores: Node | undefined = node;
  while (scores && scores.type !== 'MatMul')
    scores = scores.operands.find(
      ({ dims, producer }) => dims?.[2] === tokens && dims[1] === node.output.dims?.[1] && producer,
    )?.producer;
  return scores?.output.dims?.[3] === tokens;
}

/** Finds the input that masks the padding in a graph's self-attention. */
export function findAttentionMaskInput(graph: Graph): PaddingMask | undefined {
  for (const input of graph.inputs.filter((value) => getRank(value) === 2)) {
    const paddedValues = inferPaddedValues(graph, input);
    for (const node of graph.nodes()) {
      const sizes = matchMaskedAttention(node, paddedValues);
      if (sizes && sizes.tokens !== 1 && isSelfAttention(node, sizes.tokens)) return { input, ...sizes, paddedValues };
    }
  }
  return undefined;
}

/** Returns the axes along which an operator combines or selects values. Undefined means that they are not known. */
function listMixedAxes(node: Node): readonly number[] | undefined {
  const { type, input, inputs } = node;
  const rank = getRank(input);
  const isElementwiseConv = node.isElementwiseOpAsConv && node.ints('kernel_shape')?.every((size) => size === 1);
  if (ELEMENTWISE_OPS.test(type) || isElementwiseConv) return [];
  if (type === 'Slice') return getSliceAxes(node);
  const axis = normalizeAxis(node.number('axis', type === 'Split' ? 0 : -1), rank);
  if (type === 'Softmax' || type === 'Concat' || type === 'Split') return [axis];
  if (type === 'LayerNormalization') return input.dims?.flatMap((_, index) => (index >= axis ? index : []));
  const isReduction = /^Reduce(Mean|Sum|Max|Min|L2)$/.test(type) && node.number('keepdims', 1) === 1;
  const axes = isReduction ? (node.ints('axes') ?? inputs[1]?.constant?.numbers()) : undefined;
  return axes?.length ? axes.map((reduced) => normalizeAxis(reduced, rank)) : undefined;
}

/** Whether a node reads this operand token by token, so that each position affects only the same position of its results. */
export function readsPerToken(node: Node, operand: Value, axis: number): boolean {
  const { type, input, operands, output } = node;
  if (!node.isStandardDomain || getRank(operand) !== getRank(output)) return false;
  const isOnlyFirstOperand = operand === input && operands.lastIndexOf(operand) === 0;
  if (type === 'Gemm') return isOnlyFirstOperand && axis === ROW_AXIS && !node.number('transA', 0);
  if (type === 'MatMul') return isOnlyFirstOperand && axis === getRank(operand) - 2;
  if (type === 'Attention') return isOnlyFirstOperand && axis === 1;
  return listMixedAxes(node)?.every((mixed) => mixed !== axis && mixed !== 0) ?? false;
}

/** Whether a Gather or a Slice takes only the first position along an axis. */
function takesFirstToken(node: Node, axis: number): boolean {
  const [first, second] = [1, 2].map((index) => String(node.inputs[index]?.constant?.numbers()));
  if (node.type === 'Gather')
    return normalizeAxis(node.number('axis', 0), getRank(node.input)) === axis && first === '0';
  return node.type === 'Slice' && String(getSliceAxes(node)) === String(axis) && first === '0' && second === '1';
}

/** Whether a node's results are the same whatever finite values this operand has at its padded positions. */
function ignoresPadding(node: Node, operand: Value, axis: number, { paddedValues }: PaddingMask): boolean {
  const { type, input, inputs, operands, output } = node;
  if (SHAPE_READING_OPS.has(type)) return true;
  if (axis === ROW_AXIS || operands.indexOf(operand) !== operands.lastIndexOf(operand)) return false;
  const getPadded = (value: Value | undefined, valueAxis = axis): number | undefined => {
    const padded = value && paddedValues.get(value);
    return padded?.axis === valueAxis && getRank(value) === getRank(operand) ? padded.value : undefined;
  };
  if (operand === input && takesFirstToken(node, axis)) return true;
  if (type === 'Softmax') return paddedValues.get(output)?.axis === axis;
  if (type === 'Mul') return operands.some((other) => other !== operand && getPadded(other) === 0);
  if (type === 'Where') return getPadded(input) === Number(operand === inputs[2]) && operand !== input;
  // The values of attention, whose padded rows get a weight of 0.
  if (type === 'MatMul')
    return operand === inputs[1] && axis === getRank(operand) - 2 && getPadded(input, axis + 1) === 0;
  const isKeyOrValue = type === 'Attention' && axis === 1 && inputs.slice(1, ATTENTION_MASK_INPUT).includes(operand);
  return isKeyOrValue && matchMaskedAttention(node, paddedValues) !== undefined;
}

/** Returns the token axis of a node's results, if each token of the operand goes only to the same token there. */
function findResultAxis(node: Node, operand: Value, axis: number, mask: PaddingMask): number | undefined {
  const { type, input, inputs, output } = node;
  if (readsPerToken(node, operand, axis)) return axis;
  // The keys of attention.
  if (type === 'MatMul')
    return operand === inputs[1] && operand !== input && axis === getRank(output) - 1 && axis === getRank(operand) - 1
      ? axis
      : undefined;
  const permutation = type === 'Transpose' ? node.ints('perm') : undefined;
  if (permutation) return permutation[0] === 0 ? permutation.indexOf(axis) : undefined;
  if (type !== 'Reshape' || operand !== input) return undefined;
  if (axis > 1)
    return String(input.dims?.slice(0, axis + 1)) === String(output.dims?.slice(0, axis + 1)) ? axis : undefined;
  return listTokenAxes(output, mask).find((resultAxis) => resultAxis <= 1);
}

/** Lists the axes of a tensor that have the size of the tokens. */
export function listTokenAxes({ dims = [] }: Value, { batch, tokens }: PaddingMask): number[] {
  if (dims[0] === productOfDims([batch, tokens])) return [ROW_AXIS];
  return dims[0] === batch ? dims.flatMap((size, axis) => (axis > 0 && size === tokens ? axis : [])) : [];
}

/** Returns, for each tensor, the axes along which its padded positions are unused. */
export function findUnusedPadding(graph: Graph, mask: PaddingMask): Map<Value, number[]> {
  const unusedAxes = new Map<Value, number[]>();
  const isUnusedBy = (node: Node, operand: Value, axis: number): boolean => {
    if (!node.isStandardDomain) return false;
    if (ignoresPadding(node, operand, axis, mask)) return true;
    const resultAxis = findResultAxis(node, operand, axis, mask);
    return resultAxis !== undefined && node.results.every((result) => unusedAxes.get(result)?.includes(resultAxis));
  };
  for (const value of graph
    .nodes()
    .flatMap(({ results }) => results)
    .toReversed()) {
    // A masked score is as long as the mask, which the graph need not declare to be as long as the tokens.
    const maskAxis = mask.paddedValues.get(value)?.axis ?? [];
    const axes = value.isVisibleOutsideGraph ? [] : [...listTokenAxes(value, mask)].concat(maskAxis);
    unusedAxes.set(
      value,
      axes.filter((axis) => [...value.consumers].every((node) => isUnusedBy(node, value, axis))),
    );
  }
  return unusedAxes;
}
