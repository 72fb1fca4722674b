/**
 * The micro-benchmarks from which `tune` fits the cost model. Each is a small model that runs one of ONNX Runtime's
 * kernels at one size. Together they cover every kernel that the cost model knows.
 */

import type { CostModel } from '../../backends/targets/costs.js';
import {
  type ConvSizes,
  computeGemmWork,
  type Kernel,
  type KernelWork,
  selectFloatConvKernel,
  selectIntegerConvKernel,
} from '../../backends/targets/costs.js';
import type { Choice } from '../../common/api/choices.js';
import { createUniformNoise } from '../../common/math.js';
import type { Attributes, Value } from '../../ir/graph/node.js';
import { product, Tensor } from '../../ir/graph/tensor.js';
import { NetworkBuilder } from './network-builder.js';

/** A small model in which one kernel is timed. */
export interface KernelBenchmark {
  /** The entry of the cost model that this benchmark measures. */
  kernel: Kernel;
  /** How much work the kernel does: its output values, multiply-adds, and so on. */
  work: KernelWork;
  /** The pattern of the operators whose time counts, after the runtime's fusions. The other nodes only prepare their inputs. */
  operators: RegExp;
  /** The builder that holds the graph and its one input. Its `weights(dims)` adds a float constant. */
  net: NetworkBuilder;
  output: Value;
}

/** What decides the kernels that a runtime picks. */
export interface KernelTraits extends Pick<CostModel, 'floatBlock' | 'convOutputMultiple'> {
  activationType: Choice<'activationType'>;
}

/** The most times that each benchmark runs in a row. `tune` makes several such passes over all benchmarks. */
export const MAX_RUNS_PER_BENCHMARK = 7;

// The scales and the amplitude are arbitrary, since a kernel's time does not depend on its values.
const ACTIVATION_SCALE = 0.02;
const UINT8_ZERO_POINT = 128;
const WEIGHT_SCALE = 1e-3;
const INT8_WEIGHT_AMPLITUDE = 60;
const NOISE_SEED = 1;

function addQuantParams({ graph, activationType }: NetworkBuilder): Value[] {
  return [
    graph.scalar(ACTIVATION_SCALE),
    graph.scalar(activationType === 'uint8' ? UINT8_ZERO_POINT : 0, activationType),
  ];
}

function addQuantize(net: NetworkBuilder, x: Value): Value {
  return net.graph.op('QuantizeLinear', [x, ...addQuantParams(net)]);
}

function addDequantize(net: NetworkBuilder, x: Value): Value {
  return net.graph.op('DequantizeLinear', [x, ...addQuantParams(net)]);
}

export function addQdqPair(net: NetworkBuilder, x: Value): Value {
  return addDequantize(net, addQuantize(net, x));
}

function addRandomInt8Constant({ graph }: NetworkBuilder, dims: number[]): Value {
  const values = createUniformNoise(product(dims), NOISE_SEED, INT8_WEIGHT_AMPLITUDE);
  return graph.constant(Tensor.from('int8', values, dims));
}

/** Adds random per-channel int8 weights behind a DequantizeLinear, and returns its output. */
function addInt8Weights(net: NetworkBuilder, dims: number[]): Value {
  const { graph } = net;
  const scales = graph.constant(Tensor.from('float32', new Float32Array(dims[0]).fill(WEIGHT_SCALE)));
  const zeroPoints = graph.constant(Tensor.from('int8', new Int8Array(dims[0])));
  return graph.op('DequantizeLinear', [addRandomInt8Constant(net, dims), scales, zeroPoints], { axis: 0 });
}

/** Adds a Conv with int8 weights and a Q/DQ pair on its output. `kernelPositions` is its square kernel's height × width. */
export function addQuantizedConv(
  net: NetworkBuilder,
  x: Value,
  { inputChannels, outputChannels, groups, kernelPositions }: Omit<ConvSizes, 'outputPixels' | 'is2d'>,
): Value {
  const kernelSize = Math.sqrt(kernelPositions);
  const attributes = { group: groups, pads: new Array<number>(4).fill(kernelSize >> 1) };
  const weights = addInt8Weights(net, [outputChannels, inputChannels / groups, kernelSize, kernelSize]);
  return addQdqPair(net, net.graph.op('Conv', [x, weights], attributes));
}

const DEPTHWISE_CHANNELS = [2, 10, 16, 24, 32, 58, 64, 144, 512];

/** The channel counts of the Conv benchmarks. Some are deliberately not multiples of a vector width, to reach the slow kernels. */
const CONV_CHANNELS: { inputChannels: number; outputChannels: number; groups?: number }[] = [
  { inputChannels: 3, outputChannels: 16 },
  { inputChannels: 3, outputChannels: 32 },
  { inputChannels: 1, outputChannels: 16 },
  { inputChannels: 4, outputChannels: 32 },
  { inputChannels: 12, outputChannels: 16 },
  { inputChannels: 16, outputChannels: 16 },
  { inputChannels: 16, outputChannels: 64 },
  { inputChannels: 64, outputChannels: 16 },
  { inputChannels: 32, outputChannels: 32 },
  { inputChannels: 64, outputChannels: 64 },
  { inputChannels: 24, outputChannels: 96 },
  { inputChannels: 128, outputChannels: 128 },
  { inputChannels: 512, outputChannels: 128 },
  { inputChannels: 256, outputChannels: 256 },
  { inputChannels: 18, outputChannels: 24 },
  { inputChannels: 58, outputChannels: 58 },
  { inputChannels: 64, outputChannels: 4 },
  { inputChannels: 16, outputChannels: 2 },
  { inputChannels: 122, outputChannels: 64 },
  { inputChannels: 128, outputChannels: 128, groups: 32 },
  { inputChannels: 64, outputChannels: 64, groups: 32 },
  { inputChannels: 128, outputChannels: 128, groups: 16 },
  { inputChannels: 48, outputChannels: 24, groups: 2 },
  { inputChannels: 96, outputChannels: 96, groups: 4 },
  { inputChannels: 192, outputChannels: 192, groups: 2 },
  { inputChannels: 256, outputChannels: 256, groups: 2 },
  { inputChannels: 40, outputChannels: 40 },
  ...DEPTHWISE_CHANNELS.map((channels) => ({ inputChannels: channels, outputChannels: channels, groups: channels })),
];

/** The side of each square feature map, in pixels, with the kernel sizes that are timed on it. */
const CONV_FEATURE_MAPS = [
  { side: 7, kernelSizes: [1, 3, 5] },
  { side: 20, kernelSizes: [1, 3, 7] },
  { side: 56, kernelSizes: [1, 3, 5] },
  { side: 128, kernelSizes: [1, 3] },
];

/** The limits above which a Conv is skipped. They keep the whole of `tune` to about a minute. */
const MAX_CONV_MULTIPLY_ACCUMULATES = 2.5e8;
const MAX_CONV_OUTPUT_VALUES = 2 ** 21;

/** Yields an int8 and an FP32 benchmark for each Conv shape. */
function* generateConvBenchmarks(traits: KernelTraits): Generator<KernelBenchmark> {
  for (const { inputChannels, outputChannels, groups = 1 } of CONV_CHANNELS) {
    for (const { side, kernelSizes } of CONV_FEATURE_MAPS) {
      for (const kernelSize of kernelSizes) {
        const kernelPositions = kernelSize * kernelSize;
        const outputPixels = side * side;
        const multiplyAccumulates = (outputPixels * inputChannels * outputChannels * kernelPositions) / groups;
        if (
          multiplyAccumulates > MAX_CONV_MULTIPLY_ACCUMULATES ||
          outputPixels * outputChannels > MAX_CONV_OUTPUT_VALUES
        )
          continue;
        // The fraction of output columns whose window reaches into the padding.
        const paddedColumnFraction = (kernelSize - 1) / side;
        const sizes: ConvSizes = {
          inputChannels,
          outputChannels,
          groups,
          kernelPositions,
          outputPixels,
          is2d: true,
          paddedColumnFraction,
        };

        const [int8Kernel, int8Work] = selectIntegerConvKernel(sizes, traits);
        const int8Net = new NetworkBuilder([1, inputChannels, side, side], traits.activationType);
        const int8Output = addQuantizedConv(int8Net, addQdqPair(int8Net, int8Net.input), sizes);
        yield { kernel: int8Kernel, work: int8Work, operators: /^QLinearConv$/, net: int8Net, output: int8Output };

        const [floatKernel, floatWork] = selectFloatConvKernel(sizes, traits.floatBlock);
        const floatNet = new NetworkBuilder([1, inputChannels, side, side]);
        const shape = { inputChannels, outputChannels, groups, kernelSize };
        const floatOutput = floatNet.convRelu(floatNet.input, shape);
        yield { kernel: floatKernel, work: floatWork, operators: /Conv$/, net: floatNet, output: floatOutput };
      }
    }
  }
}

/** The feature counts of a linear layer. */
interface LinearShape {
  inputFeatures: number;
  outputFeatures: number;
}

function addStaticInt8Gemm(net: NetworkBuilder, { inputFeatures, outputFeatures }: LinearShape): Value {
  return net.graph.op('Gemm', [addQdqPair(net, net.input), addInt8Weights(net, [outputFeatures, inputFeatures])], {
    transB: 1,
  });
}

function addFloatGemm(net: NetworkBuilder, { inputFeatures, outputFeatures }: LinearShape): Value {
  return net.graph.op('Gemm', [net.input, net.weights([outputFeatures, inputFeatures])], { transB: 1 });
}

/** The code of FLOAT in ONNX's `TensorProto.DataType`. */
const ONNX_FLOAT = 1;

/** Adds a dynamically quantized MatMul: int8 weights, and an input that is quantized at run time. */
function addDynamicInt8MatMul(net: NetworkBuilder, { inputFeatures, outputFeatures }: LinearShape): Value {
  const { graph } = net;
  const quantizer = graph.addNode('DynamicQuantizeLinear', [net.input]);
  // Outputs 1 and 2 are the scale and the zero point. 'range' is only the prefix of their generated names.
  for (const index of [1, 2]) quantizer.setOutput(index, graph.createValue('range'));
  const [quantizedInput, inputScale, zeroPoint] = quantizer.results;
  const sums = graph.op('MatMulInteger', [
    quantizedInput,
    addRandomInt8Constant(net, [inputFeatures, outputFeatures]),
    zeroPoint,
  ]);
  const scales = graph.op('Mul', [inputScale, net.weights([outputFeatures])]);
  return graph.op('Mul', [graph.op('Cast', [sums], { to: ONNX_FLOAT }), scales]);
}

/** The number of weights that share one scale in the group-wise benchmark. */
const GROUP_SIZE = 32;

/** Adds a MatMul with group-wise int8 weights. */
function addGroupWiseMatMul(net: NetworkBuilder, { inputFeatures, outputFeatures }: LinearShape): Value {
  const quantizedWeights = addRandomInt8Constant(net, [inputFeatures, outputFeatures]);
  const scales = net.weights([inputFeatures / GROUP_SIZE, outputFeatures]);
  const weights = net.graph.op('DequantizeLinear', [quantizedWeights, scales], { axis: 0, block_size: GROUP_SIZE });
  return net.graph.op('MatMul', [net.input, weights]);
}

/** The kernel and the timed operators of a benchmark, with the function that builds its nodes at any size. */
interface BenchmarkTemplate<Build> extends Pick<KernelBenchmark, 'kernel' | 'operators'> {
  build: Build;
}

const ALL_OPERATORS = /./;

const LINEAR_TEMPLATES: BenchmarkTemplate<(net: NetworkBuilder, shape: LinearShape) => Value>[] = [
  { kernel: 'integerGemm', operators: /^QGemm$/, build: addStaticInt8Gemm },
  { kernel: 'floatGemm', operators: /^Gemm$/, build: addFloatGemm },
  { kernel: 'dynamicGemm', operators: ALL_OPERATORS, build: addDynamicInt8MatMul },
  // `blockGemm` is the cost model's name for a MatMul with group-wise weights.
  { kernel: 'blockGemm', operators: ALL_OPERATORS, build: addGroupWiseMatMul },
];

/** The numbers of input rows, such as tokens, on which each linear layer is timed. */
const LINEAR_ROW_COUNTS = [1, 16, 64, 400];

const LINEAR_SHAPES: LinearShape[] = [
  { inputFeatures: 32, outputFeatures: 32 },
  { inputFeatures: 64, outputFeatures: 256 },
  { inputFeatures: 256, outputFeatures: 64 },
  { inputFeatures: 384, outputFeatures: 384 },
  { inputFeatures: 1280, outputFeatures: 1000 },
  { inputFeatures: 384, outputFeatures: 1536 },
];

function* generateLinearBenchmarks({ activationType }: KernelTraits): Generator<KernelBenchmark> {
  for (const rowCount of LINEAR_ROW_COUNTS) {
    for (const shape of LINEAR_SHAPES) {
      for (const { kernel, operators, build } of LINEAR_TEMPLATES) {
        const net = new NetworkBuilder([rowCount, shape.inputFeatures], activationType);
        const work = computeGemmWork(rowCount, shape.inputFeatures, shape.outputFeatures);
        yield { kernel, work, operators, net, output: build(net, shape) };
      }
    }
  }
}

/** The channel counts of each ConvTranspose, the side of its square input in pixels, and its kernel size. */
const CONV_TRANSPOSE_SHAPES = [
  { inputChannels: 16, outputChannels: 1, side: 128, kernelSize: 2 },
  { inputChannels: 24, outputChannels: 24, side: 64, kernelSize: 2 },
  { inputChannels: 64, outputChannels: 32, side: 32, kernelSize: 4 },
  { inputChannels: 128, outputChannels: 128, side: 16, kernelSize: 4 },
  { inputChannels: 32, outputChannels: 16, side: 64, kernelSize: 3 },
  { inputChannels: 256, outputChannels: 64, side: 8, kernelSize: 2 },
];

function* generateConvTransposeBenchmarks(): Generator<KernelBenchmark> {
  for (const { inputChannels, outputChannels, side, kernelSize } of CONV_TRANSPOSE_SHAPES) {
    const net = new NetworkBuilder([1, inputChannels, side, side]);
    const weights = net.weights([inputChannels, outputChannels, kernelSize, kernelSize]);
    const output = net.graph.op('ConvTranspose', [net.input, weights], { strides: [2, 2] });
    const work = computeGemmWork(side * side, inputChannels, outputChannels * kernelSize * kernelSize);
    yield { kernel: 'floatConvTranspose', work, operators: /^ConvTranspose$/, net, output };
  }
}

/** Adds the nodes to time after the NCHW tensor `x`, and returns their output. */
type OpBuilder = (net: NetworkBuilder, x: Value, channels: number) => Value;

function buildUnary(type: string, attributes: Attributes = {}): OpBuilder {
  return (net, x) => net.graph.op(type, [x], attributes);
}

/** Puts the nodes between Q/DQ pairs and after a quantized 1×1 depthwise Conv, so that their input is NHWC, as in a real int8 network. */
function afterQuantizedConv(build: OpBuilder): OpBuilder {
  return (net, x, channels) => {
    const depthwise = { inputChannels: channels, outputChannels: channels, groups: channels, kernelPositions: 1 };
    const convOutput = addQuantizedConv(net, addQdqPair(net, x), depthwise);
    return addQdqPair(net, build(net, convOutput, channels));
  };
}

/** Puts the nodes after a float Conv, so that their input has the runtime's blocked NCHWc layout. */
function afterFloatConv(build: OpBuilder): OpBuilder {
  return (net, x, channels) => build(net, net.conv(x, { inputChannels: channels, outputChannels: channels }), channels);
}

/** Applies the nodes directly to the quantized values between a Q and a DQ. */
function onQuantizedValues(build: OpBuilder): OpBuilder {
  return (net, x, channels) => addDequantize(net, build(net, addQuantize(net, x), channels));
}

const POOL_3X3 = { kernel_shape: [3, 3], pads: [1, 1, 1, 1] };
const NCHW_TO_NHWC = { perm: [0, 2, 3, 1] };

/** The benchmarks of the kernels without weight matrices, whose time grows with the number of values alone. */
const NON_MATMUL_TEMPLATES: BenchmarkTemplate<OpBuilder>[] = [
  {
    kernel: 'integerArithmetic',
    operators: /^QLinearMul$/,
    build: afterQuantizedConv(({ graph }, x) => graph.op('Mul', [x, x])),
  },
  // An integer Sigmoid is a table lookup.
  { kernel: 'integerLookup', operators: /^QLinearSigmoid$/, build: afterQuantizedConv(buildUnary('Sigmoid')) },
  {
    kernel: 'integerClip',
    operators: /^Clip$/,
    build: onQuantizedValues(({ graph, activationType }, x) => graph.op('Clip', [x, graph.scalar(9, activationType)])),
  },
  {
    // A Split into one piece only copies its input.
    kernel: 'integerCopy',
    operators: /^Split$/,
    build: afterQuantizedConv(({ graph }, x, channels) => graph.op('Split', [x, graph.ints([channels])], { axis: 1 })),
  },
  {
    kernel: 'integerTranspose',
    operators: /^Transpose$/,
    build: onQuantizedValues(buildUnary('Transpose', NCHW_TO_NHWC)),
  },
  { kernel: 'integerMaxPool', operators: /MaxPool$/, build: afterQuantizedConv(buildUnary('MaxPool', POOL_3X3)) },
  {
    kernel: 'integerAveragePool',
    operators: /AveragePool$/,
    build: afterQuantizedConv(buildUnary('AveragePool', POOL_3X3)),
  },
  {
    kernel: 'integerGlobalPool',
    operators: /AveragePool$/,
    build: afterQuantizedConv(buildUnary('GlobalAveragePool')),
  },
  { kernel: 'quantize', operators: /^QuantizeLinear$/, build: afterQuantizedConv(buildUnary('Sigmoid')) },
  { kernel: 'dequantize', operators: /^DequantizeLinear$/, build: afterQuantizedConv(buildUnary('Sigmoid')) },
  {
    kernel: 'floatArithmetic',
    operators: /^Mul$/,
    build: ({ graph }, x) => graph.op('Mul', [x, graph.op('Neg', [x])]),
  },
  {
    kernel: 'floatClip',
    operators: /^Clip$/,
    build: ({ graph }, x) => graph.op('Clip', [x, graph.scalar(0), graph.scalar(6)]),
  },
  { kernel: 'floatSigmoid', operators: /^Sigmoid$/, build: buildUnary('Sigmoid') },
  {
    kernel: 'floatSilu',
    operators: /^(QuickGelu|Sigmoid|Mul)$/,
    build: ({ graph }, x) => graph.op('Mul', [x, graph.op('Sigmoid', [x])]),
  },
  // A Sum of one input only copies it.
  { kernel: 'floatCopy', operators: /^Sum$/, build: buildUnary('Sum') },
  { kernel: 'floatTranspose', operators: /^Transpose$/, build: buildUnary('Transpose', NCHW_TO_NHWC) },
  // The runtime converts the Conv's output from NCHWc back to NCHW, with a ReorderOutput node.
  { kernel: 'floatReorder', operators: /^ReorderOutput$/, build: afterFloatConv((_, x) => x) },
  { kernel: 'floatPool', operators: /MaxPool$/, build: afterFloatConv(buildUnary('MaxPool', POOL_3X3)) },
  { kernel: 'floatGlobalPool', operators: /AveragePool$/, build: afterFloatConv(buildUnary('GlobalAveragePool')) },
  {
    kernel: 'floatResize',
    operators: /^(Resize|Upsample)$/,
    build: ({ graph }, x) =>
      graph.op('Resize', [x, undefined, graph.constant(Tensor.from('float32', [1, 1, 2, 2]))], { mode: 'linear' }),
  },
  {
    kernel: 'floatNormalization',
    operators: /^InstanceNormalization$/,
    build: (net, x, channels) =>
      net.graph.op('InstanceNormalization', [x, net.weights([channels]), net.weights([channels])]),
  },
];

/** The square feature maps on which each of `NON_MATMUL_TEMPLATES` is timed. `side` is in pixels. */
const NON_MATMUL_SHAPES = [
  { channels: 16, side: 4 },
  { channels: 256, side: 10 },
  { channels: 16, side: 128 },
  { channels: 64, side: 56 },
  { channels: 32, side: 40 },
];

function* generateNonMatMulBenchmarks({ activationType }: KernelTraits): Generator<KernelBenchmark> {
  for (const { kernel, operators, build } of NON_MATMUL_TEMPLATES) {
    for (const { channels, side } of NON_MATMUL_SHAPES) {
      const net = new NetworkBuilder([1, channels, side, side], activationType);
      // The Resize doubles both sides, so it writes four values for each that it reads.
      const outputValues = channels * side * side * (kernel === 'floatResize' ? 4 : 1);
      yield { kernel, work: { outputValues }, operators, net, output: build(net, net.input, channels) };
    }
  }
}

/** Yields every benchmark, always in the same order. */
export function* generateKernelBenchmarks(traits: KernelTraits): Generator<KernelBenchmark> {
  yield* generateConvBenchmarks(traits);
  yield* generateLinearBenchmarks(traits);
  yield* generateConvTransposeBenchmarks();
  yield* generateNonMatMulBenchmarks(traits);
}

/** Creates a reproducible input for a benchmark, with values within ±2. */
export function createBenchmarkInput({ net }: KernelBenchmark): { dims: number[]; data: Float32Array } {
  const dims = net.input.declared?.dims?.map(Number) ?? [];
  return { dims, data: createUniformNoise(product(dims), NOISE_SEED, 2) };
}
