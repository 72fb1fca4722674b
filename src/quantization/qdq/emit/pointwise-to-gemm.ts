/**
 * Replaces an int8 1×1 Conv with an int8 Gemm where its output goes on to float nodes.
 *
 * ONNX Runtime's integer Conv must requantize its output, which a DequantizeLinear (DQ) then turns back into floats.
 * Its integer Gemm can output floats directly. That is faster where requantization is slow, as it is in WebAssembly.
 */

import { FAST_INT8_CONV_CHANNELS } from '../../../backends/targets/channel-multiples.js';
import {
  type CostModel,
  computeGemmWork,
  estimateIntegerConvTime,
  estimateKernelTime,
  getConvSizes,
  type Kernel,
} from '../../../backends/targets/costs.js';
import { allowsQuantizedValueRewrites } from '../../../backends/targets/settings.js';
import { required } from '../../../common/errors.js';
import { roundUp } from '../../../common/math.js';
import { allNumbers, observedElementCount } from '../../../ir/graph/dims.js';
import type { Graph } from '../../../ir/graph/graph.js';
import { isPointwise, type Layer } from '../../../ir/graph/layer.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { staysFloat } from '../../../ir/graph/precision.js';
import { Tensor } from '../../../ir/graph/tensor.js';
import { clipBounds, isReluLike } from '../../../ir/operators.js';
import { inheritNameAndPrecision } from '../../../passes/rewrite.js';
import type { QuantParams } from '../qdq-plan.js';
import { computeRepresentableRange } from '../quantization-parameters.js';
import { POINTWISE_TO_GEMM_DEFAULTS } from './defaults.js';

const NCHW_TO_NHWC = [0, 2, 3, 1];
const NHWC_TO_NCHW = [0, 3, 1, 2];

/**
 * The rewrite's name and the settings under which it applies: ONNX Runtime's int8 kernels, with uint8 activations.
 * `emit.ts` runs it while it writes the Q/DQ pairs.
 */
export const POINTWISE_TO_GEMM = { name: 'pointwise-to-gemm', isEnabled: allowsQuantizedValueRewrites };

/**
 * Returns whether a layer is a 1×1 Conv that the cost model predicts to be faster as a Gemm, if its output is needed in
 * float.
 */
export function isFasterAsGemm(conv: Layer | undefined, costs: CostModel): boolean {
  if (!conv || !isPointwise(conv) || conv.weight.dims.length !== 4) return false;
  const sizes = getConvSizes(conv);
  const estimateTimeOverOutput = (kernel: Kernel): number =>
    estimateKernelTime(costs, kernel, observedElementCount(conv.node.output));

  const timeAsConv =
    estimateIntegerConvTime(costs, sizes) +
    estimateTimeOverOutput('integerTranspose') +
    estimateTimeOverOutput('dequantize');
  const paddedOutputChannels = roundUp(sizes.outputChannels, FAST_INT8_CONV_CHANNELS.outputTileSize);
  const gemmWork = computeGemmWork(sizes.outputPixels, sizes.inputChannels, paddedOutputChannels);
  const timeAsGemm =
    estimateKernelTime(costs, 'integerGemm', gemmWork) +
    estimateTimeOverOutput('floatTranspose') +
    estimateTimeOverOutput('floatClip');
  return POINTWISE_TO_GEMM_DEFAULTS.minSpeedup * timeAsGemm < timeAsConv;
}

/** Returns the DQ in `node` → Q → DQ, if no other node reads the tensors in between. */
function findFollowingDequantize(node: Node): Node | undefined {
  const quantize = node.output.soleConsumer;
  const dequantize = quantize?.typeUnlessExcluded === 'QuantizeLinear' ? quantize.output.soleConsumer : undefined;
  return dequantize?.typeUnlessExcluded === 'DequantizeLinear' ? dequantize : undefined;
}

/**
 * Adds the NHWC shape of a Conv's output. It is a constant if possible, so that ONNX Runtime can infer the shapes after
 * it.
 */
function addNhwcOutputShape(graph: Graph, conv: Node, nhwcInput: Value, outputChannels: number): Value {
  const spatialDims = conv.input.dims?.slice(2);
  if (allNumbers(spatialDims)) return graph.ints([-1, ...spatialDims, outputChannels]);
  const shapeWithoutChannels = graph.op('Mul', [graph.op('Shape', [nhwcInput]), graph.ints([1, 1, 1, 0])]);
  return graph.op('Add', [shapeWithoutChannels, graph.ints([0, 0, 0, outputChannels])]);
}

/**
 * Replaces DQ → 1×1 Conv → optional ReLU-like activation → Q → DQ with a Gemm that has one row per pixel.
 *
 * @returns The value that the DQ used to output, which now holds the Gemm's result with no Q/DQ pair before it.
 * Undefined if the pattern does not match, if an int8 node reads the output, or if no consumer was marked to stay in
 * float. In those cases the graph is unchanged.
 */
export function replacePointwiseConvWithGemm(
  graph: Graph,
  conv: Node,
  integerNodes: ReadonlySet<Node>,
  getQuantParams: (name: string) => QuantParams,
): Value | undefined {
  const nextNode = conv.output.soleConsumer;
  const activation = isReluLike(nextNode) ? nextNode : undefined;
  const output = findFollowingDequantize(activation ?? conv)?.output;
  if (!output) return undefined;
  const consumers = [...output.consumers];
  const startsFloatRegion = consumers.some(staysFloat) && !consumers.some((node) => integerNodes.has(node));
  if (!startsFloatRegion) return undefined;

  const [quantizedInput, ...inputParams] = required(conv.input.producer, 'DQ').inputs;
  const [, weight, ...optionalBias] = conv.inputs;
  // The weight goes from [outputs, inputs, 1, 1] to [outputs, inputs].
  const quantizedWeight = required(weight?.producer, 'DQ').input;
  const convWeight = required(quantizedWeight.constant, 'weight');
  quantizedWeight.setConstant(new Tensor(convWeight.type, convWeight.dims.slice(0, 2), convWeight.bytes));

  // ONNX Runtime keeps quantized feature maps in NHWC, so this Transpose cancels against the Transpose that the runtime
  // inserts.
  const nhwcInput = graph.op('Transpose', [quantizedInput], { perm: NCHW_TO_NHWC });
  const pixelRows = graph.op('DequantizeLinear', [graph.op('Flatten', [nhwcInput], { axis: 3 }), ...inputParams]);
  const gemm = graph.addNode('Gemm', [pixelRows, weight, ...optionalBias], { transB: 1 });
  inheritNameAndPrecision(gemm, conv);
  let nhwcOutput = graph.op('Reshape', [gemm.output, addNhwcOutputShape(graph, conv, nhwcInput, convWeight.dims[0])]);
  if (activation) {
    // The removed Q also clipped at the top of its range. The Clip keeps that limit, because it stands in for the
    // activation's upper bound once cross-layer equalization has rescaled the channels.
    const upperBound = Math.min(
      clipBounds(activation)?.[1] ?? Infinity,
      computeRepresentableRange(getQuantParams(output.name)).high,
    );
    nhwcOutput = graph.op('Clip', [nhwcOutput, graph.scalar(0), graph.scalar(upperBound)]);
  }
  graph.replace(output, graph.op('Transpose', [nhwcOutput], { perm: NHWC_TO_NCHW }));
  return output;
}
