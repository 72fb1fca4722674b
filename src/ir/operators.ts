/**
 * Facts about ONNX operators that several passes share: classes of operators, and predicates on single nodes.
 *
 * `node.type` is the operator's name. `node.typeUnlessExcluded` is the same, except that it is empty for nodes in
 * custom domains and for nodes that the user excluded from quantization. `node.operands` and `node.results` are the
 * inputs and outputs without the omitted optional slots, and `node.input` and `node.output` are the first of each.
 */

import { PER_TOKEN_GEMM_DEFAULTS } from './graph/defaults.js';
import type { Node, Value } from './graph/node.js';

/** Convolutions and matrix multiplications, whose second input may be a weight. */
export const WEIGHTED_OPS: ReadonlySet<string> = new Set(['Conv', 'ConvTranspose', 'Gemm', 'MatMul']);

/** Recurrent layers. */
export const RECURRENT_OPS: ReadonlySet<string> = new Set(['LSTM', 'GRU', 'RNN']);

/** Operators that read a tensor's shape and none of its elements. */
export const SHAPE_READING_OPS: ReadonlySet<string> = new Set(['Shape', 'Size']);

/**
 * Data-movement operators whose output contains every element of their input. Quantizing before one of them loses no
 * more than quantizing after it.
 */
export const REARRANGING_OPS: ReadonlySet<string> = new Set([
  'Reshape',
  'Flatten',
  'Transpose',
  'Squeeze',
  'Unsqueeze',
  'DepthToSpace',
  'SpaceToDepth',
  'Pad',
]);

/** Spatial pooling operators. */
export const POOLING_OPS: ReadonlySet<string> = new Set([
  'MaxPool',
  'AveragePool',
  'GlobalAveragePool',
  'GlobalMaxPool',
]);

/** For each bounded activation, the input magnitude beyond which its output changes by only about 1/5000. */
export const SATURATION_MAGNITUDE_BY_OP: ReadonlyMap<string, number> = new Map([
  ['Sigmoid', 8.5],
  ['Tanh', 4.6],
]);

/** For each activation of the form x · gate(x), the input below which its output is within 0.003 of zero. */
export const LOWER_SATURATION_INPUT = { HardSwish: -3, Gelu: -3.5, SiLU: -8 };

const RANDOM_OPS: ReadonlySet<string> = new Set([
  'RandomNormal',
  'RandomNormalLike',
  'RandomUniform',
  'RandomUniformLike',
  'Multinomial',
  'Bernoulli',
]);

/** Whether the node may give a different result on each run. This includes a Dropout that may be in training mode. */
export function isRandom(node: Node): boolean {
  const trainingMode = node.type === 'Dropout' ? node.inputs[2] : undefined;
  const mayBeTraining = trainingMode !== undefined && trainingMode.scalar !== 0;
  return node.isStandardDomain && (RANDOM_OPS.has(node.type) || mayBeTraining);
}

/** Operators whose last output (the indices, for TopK) can jump after an arbitrarily small change of their input. */
export const DISCONTINUOUS_OPS: ReadonlySet<string> = new Set([
  'TopK',
  'ArgMax',
  'ArgMin',
  'NonMaxSuppression',
  'Hardmax',
  'Greater',
  'GreaterOrEqual',
  'Less',
  'LessOrEqual',
  'Equal',
  'Floor',
  'Ceil',
  'Round',
  'Sign',
]);

/** Matches the operator types that occur only in a quantized model. */
export const QUANTIZED_OP_PATTERN =
  /^(QuantizeLinear|DynamicQuantize|QLinear|QGemm|ConvInteger|MatMulInteger|MatMulNBits)/;

/** Whether the node is a convolution or matrix multiplication with a constant weight. */
function hasWeights(node: Node): boolean {
  return node.isStandardDomain && WEIGHTED_OPS.has(node.type) && node.inputs[1]?.constant !== undefined;
}

/**
 * Returns every input of an Add, a Mul or a Concat, constants included, and only the first input of any other node. The
 * other inputs are assumed to be parameters, such as shapes, indices or weights, although a MatMul's or a Sub's second
 * input may be an activation.
 */
export function inputsExceptParameters(node: Node): Value[] {
  return ['Add', 'Mul', 'Concat'].includes(node.type) ? node.operands : [node.input];
}

/**
 * Returns the [min, max] that a Relu, or a Clip with constant bounds, clamps to. Returns undefined for any other node,
 * for an excluded node, and if min is not below max. A trained quantizer has no bounds here either, because a rewrite
 * that took it for an activation function would lose its scale.
 */
export function clipBounds(node: Node | undefined): [number, number] | undefined {
  if (node?.typeUnlessExcluded === 'Relu') return [0, Infinity];
  if (node?.typeUnlessExcluded !== 'Clip' || node.trainedQuantizer) return undefined;
  const [, minInput, maxInput] = node.inputs;
  const min = minInput ? minInput.scalar : -Infinity;
  const max = maxInput ? maxInput.scalar : Infinity;
  return min !== undefined && max !== undefined && min < max ? [min, max] : undefined;
}

/**
 * Whether the node is a Relu or a Clip(0, max). A uint8 QuantizeLinear with zero point 0 has the same effect, because
 * it saturates.
 */
export function isReluLike(node: Node | undefined): boolean {
  return clipBounds(node)?.[0] === 0;
}

/** Whether a Pad node fills with the constant zero. */
export function padsWithZero(node: Node): boolean {
  const fill = node.inputs[2];
  return node.text('mode', 'constant') === 'constant' && (!fill || fill.scalar === 0);
}

/**
 * Returns the integer [height, width] factors of a nearest-neighbour Resize that only repeats each pixel. Returns
 * undefined for any other node.
 */
export function nearestUpsampleFactors(node: Node | undefined): number[] | undefined {
  if (
    node?.typeUnlessExcluded !== 'Resize' ||
    node.attributes.has('axes') ||
    node.text('mode', 'nearest') !== 'nearest'
  )
    return undefined;
  const [batchScale, channelScale, ...factors] = node.inputs[2]?.constant?.numbers() ?? [];
  if (batchScale !== 1 || channelScale !== 1 || factors.length !== 2 || !factors.every(Number.isInteger))
    return undefined;
  const coordinateMode = node.text('coordinate_transformation_mode', 'half_pixel');
  const nearestMode = node.text('nearest_mode', 'round_prefer_floor');
  const repeatsPixels =
    coordinateMode === 'asymmetric'
      ? nearestMode === 'floor'
      : /^(pytorch_)?half_pixel$/.test(coordinateMode) && nearestMode.startsWith('round');
  return repeatsPixels ? factors : undefined;
}

/** Whether the node is a linear Resize in which every output pixel is a weighted mean of input pixels. */
export function isLinearResize(node: Node | undefined): boolean {
  if (node?.typeUnlessExcluded !== 'Resize' || node.attributes.has('axes')) return false;
  return (
    node.text('mode', 'nearest') === 'linear' && !node.text('coordinate_transformation_mode', '').startsWith('tf_crop')
  );
}

/**
 * Whether the node avoids the attributes and inputs that ONNX Runtime's integer kernel for its operator rejects or
 * computes wrongly. It does not check that such a kernel exists.
 */
export function fitsIntegerKernel(node: Node): boolean {
  switch (node.type) {
    case 'AveragePool':
      return !node.attributes.has('dilations') && !(node.number('ceil_mode', 0) && node.number('count_include_pad', 0));
    case 'MaxPool':
      return node.results.length === 1;
    case 'Clip':
      return clipBounds(node) !== undefined;
    case 'Concat':
      return node.inputs.length > 1;
    case 'Resize':
      return (
        !node.attributes.has('axes') &&
        node.text('mode', 'nearest') === 'nearest' &&
        !node.text('coordinate_transformation_mode', '').startsWith('tf_crop')
      );
    case 'Pad':
      return padsWithZero(node) || node.text('mode', 'constant') !== 'constant';
    default:
      return true;
  }
}

/**
 * Returns the nodes whose results flow into a weighted layer. The remaining nodes, apart from the last layers
 * themselves, are the model's post-processing, such as a final Softmax or box decoding. `sortedNodes` must be in
 * topological order.
 */
export function findNodesBeforeLastLayer(sortedNodes: readonly Node[]): Set<Node> {
  const beforeLayer = new Set<Node>();
  for (const node of sortedNodes.toReversed()) {
    if (SHAPE_READING_OPS.has(node.type)) continue;
    const consumers = node.results.flatMap((value) => [...value.consumers]);
    if (consumers.some((consumer) => hasWeights(consumer) || beforeLayer.has(consumer))) beforeLayer.add(node);
  }
  return beforeLayer;
}

/** Returns the consumers that read a tensor's elements, and not only its shape. */
export function consumersExceptShapeOps(value: Value): Node[] {
  return [...value.consumers].filter((node) => !SHAPE_READING_OPS.has(node.type));
}

/**
 * Whether the node is a Clip that computes min(x, 0). Like a Relu, it commutes with a positive scale, and can keep its
 * input's quantization parameters.
 */
export function isMinWithZero(node: Node | undefined): boolean {
  const [low, high] = clipBounds(node) ?? [];
  return low === -Infinity && high === 0;
}

/**
 * Whether an operator type can multiply by weights, and so is what a user calls a layer. A node of such a type may
 * still have no constant weight: attention's MatMuls are an example.
 */
export function isLayerType(type: string): boolean {
  return WEIGHTED_OPS.has(type) || RECURRENT_OPS.has(type) || type === 'Einsum';
}

/**
 * Whether the node is a layer of the user's model, and not a depthwise Conv that Kenosis added in place of another
 * operation, such as a Mul and an Add.
 */
export function isLayer({ isStandardDomain, type, isElementwiseOpAsConv }: Node): boolean {
  return isStandardDomain && !isElementwiseOpAsConv && isLayerType(type);
}

/** Whether the node is a QuantizeLinear or a DequantizeLinear. */
export function isQuantizeOrDequantize({ type }: Node): boolean {
  return type === 'QuantizeLinear' || type === 'DequantizeLinear';
}

/** The domain of ONNX Runtime's own operators, which it calls contrib operators. */
export const CONTRIB_DOMAIN = 'com.microsoft';

/** Whether the node is ONNX Runtime's MatMul with group-wise weights. */
export function isMatMulNBits({ domain, type }: Node): boolean {
  return domain === CONTRIB_DOMAIN && type === 'MatMulNBits';
}

/** Whether the node is a layer, or the MatMulNBits that has replaced one. */
export function isLayerOrMatMulNBits(node: Node): boolean {
  return isLayer(node) || isMatMulNBits(node);
}

/**
 * Whether the node is a Gemm whose input matrix has a row for each token of a sequence, as in a transformer, and not
 * one row per sample. This is guessed from the row count on one sample, so use it only in heuristics.
 */
export function isGemmOverTokens(node: Node): boolean {
  return (
    node.typeUnlessExcluded === 'Gemm' && (node.input.observedDims?.[0] ?? 1) >= PER_TOKEN_GEMM_DEFAULTS.minTokenCount
  );
}

/**
 * Returns the values that depend on a convolution or matrix multiplication. `sortedNodes` must be in topological order.
 */
export function findValuesAfterAnyLayer(sortedNodes: readonly Node[]): Set<Value> {
  const afterLayer = new Set<Value>();
  for (const node of sortedNodes) {
    if (WEIGHTED_OPS.has(node.type) || node.operands.some((x) => afterLayer.has(x)))
      for (const value of node.results) afterLayer.add(value);
  }
  return afterLayer;
}

/** Whether the node is an ONNX Runtime contrib operator that the user has not excluded. */
export function isContribOp({ domain, excluded }: Node): boolean {
  return domain === 'com.microsoft' && !excluded;
}

/** For each fused contrib operator of ONNX Runtime, the positions of its weight and embedding-table inputs. */
export const CONTRIB_WEIGHT_INPUTS: ReadonlyMap<string, readonly number[]> = new Map([
  ['Attention', [1]],
  ['DecoderMaskedSelfAttention', [1]],
  ['EmbedLayerNormalization', [2, 3, 4]],
  ['FusedConv', [1]],
  ['FusedGemm', [1]],
  ['FusedMatMul', [1]],
  ['GemmFastGelu', [1]],
  ['MoE', [2, 4, 6]],
  ['PackedAttention', [1]],
]);

/**
 * The maximum number of graph edges between an attention Softmax and its MatMul, which leaves room for a Cast, Dropout
 * or Reshape.
 */
const MAX_STEPS_FROM_SOFTMAX_TO_MATMUL = 4;

/** Whether the node is, or within `maxSteps` edges leads to, a MatMul whose second input is not a constant. */
function reachesActivationMatMul(node: Node, maxSteps: number): boolean {
  if (node.type === 'MatMul') return !node.inputs[1]?.constant;
  if (maxSteps <= 0) return false;
  const consumers = node.results.flatMap((value) => [...value.consumers]);
  return consumers.some((consumer) => reachesActivationMatMul(consumer, maxSteps - 1));
}

/** Whether the node is a Softmax whose result is multiplied by another activation, as in attention. */
export function isAttentionSoftmax(node: Node): boolean {
  return node.typeUnlessExcluded === 'Softmax' && reachesActivationMatMul(node, MAX_STEPS_FROM_SOFTMAX_TO_MATMUL);
}

/**
 * Returns the node's only consumer if that is one of the listed activations. Listing 'Relu' also admits a Clip(0, max).
 */
export function findFollowingActivation(node: Node, activations: readonly string[]): Node | undefined {
  const next = node.output.soleConsumer;
  if (!next || next.input !== node.output) return undefined;
  return activations.includes(next.typeUnlessExcluded) || (activations.includes('Relu') && isReluLike(next))
    ? next
    : undefined;
}
