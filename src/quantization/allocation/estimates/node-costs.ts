import { CHANNEL_MULTIPLES } from '../../../backends/targets/channel-multiples.js';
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
import { asAffine, soleVariableInput } from '../../../ir/graph/affine.js';
import { sameDims, sampleElementCount, staticChannelCount } from '../../../ir/graph/dims.js';
import { asConv, isDepthwise, type Layer } from '../../../ir/graph/layer.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { product } from '../../../ir/graph/tensor.js';
import { isReluLike } from '../../../ir/operators.js';
import { findCheapestGrouping } from '../../../passes/lower/channels/merge-groups.js';
import type { PaddedChannelCounts } from '../../../passes/lower/channels/pad-channels.js';
import { canLowerAveragePool } from '../../../passes/lower/resampling/lower-average-pools.js';
import { computeSubpixelConvSizes } from '../../../passes/lower/resampling/lower-conv-transposes.js';
import { matchSiluInput, matchSiluOrHardSwishInput } from '../../../passes/patterns/gated-activations.js';

/** They copy nothing. */
const VIEWS = new Set(['Reshape', 'Flatten', 'Squeeze', 'Unsqueeze', 'Identity']);
/** A float Conv's kernel takes these in. */
const FUSED_IN_FLOAT = new Set(['Relu', 'Clip', 'LeakyRelu', 'Sigmoid', 'Tanh', 'HardSigmoid']);

const kernelFor = (kernel: Kernel, operators: string): [string, Kernel[]][] =>
  operators.split(' ').map((name) => [name, [kernel]]);

const FLOAT_KERNELS = new Map<string, Kernel[]>([
  ...kernelFor('floatArithmetic', 'Add Sub Mul Div Sum Max Min Where Neg BatchNormalization'),
  ...kernelFor('floatClip', 'Relu Clip LeakyRelu HardSigmoid'),
  ...kernelFor('floatSigmoid', 'Sigmoid Tanh Exp Erf'),
  ...kernelFor('floatSilu', 'Gelu Softmax'),
  ...kernelFor('floatTranspose', 'Transpose DepthToSpace SpaceToDepth'),
  ...kernelFor('floatPool', 'MaxPool AveragePool'),
  ...kernelFor('floatGlobalPool', 'GlobalAveragePool ReduceMean ReduceMax ReduceSum'),
  ...kernelFor('floatNormalization', 'LayerNormalization InstanceNormalization'),
  ['HardSwish', ['floatClip', 'floatArithmetic']],
]);

const INTEGER_KERNELS = new Map<string, Kernel[]>([
  ...kernelFor('integerArithmetic', 'Add Mul'),
  ...kernelFor('integerLookup', 'Sigmoid LeakyRelu'),
  ...kernelFor('integerClip', 'Relu Clip'),
  ...kernelFor('integerTranspose', 'Transpose'),
  ...kernelFor('integerMaxPool', 'MaxPool'),
  ...kernelFor('integerAveragePool', 'AveragePool'),
  ...kernelFor('integerGlobalPool', 'GlobalAveragePool'),
]);

/** A pool's time grows with what it reads, in windows of nine where they overlap. */
function valuesFor(node: Node): number {
  const window = node.ints('kernel_shape');
  if (window) return (sampleElementCount(node.output) * product(window)) / 9;
  return /^(Global|Reduce)/.test(node.type)
    ? sampleElementCount(node.input)
    : sum(node.results.map(sampleElementCount));
}

function matrixWork(node: Node): KernelWork {
  const inputs = node.input.sampleDims?.at(-1) ?? 1;
  const outputs = node.output.sampleDims?.at(-1) ?? 1;
  return computeGemmWork(sampleElementCount(node.output) / (outputs || 1), inputs, outputs);
}

function inCacheCost(node: Node, costs: CostModel): number {
  const conv = asConv(node);
  if (conv) return estimateKernelTime(costs, ...selectFloatConvKernel(getConvSizes(conv), costs.floatBlock));
  if (node.type === 'Gemm' || node.type === 'MatMul') return estimateKernelTime(costs, 'floatGemm', matrixWork(node));
  const weight = node.inputs[1]?.sampleDims;
  if (node.type === 'ConvTranspose' && weight) {
    const [inputs, ...rest] = weight;
    return estimateKernelTime(
      costs,
      'floatConvTranspose',
      computeGemmWork(sampleElementCount(node.input) / inputs, inputs, product(rest)),
    );
  }
  const followsConv = node.inputs[0]?.producer?.type === 'Conv' && node.input.soleConsumer;
  if ((followsConv && FUSED_IN_FLOAT.has(node.type)) || VIEWS.has(node.type) || node.output.type !== 'float32')
    return 0;
  if (followsConv && node.type === 'HardSwish' && costs.fusesHardSwish)
    return estimateKernelTime(costs, 'floatClip', valuesFor(node));
  // It joins the Conv before it, as a residual or a bias.
  const isOfConv = (x: Value): boolean => x.producer?.type === 'Conv' && !!x.soleConsumer && sameDims(x, node.output);
  if (node.type === 'Add' && node.operands.some(isOfConv))
    return estimateKernelTime(costs, 'floatArithmetic', valuesFor(node)) / 2;
  if (matchSiluInput(node))
    return (
      estimateKernelTime(costs, 'floatSilu', valuesFor(node)) -
      estimateKernelTime(costs, 'floatSigmoid', valuesFor(node))
    );
  const blends = node.type === 'Resize' && node.text('mode', 'nearest') !== 'nearest';
  const kernels = FLOAT_KERNELS.get(node.type) ?? [blends ? 'floatResize' : 'floatCopy'];
  return sum(kernels.map((kernel) => estimateKernelTime(costs, kernel, valuesFor(node))));
}

/** The table is fitted on tensors that stay in a core's cache. The floats beyond this many cost two more copies. */
const CACHED_FLOATS = 2 ** 19;

export function estimateFloatTime(node: Node, costs: CostModel): number {
  const own = inCacheCost(node, costs);
  const spilled = sampleElementCount(node.output) - CACHED_FLOATS;
  return own && spilled > 0 ? own + 2 * estimateKernelTime(costs, 'floatCopy', spilled) : own;
}

/** What the time of an integer kernel depends on, beside its node. */
export interface IntegerCostModel {
  costs: CostModel;
  widths: PaddedChannelCounts;
}

/** A depthwise Conv on this tensor. */
export function estimateDepthwiseConvTime(x: Value, { costs, widths }: IntegerCostModel, taps = 1): number {
  const channels = staticChannelCount(x) ?? 1;
  const padded = widths(x);
  const pixels = sampleElementCount(x) / channels;
  return estimateIntegerConvTime(costs, {
    inputs: padded,
    outputs: padded,
    groups: padded,
    taps,
    pixels,
    planar: true,
  });
}

function convCost(conv: Layer, costModel: IntegerCostModel): number {
  const { costs, widths } = costModel;
  const { input, output } = conv.node;
  const sizes = getConvSizes(conv);
  if (isDepthwise(conv)) return estimateDepthwiseConvTime(output, costModel, conv.taps);
  if (conv.groups > 1) return findCheapestGrouping(sizes, costs).cost;
  // A first layer has rewrites of its own, which give it a whole word of channels.
  const inputs = Math.max(widths(input), CHANNEL_MULTIPLES.input);
  return estimateIntegerConvTime(costs, { ...sizes, inputs, outputs: widths(output) });
}

/** In the form that the lowerings will give it. */
export function estimateIntegerTime(node: Node, costModel: IntegerCostModel): number {
  const { costs } = costModel;
  const conv = asConv(node);
  const values = valuesFor(node);
  const price = (kernel: Kernel): number => estimateKernelTime(costs, kernel, values);
  if (conv) return convCost(conv, costModel);
  if (node.type === 'Gemm' || node.type === 'MatMul') return estimateKernelTime(costs, 'integerGemm', matrixWork(node));
  const phases = computeSubpixelConvSizes(node);
  if (phases)
    return (
      findCheapestGrouping(phases, costs).cost +
      2 * estimateKernelTime(costs, 'integerCopy', sampleElementCount(node.output))
    );
  if (node.type === 'ConvTranspose') return estimateFloatTime(node, costs) / 2;
  if (VIEWS.has(node.type) || (isReluLike(node) && node.input.soleConsumer)) return 0;
  const follows = soleVariableInput(node);
  if (follows && asAffine(node, 1))
    return follows.soleConsumer && asAffine(follows.producer, 1)
      ? 0
      : estimateDepthwiseConvTime(node.output, costModel);
  if (node.type === 'HardSwish') return price('integerClip') + price('integerArithmetic');
  if (node.type === 'HardSigmoid') {
    if (node.output.soleConsumer && matchSiluOrHardSwishInput(node.output.soleConsumer)) return price('integerClip');
    return asConv(node.input.producer) ? 0 : estimateDepthwiseConvTime(node.output, costModel);
  }
  if (node.type === 'AveragePool' && canLowerAveragePool(node))
    return estimateDepthwiseConvTime(node.output, costModel, product(node.ints('kernel_shape') ?? []));
  return sum((INTEGER_KERNELS.get(node.type) ?? ['integerCopy']).map(price));
}
