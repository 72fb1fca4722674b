/** Matches and builds the pieces of multi-head attention that the attention and rotary-embedding rewrites share. */

import { explainRuntimeTooOld } from '../../../backends/targets/runtime-versions.js';
import type { Settings } from '../../../backends/targets/settings.js';
import { soleNonConstantInput } from '../../../ir/graph/affine.js';
import { normalizeAxis, staticAxisSize } from '../../../ir/graph/dims.js';
import type { Graph } from '../../../ir/graph/graph.js';
import { LOWEST_FLOAT32, matchSoftmaxNaNGuard } from '../../../ir/graph/masking.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { iterateNodes } from '../../rewrite.js';

/** The permutation between [batch, tokens, heads, head size] and [batch, heads, tokens, head size]. */
export const SWAP_HEADS_AND_TOKENS = [0, 2, 1, 3];

/**
 * A graph needs opset `minBeforeFusion` or later to get Attention or RotaryEmbedding, and is then raised to
 * `afterFusion`. No operator changes its meaning between the two. Opset 23 has both operators too, but ONNX Runtime
 * 1.23.0 then matches query heads to the wrong KV heads in grouped-query attention, without any error. At opset 24,
 * that version refuses to load the model instead.
 */
export const ATTENTION_OPSET = { minBeforeFusion: 21, afterFusion: 24 };

/**
 * Yields the nodes of one operator type, or none if the graph's opset is too old for the fusions. If the caller edits
 * the graph while iterating, the opset is raised to `ATTENTION_OPSET.afterFusion` at the end.
 */
export function* iterateNodesAndRaiseOpset(graph: Graph, op: string): Generator<Node> {
  const revisionBefore = graph.revision;
  if (graph.opset >= ATTENTION_OPSET.minBeforeFusion) yield* iterateNodes(graph, op);
  if (graph.revision !== revisionBefore) graph.opset = Math.max(graph.opset, ATTENTION_OPSET.afterFusion);
}

/**
 * Returns whether the target, at the oldest runtime version that the user needs, has float32 Attention and
 * RotaryEmbedding.
 */
export const supportsAttentionOperators = (settings: Settings): boolean =>
  settings.target.hasAttentionKernels &&
  settings.target.floatType === 'float32' &&
  !explainRuntimeTooOld(settings, 'fused attention');

/** Returns whether a node is a Transpose with exactly this permutation. */
export const isTransposeWithPerm = (node: Node | undefined, perm: readonly number[]): node is Node =>
  node?.typeUnlessExcluded === 'Transpose' && String(node.ints('perm')) === String(perm);

/**
 * Splits a value into x · factor if it is a Mul or a Div by a non-zero constant scalar that keeps x's rank. Otherwise x
 * is the value, and the factor 1.
 */
export function splitScalarFactor(value: Value): { x: Value; factor: number } {
  const node = value.producer;
  if (node?.typeUnlessExcluded !== 'Mul' && node?.typeUnlessExcluded !== 'Div') return { x: value, factor: 1 };
  const x = node.typeUnlessExcluded === 'Mul' ? soleNonConstantInput(node) : node.input;
  const scalar = node.operands.find((operand) => operand !== x)?.scalar;
  if (!x || !scalar || x.dims?.length !== value.dims?.length) return { x: value, factor: 1 };
  return { x, factor: node.typeUnlessExcluded === 'Div' ? 1 / scalar : scalar };
}

/**
 * Matches Hugging Face's `repeat_kv`, Reshape(Expand(Unsqueeze(x, 2))), which repeats each key or value head for
 * grouped-query attention. Returns x, shaped [batch, KV heads, tokens, head size].
 */
export function matchRepeatKv({ producer: reshape, dims: repeatedDims }: Value): Value | undefined {
  const expand = reshape?.typeUnlessExcluded === 'Reshape' ? reshape.input.producer : undefined;
  const unsqueeze = expand?.typeUnlessExcluded === 'Expand' ? expand.input.producer : undefined;
  if (unsqueeze?.typeUnlessExcluded !== 'Unsqueeze' || unsqueeze.inputs[1]?.scalar !== 2) return undefined;
  const sourceDims = unsqueeze.input.dims;
  const kvHeads = staticAxisSize(expand?.output, 1);
  const repeats = staticAxisSize(expand?.output, 2);
  if (sourceDims?.length !== 4 || !kvHeads || !repeats) return undefined;
  const expandsOnlyNewAxis = String(expand?.output.dims) === String(sourceDims.toSpliced(2, 0, repeats));
  const mergesIntoHeadAxis = String(repeatedDims) === String(sourceDims.with(1, kvHeads * repeats));
  return expandsOnlyNewAxis && mergesIntoHeadAxis ? unsqueeze.input : undefined;
}

/**
 * Returns the head count and the head size of a float32 [batch, heads, tokens, head size] tensor, if both are static.
 */
export function getHeadShape(tensor: Value): [count: number, size: number] | undefined {
  const count = staticAxisSize(tensor, 1);
  const size = staticAxisSize(tensor, 3);
  return tensor.type === 'float32' && tensor.dims?.length === 4 && count && size ? [count, size] : undefined;
}

/**
 * Returns a [batch, heads, tokens, head size] tensor as [batch, tokens, heads × head size]. Usually the heads were
 * split from just such a tensor, which is then returned without adding a node.
 */
export function mergeHeads(graph: Graph, tensor: Value): Value {
  const [batch, headCount, tokens, headSize] = tensor.dims ?? [];
  const hiddenSize = Number(headCount) * Number(headSize);
  const mergedDims = [batch, tokens, hiddenSize];
  const tokenMajor = isTransposeWithPerm(tensor.producer, SWAP_HEADS_AND_TOKENS) ? tensor.producer.input : undefined;
  const beforeSplit = tokenMajor?.producer?.typeUnlessExcluded === 'Reshape' ? tokenMajor.producer.input : undefined;
  if (beforeSplit && String(beforeSplit.dims) === String(mergedDims)) return beforeSplit;
  const shape = graph.ints([0, 0, hiddenSize]);
  const merged = graph.op('Reshape', [
    tokenMajor ?? graph.op('Transpose', [tensor], { perm: SWAP_HEADS_AND_TOKENS }),
    shape,
  ]);
  merged.dims = mergedDims;
  return merged;
}

/**
 * Returns a function that adds a Shape node to read the leading sizes of a [batch, tokens, ...] tensor. The node gives
 * [batch, tokens] if `start` is 0, and [tokens] if it is 1. If an earlier call's tensor provably has the same sizes,
 * the node reads that tensor instead, so that the runtime can merge the duplicate nodes.
 */
export function createSharedShapeReader(graph: Graph): (tensor: Value, start: number) => Value {
  const firstTensorBySizes = new Map<string, Value>();
  return (tensor, start) => {
    const sizes = String(tensor.dims?.slice(0, 2));
    if (!firstTensorBySizes.has(sizes)) firstTensorBySizes.set(sizes, tensor);
    return graph.op('Shape', [firstTensorBySizes.get(sizes)], { start, end: 2 });
  };
}

/** The float32 just above the lowest finite one. */
const SECOND_LOWEST_FLOAT32 = LOWEST_FLOAT32 * (1 - 2 ** -24);

/**
 * Replaces the lowest float32 in a mask with the second lowest, which masks just as well. The runtime's kernel treats
 * the lowest float32 as -inf and gives zeros for a fully masked row, where a Softmax gives uniform weights.
 */
export function avoidLowestFloat(graph: Graph, mask: Value): Value {
  const isLowest = graph.op('Equal', [mask, graph.scalar(LOWEST_FLOAT32)]);
  return graph.op('Where', [isLowest, graph.scalar(SECOND_LOWEST_FLOAT32), mask]);
}

/** The part of an attention layer that follows its Softmax. */
interface WeightedValuesMatch {
  /** The values that the probabilities multiply, shaped [batch, heads, tokens, head size]. */
  values: Value;
  /** Whether the model replaces the NaNs of a fully masked row with zeros. */
  hasNanGuard: boolean;
  /** The layer's output, shaped [batch, tokens, heads, head size]. */
  output: Value;
}

/** Matches a Softmax over the keys, an optional NaN guard, the MatMul with the values, and the Transpose after it. */
export function matchWeightedValues(softmax: Node): WeightedValuesMatch | undefined {
  if (normalizeAxis(softmax.number('axis', -1), 4) !== 3) return undefined;
  const nanGuard = [...softmax.output.consumers].find((node) => matchSoftmaxNaNGuard(node));
  const probabilities = nanGuard?.output ?? softmax.output;
  const matMul = probabilities.soleConsumer;
  if (matMul?.typeUnlessExcluded !== 'MatMul' || matMul.input !== probabilities) return undefined;
  const transpose = matMul.output.soleConsumer;
  if (!isTransposeWithPerm(transpose, SWAP_HEADS_AND_TOKENS)) return undefined;
  return { values: matMul.operands[1], hasNanGuard: nanGuard !== undefined, output: transpose.output };
}
