/**
 * Predicts how long one node takes in float and in int8, in nanoseconds, from the target's cost model.
 *
 * The predictions use the tensor sizes of one sample input. Those for int8 anticipate *lowering*: the later rewrites
 * that replace nodes with equivalents that have fast integer kernels. `costs.floatBlock` is the number of channels in a
 * block of the runtime's NCHWc layout.
 */
import { FAST_INT8_CONV_CHANNELS } from '../../../backends/targets/channel-multiples.js';
import {
  type CostModel,
  computeGemmWork,
  estimateIntegerConvTime,
  estimateKernelTime,
  getConvSizes,
  type Kernel,
  type KernelWork,
  selectFloatConvKernel,
} from '../../../backends/targets/costs.js';
import { sum } from '../../../common/math.js';
import { asAffine, soleNonConstantInput } from '../../../ir/graph/affine.js';
import { observedElementCount, sameDims, staticChannelCount } from '../../../ir/graph/dims.js';
import { asConv, isDepthwise, type Layer } from '../../../ir/graph/layer.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { product } from '../../../ir/graph/tensor.js';
import { isReluLike } from '../../../ir/operators.js';
import { CHANNEL_AXIS } from '../../../passes/axes.js';
import { findCheapestGrouping } from '../../../passes/lower/channels/merge-groups.js';
import type { PaddedChannelCountGetter } from '../../../passes/lower/channels/pad-channels.js';
import { canLowerAveragePool } from '../../../passes/lower/resampling/lower-average-pools.js';
import { computeSubpixelConvSizes } from '../../../passes/lower/resampling/lower-conv-transposes.js';
import { matchSiluInput, matchSiluOrHardSwishInput } from '../../../passes/patterns/gated-activations.js';
import { NODE_TIMES } from '../defaults.js';

/** Operators that change only a tensor's shape, and copy nothing. */
const VIEW_OPS = new Set(['Reshape', 'Flatten', 'Squeeze', 'Unsqueeze', 'Identity']);
/** Activations that the runtime fuses into a preceding float Conv. */
const FLOAT_CONV_ACTIVATIONS = new Set(['Relu', 'Clip', 'LeakyRelu', 'Sigmoid', 'Tanh', 'HardSigmoid']);
/** The cost model's pooling times are for a 3×3 window. */
const REFERENCE_POOL_WINDOW = 9;
const FLOAT32_BYTES = 4;

/** Returns one `[operator, [kernel]]` map entry for each operator, which says that it takes as long as that kernel. */
function timedAs(kernel: Kernel, operators: readonly string[]): [string, Kernel[]][] {
  return operators.map((operator) => [operator, [kernel]]);
}

/** The cost model's kernels whose times add up to that of each float operator. */
const FLOAT_KERNELS_BY_OP = new Map<string, Kernel[]>([
  ...timedAs('floatArithmetic', [
    'Add',
    'Sub',
    'Mul',
    'Div',
    'Sum',
    'Max',
    'Min',
    'Where',
    'Neg',
    'BatchNormalization',
  ]),
  ...timedAs('floatClip', ['Relu', 'Clip', 'LeakyRelu', 'HardSigmoid']),
  ...timedAs('floatSigmoid', ['Sigmoid', 'Tanh', 'Exp', 'Erf', 'Softmax']),
  ...timedAs('floatTranspose', ['Transpose', 'DepthToSpace', 'SpaceToDepth']),
  ...timedAs('floatPool', ['MaxPool', 'AveragePool']),
  ...timedAs('floatGlobalPool', ['GlobalAveragePool', 'ReduceMean', 'ReduceMax', 'ReduceSum']),
  ...timedAs('floatNormalization', ['LayerNormalization', 'InstanceNormalization']),
  ['HardSwish', ['floatClip', 'floatArithmetic']],
  ['Gelu', ['floatSigmoid', 'floatArithmetic']],
]);

/** The cost model's kernels whose times add up to that of each int8 operator. */
const INTEGER_KERNELS_BY_OP = new Map<string, Kernel[]>([
  ...timedAs('integerArithmetic', ['Add', 'Mul']),
  ...timedAs('integerLookup', ['Sigmoid', 'LeakyRelu']),
  ...timedAs('integerClip', ['Relu', 'Clip']),
  ...timedAs('integerTranspose', ['Transpose']),
  ...timedAs('integerMaxPool', ['MaxPool']),
  ...timedAs('integerAveragePool', ['AveragePool']),
  ...timedAs('integerGlobalPool', ['GlobalAveragePool']),
]);

/**
 * Returns the number of values that the time of a node without weights grows with. That is its input's size for a
 * reduction, and otherwise its outputs' size. For a pool with a window, the output's size is multiplied by the window's
 * size relative to 3×3.
 */
export function countProcessedValues(node: Node): number {
  const window = node.ints('kernel_shape');
  if (window) return (observedElementCount(node.output) * product(window)) / REFERENCE_POOL_WINDOW;
  const isReduction = /^(Global|Reduce)/.test(node.type);
  return isReduction ? observedElementCount(node.input) : sum(node.results.map(observedElementCount));
}

/** Returns the amount of work in a Gemm or a MatMul. */
function computeMatMulWork(node: Node): KernelWork {
  const inputFeatures = node.input.observedDims?.at(-1) ?? 1;
  const outputFeatures = node.output.observedDims?.at(-1) ?? 1;
  const rowCount = observedElementCount(node.output) / (outputFeatures || 1);
  return computeGemmWork(rowCount, inputFeatures, outputFeatures);
}

/** Returns whether a float Add is fused into the Conv before it, as a residual or a bias. */
function isAddFusedIntoConv(node: Node): boolean {
  const comesFromConv = (operand: Value): boolean =>
    operand.producer?.type === 'Conv' && operand.soleConsumer !== undefined && sameDims(operand, node.output);
  return node.type === 'Add' && node.operands.some(comesFromConv);
}

/** Predicts a node's float time on the assumption that its output fits in the cache. */
function estimateInCacheFloatTime(node: Node, costs: CostModel): number {
  const conv = asConv(node);
  if (conv) return estimateKernelTime(costs, ...selectFloatConvKernel(getConvSizes(conv), costs.floatBlock));
  if (node.type === 'Gemm' || node.type === 'MatMul') {
    return estimateKernelTime(costs, 'floatGemm', computeMatMulWork(node));
  }
  const weightDims = node.inputs[1]?.observedDims;
  if (node.type === 'ConvTranspose' && weightDims) {
    const [inputChannels, ...outputAndKernelDims] = weightDims;
    const inputPixels = observedElementCount(node.input) / inputChannels;
    const work = computeGemmWork(inputPixels, inputChannels, product(outputAndKernelDims));
    return estimateKernelTime(costs, 'floatConvTranspose', work);
  }

  const followsConv = node.inputs[0]?.producer?.type === 'Conv' && node.input.soleConsumer;
  const isFusedActivation = followsConv && FLOAT_CONV_ACTIVATIONS.has(node.type);
  if (isFusedActivation || VIEW_OPS.has(node.type) || node.output.type !== 'float32') return 0;

  const timeOf = (kernel: Kernel): number => estimateKernelTime(costs, kernel, countProcessedValues(node));
  if (followsConv && node.type === 'HardSwish' && costs.fusesHardSwish) return timeOf('floatClip');
  if (isAddFusedIntoConv(node)) return timeOf('floatArithmetic') / NODE_TIMES.fusedAddSpeedup;
  // A SiLU's Sigmoid and Mul are fused into one kernel, whose time is counted at the Mul.
  if (matchSiluInput(node)) return timeOf('floatSilu');
  if (node.type === 'Sigmoid' && node.output.soleConsumer && matchSiluInput(node.output.soleConsumer)) return 0;
  const interpolates = node.type === 'Resize' && node.text('mode', 'nearest') !== 'nearest';
  const kernels = FLOAT_KERNELS_BY_OP.get(node.type) ?? [interpolates ? 'floatResize' : 'floatCopy'];
  return sum(kernels.map(timeOf));
}

/**
 * Returns the time to read a Conv's weights. The cost model's benchmarks find them in the cache, but in a whole model other
 * layers have evicted them. That limits a Conv that uses each weight only once or twice, as after a global pool.
 */
function estimateWeightReadTime(node: Node, costs: CostModel, bytesPerWeight: number): number {
  const weightCount = asConv(node)?.weight.size;
  return weightCount ? estimateKernelTime(costs, 'floatCopy', (weightCount * bytesPerWeight) / FLOAT32_BYTES) : 0;
}

/** Returns the penalty for the trips to main memory of a kernel that touches more floats than fit in the CPU cache. */
export function estimateCacheMissTime(floatCount: number, costs: CostModel): number {
  const floatsBeyondCache = floatCount - NODE_TIMES.maxFloatsInCache;
  if (floatsBeyondCache <= 0) return 0;
  return NODE_TIMES.cacheMissCopyTimeFactor * estimateKernelTime(costs, 'floatCopy', floatsBeyondCache);
}

/** Predicts a node's time in float, in nanoseconds. */
export function estimateFloatTime(node: Node, costs: CostModel): number {
  const inCacheTime = Math.max(
    estimateInCacheFloatTime(node, costs),
    estimateWeightReadTime(node, costs, FLOAT32_BYTES),
  );
  return inCacheTime && inCacheTime + estimateCacheMissTime(observedElementCount(node.output), costs);
}

/** What is needed to predict the time of an int8 node. */
export interface IntegerCostModel {
  costs: CostModel;
  /** Returns a tensor's channel count after lowering has padded it to suit the integer kernels. */
  getPaddedChannelCount: PaddedChannelCountGetter;
}

/**
 * Predicts the time of an int8 depthwise Conv whose output has the shape of `tensor`, in nanoseconds.
 *
 * @param kernelPositions The size of the kernel, such as 9 for 3×3. With 1, the Conv scales and offsets each channel.
 */
export function estimateDepthwiseConvTime(
  tensor: Value,
  { costs, getPaddedChannelCount }: IntegerCostModel,
  kernelPositions = 1,
): number {
  const channels = staticChannelCount(tensor) ?? 1;
  const paddedChannels = getPaddedChannelCount(tensor);
  return estimateIntegerConvTime(costs, {
    inputChannels: paddedChannels,
    outputChannels: paddedChannels,
    groups: paddedChannels,
    kernelPositions,
    outputPixels: observedElementCount(tensor) / channels,
    is2d: true,
  });
}

/**
 * Predicts the time of an int8 Conv after lowering has padded its channels, or merged its small groups into fewer,
 * larger ones.
 */
function estimateLoweredConvTime(conv: Layer, integerCostModel: IntegerCostModel): number {
  const { costs, getPaddedChannelCount } = integerCostModel;
  const { input, output } = conv.node;
  const sizes = getConvSizes(conv);
  if (isDepthwise(conv)) return estimateDepthwiseConvTime(output, integerCostModel, conv.kernelPositions);
  // `cost` is the time, in nanoseconds, with the fastest way of merging the groups.
  if (conv.groups > 1) return findCheapestGrouping(sizes, costs).cost;
  // Lowering also widens the few input channels of a first layer, such as RGB, to the multiple that the kernel needs.
  const inputChannels = Math.max(getPaddedChannelCount(input), FAST_INT8_CONV_CHANNELS.inputMultiple);
  return estimateIntegerConvTime(costs, {
    ...sizes,
    inputChannels,
    outputChannels: getPaddedChannelCount(output),
  });
}

/** Predicts a node's time in int8 after lowering, in nanoseconds. Conversions to and from float are not included. */
export function estimateIntegerTime(node: Node, integerCostModel: IntegerCostModel): number {
  const { costs } = integerCostModel;
  const timeOf = (kernel: Kernel): number => estimateKernelTime(costs, kernel, countProcessedValues(node));

  const conv = asConv(node);
  if (conv) return Math.max(estimateLoweredConvTime(conv, integerCostModel), estimateWeightReadTime(node, costs, 1));
  if (node.type === 'Gemm' || node.type === 'MatMul') {
    return estimateKernelTime(costs, 'integerGemm', computeMatMulWork(node));
  }

  // A ConvTranspose is lowered, if possible, to a Conv and a DepthToSpace. The DepthToSpace takes as long as two
  // copies.
  const subpixelConv = computeSubpixelConvSizes(node);
  if (subpixelConv) {
    const copyTime = estimateKernelTime(costs, 'integerCopy', observedElementCount(node.output));
    return findCheapestGrouping(subpixelConv, costs).cost + 2 * copyTime;
  }
  if (node.type === 'ConvTranspose') return estimateFloatTime(node, costs) / NODE_TIMES.integerConvTransposeSpeedup;

  const isFusedActivation = isReluLike(node) && node.input.soleConsumer;
  if (VIEW_OPS.has(node.type) || isFusedActivation) return 0;

  // A per-channel scale and offset is lowered to a depthwise Conv. Consecutive ones share that Conv.
  const variableInput = soleNonConstantInput(node);
  if (variableInput && asAffine(node, CHANNEL_AXIS)) {
    const mergesWithProducer = variableInput.soleConsumer && asAffine(variableInput.producer, CHANNEL_AXIS);
    return mergesWithProducer ? 0 : estimateDepthwiseConvTime(node.output, integerCostModel);
  }

  if (node.type === 'HardSwish') return timeOf('integerClip') + timeOf('integerArithmetic');
  if (node.type === 'HardSigmoid') {
    const consumer = node.output.soleConsumer;
    const isPartOfHardSwish = consumer && matchSiluOrHardSwishInput(consumer);
    if (isPartOfHardSwish) return timeOf('integerClip');
    // Any other HardSigmoid is folded into the Conv before it, or lowered to a depthwise Conv.
    return asConv(node.input.producer) ? 0 : estimateDepthwiseConvTime(node.output, integerCostModel);
  }
  if (node.type === 'AveragePool' && canLowerAveragePool(node)) {
    return estimateDepthwiseConvTime(node.output, integerCostModel, product(node.ints('kernel_shape') ?? []));
  }
  return sum((INTEGER_KERNELS_BY_OP.get(node.type) ?? ['integerCopy']).map(timeOf));
}
