import {
  type ConvSizes,
  computeGemmWork,
  type Kernel,
  type KernelWork,
  selectFloatConvKernel,
  selectIntegerConvKernel,
} from '../../backends/targets/costs.js';
import type { Attributes, Value } from '../../ir/graph/node.js';
import { product, Tensor } from '../../ir/graph/tensor.js';
import { createUniformNoise, NetworkBuilder } from './network-builder.js';

/** One small model, whose time in the operators that match is one kernel's. */
export interface KernelBenchmark {
  kernel: Kernel;
  work: KernelWork;
  operators: RegExp;
  net: NetworkBuilder;
  output: Value;
}

const sizesIn = (text: string): number[] => text.split('x').map(Number);

type Make = (net: NetworkBuilder, x: Value, channels: number) => Value;

const quantized = ({ graph }: NetworkBuilder, x: Value): Value =>
  graph.op('QuantizeLinear', [x, graph.scalar(0.02), graph.scalar(128, 'uint8')]);
const dequantized = ({ graph }: NetworkBuilder, x: Value): Value =>
  graph.op('DequantizeLinear', [x, graph.scalar(0.02), graph.scalar(128, 'uint8')]);
const paired = (net: NetworkBuilder, x: Value): Value => dequantized(net, quantized(net, x));

const codesOf = ({ graph }: NetworkBuilder, dims: number[]): Value =>
  graph.constant(Tensor.from('int8', createUniformNoise(product(dims), 1, 60), dims));

export function addInt8Weights(net: NetworkBuilder, dims: number[]): Value {
  const { graph } = net;
  const scales = graph.constant(Tensor.from('float32', new Float32Array(dims[0]).fill(1e-3)));
  const zeros = graph.constant(Tensor.from('int8', new Int8Array(dims[0])));
  return graph.op('DequantizeLinear', [codesOf(net, dims), scales, zeros], { axis: 0 });
}

function integerConv(
  net: NetworkBuilder,
  x: Value,
  { inputs, outputs, groups, taps }: Omit<ConvSizes, 'pixels' | 'planar'>,
): Value {
  const side = Math.sqrt(taps);
  const window = { group: groups, pads: new Array<number>(4).fill(side >> 1) };
  return paired(net, net.graph.op('Conv', [x, addInt8Weights(net, [outputs, inputs / groups, side, side])], window));
}

/** Inputs, outputs and groups. */
const WIDTHS = [
  ...'3x16 3x32 1x16 4x32 12x16 16x16 16x64 64x16 32x32 64x64 24x96 128x128 512x128 256x256'.split(' '),
  ...'18x24 58x58 64x4 16x2 122x64 128x128x32 64x64x32 128x128x16 48x24x2 96x96x4 192x192x2 256x256x2 40x40'.split(' '),
  ...[2, 10, 16, 24, 32, 58, 64, 144, 512].map((channels) => `${channels}x${channels}x${channels}`),
].map(sizesIn);
const SIDES = [7, 20, 56, 128];
/** Keeps the whole fit to about a minute. */
const MOST_PRODUCTS = 2.5e8;

function* convTrials(floatBlock: number): Generator<KernelBenchmark> {
  for (const [inputs, outputs, groups = 1] of WIDTHS) {
    for (const [index, side] of SIDES.entries()) {
      for (const taps of [1, 9, ...(side < 128 ? [index % 2 ? 49 : 25] : [])]) {
        const border = (Math.sqrt(taps) - 1) / side;
        const sizes = { inputs, outputs, groups, taps, pixels: side * side, planar: true, border };
        if ((sizes.pixels * inputs * outputs * taps) / groups > MOST_PRODUCTS || sizes.pixels * outputs > 2 ** 21)
          continue;
        const [kernel, work] = selectIntegerConvKernel(sizes);
        const net = new NetworkBuilder([1, inputs, side, side]);
        const codes = integerConv(net, paired(net, net.input), sizes);
        yield { kernel, work, operators: /^QLinearConv$/, net, output: codes };
        const [floatKernel, floatWork] = selectFloatConvKernel(sizes, floatBlock);
        const float = new NetworkBuilder([1, inputs, side, side]);
        const output = float.convRelu(float.input, {
          inputChannels: inputs,
          outputChannels: outputs,
          groups,
          kernelSize: Math.sqrt(taps),
        });
        yield { kernel: floatKernel, work: floatWork, operators: /Conv$/, net: float, output };
      }
    }
  }
}

function byDynamicRange(net: NetworkBuilder, [outputs, inputs]: number[]): Value {
  const quantizer = net.graph.add('DynamicQuantizeLinear', [net.input]);
  for (const index of [1, 2]) quantizer.setOutput(index, net.graph.createValue('range'));
  const [codes, step, zero] = quantizer.results;
  const sums = net.graph.op('MatMulInteger', [codes, codesOf(net, [inputs, outputs]), zero]);
  const scales = net.graph.op('Mul', [step, net.weights([outputs])]);
  return net.graph.op('Mul', [net.graph.op('Cast', [sums], { to: 1 }), scales]);
}

function byBlocks(net: NetworkBuilder, [outputs, inputs]: number[]): Value {
  const blocks = [codesOf(net, [inputs, outputs]), net.weights([inputs / 32, outputs])];
  return net.graph.op('MatMul', [net.input, net.graph.op('DequantizeLinear', blocks, { axis: 0, block_size: 32 })]);
}

/** Each gets its weight's shape as [outputs][inputs]. */
const PRODUCTS: [Kernel, RegExp, (net: NetworkBuilder, dims: number[]) => Value][] = [
  [
    'integerGemm',
    /^QGemm$/,
    (net, dims) => net.graph.op('Gemm', [paired(net, net.input), addInt8Weights(net, dims)], { transB: 1 }),
  ],
  ['floatGemm', /^Gemm$/, (net, dims) => net.graph.op('Gemm', [net.input, net.weights(dims)], { transB: 1 })],
  ['dynamicGemm', /./, byDynamicRange],
  ['blockGemm', /./, byBlocks],
];

function* matrixTrials(): Generator<KernelBenchmark> {
  for (const rows of [1, 16, 64, 400]) {
    for (const [inputs, outputs] of '32x32 64x256 256x64 384x384 1280x1000 384x1536'.split(' ').map(sizesIn)) {
      for (const [kernel, operators, make] of PRODUCTS) {
        const net = new NetworkBuilder([rows, inputs]);
        yield {
          kernel,
          work: computeGemmWork(rows, inputs, outputs),
          operators,
          net,
          output: make(net, [outputs, inputs]),
        };
      }
    }
  }
  for (const [inputs, outputs, side, taps] of '16x1x128x2 24x24x64x2 64x32x32x4 128x128x16x4 32x16x64x3 256x64x8x2'
    .split(' ')
    .map(sizesIn)) {
    const net = new NetworkBuilder([1, inputs, side, side]);
    const output = net.graph.op('ConvTranspose', [net.input, net.weights([inputs, outputs, taps, taps])], {
      strides: [2, 2],
    });
    const work = computeGemmWork(side * side, inputs, outputs * taps * taps);
    yield { kernel: 'floatConvTranspose', work, operators: /^ConvTranspose$/, net, output };
  }
}

const op =
  (type: string, attributes: Attributes = {}): Make =>
  (net, x) =>
    net.graph.op(type, [x], attributes);
const onItself =
  (type: string): Make =>
  (net, x) =>
    net.graph.op(type, [x, net.graph.op('Neg', [x])]);
const POOL = { kernel_shape: [3, 3], pads: [1, 1, 1, 1] };

/** After a Conv, so that the runtime lays the tensor out as it does in a network. */
function inIntegers(make: Make): Make {
  return (net, x, channels) => {
    const helper = { inputs: channels, outputs: channels, groups: channels, taps: 1 };
    return paired(net, make(net, integerConv(net, paired(net, x), helper), channels));
  };
}

function afterFloatConv(make: Make): Make {
  return (net, x, channels) => make(net, net.conv(x, { inputChannels: channels, outputChannels: channels }), channels);
}

const doubled: Make = ({ graph }, x) =>
  graph.op('Resize', [x, undefined, graph.constant(Tensor.from('float32', [1, 1, 2, 2]))], { mode: 'linear' });

const ELEMENTWISE: [Kernel, RegExp, Make][] = [
  ['integerArithmetic', /^QLinearMul$/, inIntegers((net, x) => net.graph.op('Mul', [x, x]))],
  ['integerLookup', /^QLinearSigmoid$/, inIntegers(op('Sigmoid'))],
  [
    'integerClip',
    /^Clip$/,
    (net, x) => dequantized(net, net.graph.op('Clip', [quantized(net, x), net.graph.scalar(9, 'uint8')])),
  ],
  [
    'integerCopy',
    /^Split$/,
    inIntegers((net, x, channels) => net.graph.op('Split', [x, net.graph.ints([channels])], { axis: 1 })),
  ],
  [
    'integerTranspose',
    /^Transpose$/,
    (net, x) => dequantized(net, net.graph.op('Transpose', [quantized(net, x)], { perm: [0, 2, 3, 1] })),
  ],
  ['integerMaxPool', /MaxPool$/, inIntegers(op('MaxPool', POOL))],
  ['integerAveragePool', /AveragePool$/, inIntegers(op('AveragePool', POOL))],
  ['integerGlobalPool', /AveragePool$/, inIntegers(op('GlobalAveragePool'))],
  ['quantize', /^QuantizeLinear$/, inIntegers(op('Sigmoid'))],
  ['dequantize', /^DequantizeLinear$/, inIntegers(op('Sigmoid'))],
  ['floatArithmetic', /^Mul$/, onItself('Mul')],
  ['floatClip', /^Clip$/, (net, x) => net.graph.op('Clip', [x, net.graph.scalar(0), net.graph.scalar(6)])],
  ['floatSigmoid', /^Sigmoid$/, op('Sigmoid')],
  ['floatSilu', /^(QuickGelu|Sigmoid|Mul)$/, (net, x) => net.graph.op('Mul', [x, net.graph.op('Sigmoid', [x])])],
  ['floatCopy', /^Sum$/, op('Sum')],
  ['floatTranspose', /^Transpose$/, op('Transpose', { perm: [0, 2, 3, 1] })],
  ['floatReorder', /^ReorderOutput$/, afterFloatConv((_, x) => x)],
  ['floatPool', /MaxPool$/, afterFloatConv(op('MaxPool', POOL))],
  ['floatGlobalPool', /AveragePool$/, afterFloatConv(op('GlobalAveragePool'))],
  ['floatResize', /^(Resize|Upsample)$/, doubled],
  [
    'floatNormalization',
    /^InstanceNormalization$/,
    (net, x, channels) => net.graph.op('InstanceNormalization', [x, net.weights([channels]), net.weights([channels])]),
  ],
];

function* elementwiseTrials(): Generator<KernelBenchmark> {
  for (const [kernel, operators, make] of ELEMENTWISE) {
    for (const [channels, side] of '16x4 256x10 16x128 64x56 32x40'.split(' ').map(sizesIn)) {
      const net = new NetworkBuilder([1, channels, side, side]);
      const values = channels * side * side * (kernel === 'floatResize' ? 4 : 1);
      yield { kernel, work: { values }, operators, net, output: make(net, net.input, channels) };
    }
  }
}

export function* generateKernelBenchmarks(floatBlock: number): Generator<KernelBenchmark> {
  yield* convTrials(floatBlock);
  yield* matrixTrials();
  yield* elementwiseTrials();
}

export const RUNS_PER_BENCHMARK = 7;
export function createBenchmarkInput({ net }: KernelBenchmark): { dims: number[]; data: Float32Array } {
  const dims = net.input.declared?.dims?.map(Number) ?? [];
  return { dims, data: createUniformNoise(product(dims), 1, 2) };
}
