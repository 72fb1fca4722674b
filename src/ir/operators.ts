import type { Node, Value } from './graph/node.js';

const setOf = (names: string): ReadonlySet<string> => new Set(names.split(' '));

export const WEIGHTED_OPS = setOf('Conv ConvTranspose Gemm MatMul');

/** They read a tensor's shape and none of its values. */
export const SHAPE_ONLY_OPS = setOf('Shape Size');

/** Movers that keep every value, so that quantizing before them loses nothing more than quantizing after. */
export const VALUE_PRESERVING_OPS = setOf('Reshape Flatten Transpose Squeeze Unsqueeze DepthToSpace SpaceToDepth Pad');

export const POOLING_OPS = setOf('MaxPool AveragePool GlobalAveragePool GlobalMaxPool');

/** Bounded functions, and how far from zero their input can still change the result by a part in 5,000. */
export const SATURATION_INPUT_BY_OP: ReadonlyMap<string, number> = new Map([
  ['Sigmoid', 8.5],
  ['Tanh', 4.6],
]);

/** Gated activations, and the input below which their result is zero or within 0.003 of it. */
export const ZERO_OUTPUT_BELOW_INPUT = { HardSwish: -3, Gelu: -3.5, SiLU: -8 };

const RANDOM = /^(Random(Normal|Uniform)(Like)?|Multinomial|Bernoulli)$/;

/** Whether it may give another result on each run. A Dropout does in training mode. */
export function isRandom(node: Node): boolean {
  const training = node.type === 'Dropout' ? node.inputs[2] : undefined;
  return node.isStandardDomain && (RANDOM.test(node.type) || (training !== undefined && training.scalar !== 0));
}

/** The least change in their input can flip their last result. */
export const DISCONTINUOUS_OPS = setOf(
  'TopK ArgMax ArgMin NonMaxSuppression Hardmax Greater GreaterOrEqual Less LessOrEqual Equal Floor Ceil Round Sign',
);

export const QUANTIZED_OP_PATTERN =
  /^(QuantizeLinear|DynamicQuantize|QLinear|QGemm|ConvInteger|MatMulInteger|MatMulNBits)/;

function hasWeights(node: Node): boolean {
  return node.isStandardDomain && WEIGHTED_OPS.has(node.type) && node.inputs[1]?.constant !== undefined;
}

/** The inputs that carry the tensor being worked on, and not shapes, indices or weights. */
export function dataInputs(node: Node): Value[] {
  return ['Add', 'Mul', 'Concat'].includes(node.type) ? node.operands : [node.input];
}

/** The interval that a Relu, or a Clip with constant bounds, keeps. */
export function clipBounds(node: Node | undefined): [number, number] | undefined {
  if (node?.op === 'Relu') return [0, Infinity];
  if (node?.op !== 'Clip') return undefined;
  const [, low, high] = node.inputs;
  const bounds = [low ? low.scalar : -Infinity, high ? high.scalar : Infinity];
  return bounds[0] !== undefined && bounds[1] !== undefined && bounds[0] < bounds[1]
    ? [bounds[0], bounds[1]]
    : undefined;
}

/** A Relu or a Clip(0, M): what a Q with zero point 0 does by saturating. */
export function isReluLike(node: Node | undefined): boolean {
  return clipBounds(node)?.[0] === 0;
}

export function padsWithZero(node: Node): boolean {
  const fill = node.inputs[2];
  return node.text('mode', 'constant') === 'constant' && (!fill || fill.scalar === 0);
}

/** The whole factors by which a nearest Resize repeats each pixel, if that is all that it does. */
export function nearestUpsampleFactors(node: Node | undefined): number[] | undefined {
  if (node?.op !== 'Resize' || node.attributes.has('axes') || node.text('mode', 'nearest') !== 'nearest')
    return undefined;
  const [batch, channels, ...factors] = node.inputs[2]?.constant?.numbers() ?? [];
  if (batch !== 1 || channels !== 1 || factors.length !== 2 || !factors.every(Number.isInteger)) return undefined;
  const coordinates = node.text('coordinate_transformation_mode', 'half_pixel');
  const rounding = node.text('nearest_mode', 'round_prefer_floor');
  const repeats =
    coordinates === 'asymmetric'
      ? rounding === 'floor'
      : /^(pytorch_)?half_pixel$/.test(coordinates) && rounding.startsWith('round');
  return repeats ? factors : undefined;
}

/** A Resize in which each new pixel is a mean of old ones. */
export function isLinearResize(node: Node | undefined): boolean {
  if (node?.op !== 'Resize' || node.attributes.has('axes')) return false;
  return (
    node.text('mode', 'nearest') === 'linear' && !node.text('coordinate_transformation_mode', '').startsWith('tf_crop')
  );
}

/** False for the forms of an operator that its integer kernel refuses or gets wrong. */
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

/** The nodes with a weighted layer somewhere after them. The others, layers aside, are the model's head. */
export function findNodesBeforeLastLayer(sorted: readonly Node[]): Set<Node> {
  const found = new Set<Node>();
  for (const node of sorted.toReversed()) {
    if (SHAPE_ONLY_OPS.has(node.type)) continue;
    const consumers = node.results.flatMap((value) => [...value.consumers]);
    if (consumers.some((consumer) => hasWeights(consumer) || found.has(consumer))) found.add(node);
  }
  return found;
}

/** The nodes that read a tensor's values, and not just its shape. */
export function dataConsumers(value: Value): Node[] {
  return [...value.consumers].filter((node) => !SHAPE_ONLY_OPS.has(node.type));
}

/** Min(x, 0), as a Clip. Like a Relu, it commutes with a gain and needs no grid of its own. */
export function isNegativePart(node: Node | undefined): boolean {
  const [low, high] = clipBounds(node) ?? [];
  return low === -Infinity && high === 0;
}

export const RECURRENT_OPS = setOf('LSTM GRU RNN');

/** Whether an operator multiplies by weights, and so is what a user calls a layer. `WEIGHTED` are those with a kernel. */
export function isLayerType(type: string): boolean {
  return WEIGHTED_OPS.has(type) || RECURRENT_OPS.has(type) || type === 'Einsum';
}

/** A layer of the user's model, which a helper is not. */
export function isLayer({ isStandardDomain: standard, type, isElementwiseConv: helper }: Node): boolean {
  return standard && !helper && isLayerType(type);
}

const LEAST_TOKENS = 4;

/** A Gemm on the tokens of a sequence, and not on one vector for each sample. For estimates of worth only. */
export function hasTokenRows(node: Node): boolean {
  return node.op === 'Gemm' && (node.input.sampleDims?.[0] ?? 1) >= LEAST_TOKENS;
}

/** The values that some layer lies before. The nodes must be in order. */
export function findValuesAfterAnyLayer(sorted: readonly Node[]): Set<Value> {
  const computed = new Set<Value>();
  for (const node of sorted) {
    if (WEIGHTED_OPS.has(node.type) || node.operands.some((x) => computed.has(x)))
      for (const value of node.results) computed.add(value);
  }
  return computed;
}

/** One of ONNX Runtime's own operators, which the user has not excluded. */
export function isContribOp({ domain, excluded }: Node): boolean {
  return domain === 'com.microsoft' && !excluded;
}

/** Which inputs of the runtime's fused operators are a layer's weights or a table. */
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

/** A Softmax whose result is multiplied by another computed tensor, as in attention. */
export function isAttentionSoftmax(node: Node): boolean {
  const mixes = (reader: Node, steps: number): boolean =>
    reader.type === 'MatMul'
      ? !reader.inputs[1]?.constant
      : steps > 0 && reader.results.some(({ consumers }) => [...consumers].some((next) => mixes(next, steps - 1)));
  return node.op === 'Softmax' && mixes(node, 4);
}

export function findFollowingActivation(node: Node, activations: readonly string[]): Node | undefined {
  const next = node.output.soleConsumer;
  if (!next || next.input !== node.output) return undefined;
  return activations.includes(next.op) || (activations.includes('Relu') && isReluLike(next)) ? next : undefined;
}
