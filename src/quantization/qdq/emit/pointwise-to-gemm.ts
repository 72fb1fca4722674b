import { CHANNEL_MULTIPLES } from '../../../backends/targets/channel-multiples.js';
import {
  type CostModel,
  computeGemmWork,
  estimateIntegerConvTime,
  estimateKernelTime,
  getConvSizes,
  type Kernel,
} from '../../../backends/targets/costs.js';
import { usesLoweringsWithUint8 } from '../../../backends/targets/settings.js';
import { required } from '../../../common/errors.js';
import { roundUp } from '../../../common/math.js';
import { allNumbers, sampleElementCount } from '../../../ir/graph/dims.js';
import type { Graph } from '../../../ir/graph/graph.js';
import { isPointwise, type Layer } from '../../../ir/graph/layer.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { staysFloat } from '../../../ir/graph/precision.js';
import { Tensor } from '../../../ir/graph/tensor.js';
import { clipBounds, isReluLike } from '../../../ir/operators.js';
import type { QuantParams } from '../qdq-plan.js';

export const POINTWISE_TO_GEMM = { name: 'pointwise-to-gemm', isEnabled: usesLoweringsWithUint8 };

/** The table's rates are right to about this factor. */
const CLEAR_GAIN = 1.12;

/** Whether a Conv that only float nodes read is faster as a Gemm. It is where rounding is slow, as in WebAssembly. */
export function isFasterAsGemm(conv: Layer | undefined, costs: CostModel): boolean {
  if (!conv || !isPointwise(conv) || conv.weight.dims.length !== 4) return false;
  const sizes = getConvSizes(conv);
  const pass = (kernel: Kernel): number => estimateKernelTime(costs, kernel, sampleElementCount(conv.node.output));
  const asConv = estimateIntegerConvTime(costs, sizes) + pass('integerTranspose') + pass('dequantize');
  const outputs = roundUp(sizes.outputs, CHANNEL_MULTIPLES.outputBlock);
  const gemm = estimateKernelTime(costs, 'integerGemm', computeGemmWork(sizes.pixels, sizes.inputs, outputs));
  return CLEAR_GAIN * (gemm + pass('floatTranspose') + pass('floatClip')) < asConv;
}

/** The DQ behind a Conv and its activation, if it is all that reads their codes. */
function dequantizerAfter(last: Node): Node | undefined {
  const quantize = last.output.soleConsumer;
  const dequantize = quantize?.op === 'QuantizeLinear' ? quantize.output.soleConsumer : undefined;
  return dequantize?.op === 'DequantizeLinear' ? dequantize : undefined;
}

/** A constant where it can be, so that the runtime still knows the sizes behind it. */
function shapeOfResult(graph: Graph, conv: Node, pixels: Value, channels: number): Value {
  const sides = conv.input.dims?.slice(2);
  if (allNumbers(sides)) return graph.ints([-1, ...sides, channels]);
  const sizes = graph.op('Mul', [graph.op('Shape', [pixels]), graph.ints([1, 1, 1, 0])]);
  return graph.op('Add', [sizes, graph.ints([0, 0, 0, channels])]);
}

/**
 * Takes DQ → 1×1 Conv → activation → Q → DQ to a Gemm on the pixels, where a float region starts. An integer
 * Gemm can give floats, so that result, which is returned, is never rounded.
 */
export function replacePointwiseConvWithGemm(
  graph: Graph,
  conv: Node,
  integer: ReadonlySet<Node>,
  gridOf: (name: string) => QuantParams,
): Value | undefined {
  const next = conv.output.soleConsumer;
  const activation = isReluLike(next) ? next : undefined;
  const result = dequantizerAfter(activation ?? conv)?.output;
  const readers = [...(result?.consumers ?? [])];
  const startsFloatRegion = readers.some(staysFloat) && !readers.some((node) => integer.has(node));
  if (!result || !startsFloatRegion) return undefined;

  const [codes, ...inputGrid] = required(conv.input.producer, 'DQ').inputs;
  const [, weights, ...bias] = conv.inputs;
  const weightDequantizer = required(weights?.producer, 'DQ');
  const kernel = required(weightDequantizer.input.constant, 'weight');
  weightDequantizer.input.setConstant(new Tensor(kernel.type, kernel.dims.slice(0, 2), kernel.bytes));

  // The runtime keeps integer maps channels-last, so this Transpose cancels against its own.
  const pixels = graph.op('Transpose', [codes], { perm: [0, 2, 3, 1] });
  const rows = graph.op('DequantizeLinear', [graph.op('Flatten', [pixels], { axis: 3 }), ...inputGrid]);
  const gemm = graph.add('Gemm', [rows, weights, ...bias], { transB: 1 });
  gemm.name = conv.name;
  let map = graph.op('Reshape', [gemm.output, shapeOfResult(graph, conv, pixels, kernel.dims[0])]);
  if (activation) {
    // Under gains, it is the end of the grid that stands for the activation's upper bound.
    const { scale, zeroPoint } = gridOf(result.name);
    const high = Math.min(clipBounds(activation)?.[1] ?? Infinity, scale * (255 - zeroPoint));
    map = graph.op('Clip', [map, graph.scalar(0), graph.scalar(high)]);
  }
  graph.replace(result, graph.op('Transpose', [map], { perm: [0, 3, 1, 2] }));
  return result;
}
