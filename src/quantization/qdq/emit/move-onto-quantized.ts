/**
 * Rewrites DequantizeLinear (DQ) → operator → QuantizeLinear (Q) as the same operator on the quantized tensor.
 *
 * This is valid for operators that only move or clip values, where the DQ and the Q have the same scale and zero point.
 * Left between a DQ and a Q, these operators would run in float or in a slow kernel on ONNX Runtime.
 */
import { staticChannelCount } from '../../../ir/graph/dims.js';
import type { Graph } from '../../../ir/graph/graph.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { nearestUpsampleFactors, padsWithZero } from '../../../ir/operators.js';

/**
 * Adds the equivalent of `node` on a quantized input. Returns its output, or undefined to leave the node between its DQ
 * and Q.
 */
type QuantizedOpWriter = (
  graph: Graph,
  node: Node,
  quantized: Value,
  zeroPoint: Value | undefined,
) => Value | undefined;

const NCHW_TO_NHWC = [0, 2, 3, 1];
const NHWC_TO_NCHW = [0, 3, 1, 2];

/** Returns the name for a node's quantized output. The suffix `_codes` means quantized integer values. */
const getOutputNameHint = (node: Node): string => `${node.id}_codes`;

/**
 * Upsamples a quantized feature map in NHWC layout. ONNX Runtime keeps quantized feature maps in that layout, so the
 * two Transposes cancel against those that it inserts.
 *
 * @param factors The upsampling factors of the height and the width.
 * @param reorder Adds the nodes that put the NHWC input's values into the output's memory order, in any shape.
 */
function upsampleInNhwc(
  graph: Graph,
  quantized: Value,
  factors: number[],
  outputChannels: number,
  reorder: (nhwc: Value) => Value,
): Value {
  const nhwc = graph.op('Transpose', [quantized], { perm: NCHW_TO_NHWC });
  // [N, H, W, C] · [1, heightFactor, widthFactor, 0] + [0, 0, 0, outputChannels]
  const scaledShape = graph.op('Mul', [graph.op('Shape', [nhwc]), graph.ints([1, ...factors, 0])]);
  const outputShape = graph.op('Add', [scaledShape, graph.ints([0, 0, 0, outputChannels])]);
  const upsampled = graph.op('Reshape', [reorder(nhwc), outputShape]);
  return graph.op('Transpose', [upsampled], { perm: NHWC_TO_NCHW });
}

/**
 * Writes a Pad. Padding with a real 0 becomes padding with the zero point. Any other Pad must be in a mode that takes
 * no fill value, such as `reflect`.
 */
const writePad: QuantizedOpWriter = (graph, node, quantized, zeroPoint) => {
  const fillValue = padsWithZero(node) ? zeroPoint : undefined;
  const inputs = [quantized, node.inputs[1], fillValue, ...node.inputs.slice(3)];
  return graph.op('Pad', inputs, Object.fromEntries(node.attributes), getOutputNameHint(node));
};

/**
 * Writes a nearest-neighbour Resize as a Tile, which copies whole pixels and rows. ONNX Runtime's Resize copies single
 * values.
 */
const writeResize: QuantizedOpWriter = (graph, node, quantized) => {
  const factors = nearestUpsampleFactors(node);
  const channels = staticChannelCount(node.input);
  if (!factors || !channels) return undefined;
  // Repeating along W repeats each row, and repeating along C repeats each pixel.
  return upsampleInNhwc(graph, quantized, factors, channels, (nhwc) =>
    graph.op('Tile', [nhwc, graph.ints([1, 1, ...factors])]),
  );
};

/**
 * Writes a DepthToSpace as a Transpose that moves `blockSize` whole pixels at a time. ONNX Runtime's DepthToSpace needs
 * NCHW, and moves single values.
 */
const writeDepthToSpace: QuantizedOpWriter = (graph, node, quantized) => {
  const blockSize = node.number('blocksize', 1);
  const channels = staticChannelCount(node.output);
  if (!channels || node.text('mode', 'DCR') !== 'DCR') return undefined;
  return upsampleInNhwc(graph, quantized, [blockSize, blockSize], channels, (nhwc) => {
    // [N, H, W, blockSize, blockSize · C] → [N, H, blockSize, W, blockSize · C]
    const blockRows = graph.op('Reshape', [nhwc, graph.ints([0, 0, 0, blockSize, blockSize * channels])]);
    return graph.op('Transpose', [blockRows], { perm: [0, 1, 3, 2, 4] });
  });
};

/** Writes a Relu as a Clip whose lower bound is the zero point. */
const writeRelu: QuantizedOpWriter = (graph, node, quantized, zeroPoint) =>
  graph.op('Clip', [quantized, zeroPoint], {}, getOutputNameHint(node));

/**
 * Writes a float Clip that computes min(x, 0) as a Clip whose upper bound is the zero point. The caller of
 * `moveOntoQuantizedValues` must pass no other kind of Clip.
 */
const writeMinWithZero: QuantizedOpWriter = (graph, node, quantized, zeroPoint) =>
  graph.op('Clip', [quantized, undefined, zeroPoint], {}, getOutputNameHint(node));

/** Writes the operator unchanged, on the inputs of its DQs. All of those must have the same scale and zero point. */
const writeUnchanged: QuantizedOpWriter = (graph, node) => {
  const inputs = node.inputs.map((input) =>
    input?.producer?.typeUnlessExcluded === 'DequantizeLinear' ? input.producer.input : input,
  );
  return graph.op(node.type, inputs, Object.fromEntries(node.attributes), getOutputNameHint(node));
};

const WRITERS_BY_OP: Record<string, QuantizedOpWriter> = {
  // The runtime moves a Slice onto the quantized values itself, and OpenCV 4 would silently cut them wrongly.
  Slice: () => undefined,
  Concat: writeUnchanged,
  Relu: writeRelu,
  Clip: writeMinWithZero,
  Pad: writePad,
  Resize: writeResize,
  DepthToSpace: writeDepthToSpace,
};

/**
 * Replaces `dequantize` → `node` → `quantize` with the same operation on the quantized tensor, if the node's attributes
 * allow it.
 */
export function moveOntoQuantizedValues(graph: Graph, node: Node, dequantize: Node, quantize: Node): void {
  const zeroPoint = dequantize.inputs[2];
  const output = WRITERS_BY_OP[node.typeUnlessExcluded](graph, node, dequantize.input, zeroPoint);
  if (output) graph.replace(quantize.output, output);
}
