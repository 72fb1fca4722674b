/** Moves image normalization into the model, so that its input is raw uint8 pixels in NHWC layout. */
import type { Target } from '../../../backends/targets/targets.js';
import type { Preprocessing } from '../../../common/api/measures.js';
import { once } from '../../../common/once.js';
import type { Graph } from '../../../ir/graph/graph.js';
import type { DeclaredDim, Node, Value } from '../../../ir/graph/node.js';
import { Tensor } from '../../../ir/graph/tensor.js';
import { DATA_TYPES } from '../../../ir/onnx/tensors.js';

const UINT8_MAX = 255;
const NHWC_CHANNEL_AXIS = 3;
const NHWC_TO_NCHW = [0, 3, 1, 2];
const IDENTITY_PERMUTATION = [0, 1, 2, 3];

/** Returns the per-channel map from a pixel's byte to the value that the original model took: byte · scale + offset. */
function computeNormalization({ mean, std }: Preprocessing): { scales: number[]; offsets: number[] } {
  return {
    scales: std.map((channelStd) => 1 / (UINT8_MAX * channelStd)),
    offsets: mean.map((channelMean, channel) => -channelMean / std[channel]),
  };
}

/**
 * Returns whether a node is a QuantizeLinear that turns the normalized pixels back into the same bytes, as it does for
 * 0..1 pixels.
 */
function quantizesBackToBytes(node: Node, preprocessing: Preprocessing): boolean {
  const [, quantScale, zeroPoint] = node.inputs;
  if (node.type !== 'QuantizeLinear' || zeroPoint?.constant?.type !== 'uint8') return false;
  const { scales, offsets } = computeNormalization(preprocessing);
  const survivesRoundTrip = (byte: number): boolean =>
    scales.every((scale, channel) => {
      const normalized = byte * scale + offsets[channel];
      return Math.round(normalized / (quantScale?.scalar ?? 0)) + (zeroPoint.scalar ?? 0) === byte;
    });
  // The map is linear, so checking both ends covers every byte.
  return survivesRoundTrip(0) && survivesRoundTrip(UINT8_MAX);
}

/**
 * Adds the nodes that turn uint8 pixels into normalized float32 values. `width` is the image's width: a number of
 * pixels if it is fixed, and otherwise a symbolic name or null.
 */
function addNormalization(
  graph: Graph,
  pixels: Value,
  channelAxis: number,
  width: DeclaredDim,
  preprocessing: Preprocessing,
): Value {
  const { scales, offsets } = computeNormalization(preprocessing);
  const isChannelsLast = channelAxis === NHWC_CHANNEL_AXIS;
  // ONNX Runtime restarts its inner loop whenever a broadcast operand runs out. With the channels last, that would be
  // at every pixel, so the constant is repeated to fill a whole row.
  const repeats = isChannelsLast && typeof width === 'number' ? width : 1;
  const addChannelConstant = (values: readonly number[]): Value => {
    if (new Set(values).size <= 1) return graph.scalar(values[0]);
    const trailingAxes = NHWC_CHANNEL_AXIS - channelAxis;
    const dims = isChannelsLast ? [repeats, values.length] : [values.length, ...Array<number>(trailingAxes).fill(1)];
    return graph.constant(Tensor.from('float32', Array(repeats).fill(values).flat(), dims));
  };
  // A DequantizeLinear does the cast and the scaling in one pass.
  const scaled = isChannelsLast
    ? graph.op('Mul', [graph.op('Cast', [pixels], { to: DATA_TYPES.float32 }), addChannelConstant(scales)])
    : graph.op('DequantizeLinear', [pixels, graph.constant(Tensor.from('float32', scales))], { axis: channelAxis });
  return offsets.some(Boolean) ? graph.op('Add', [scaled, addChannelConstant(offsets)]) : scaled;
}

/** Adds a Transpose, unless the permutation changes nothing. */
function addTransposeIfNeeded(graph: Graph, input: Value, perm: readonly number[]): Value {
  return String(perm) === String(IDENTITY_PERMUTATION) ? input : graph.op('Transpose', [input], { perm });
}

/**
 * Returns a copy of a graph whose image input takes uint8 pixels in NHWC layout. The pixels are normalized before any
 * Conv pads them, and not by folding the normalization into its weights, so the image's borders stay exact.
 */
export function convertInputToUint8(
  source: Graph,
  inputName: string,
  preprocessing: Preprocessing,
  target: Target,
): Graph {
  const graph = source.clone();
  const input = graph.value(inputName);
  const { type: originalType, dims = [] } = input.declared ?? {};
  const wasNchw = preprocessing.layout === 'NCHW';
  const [batch = null, height = null, width = null] = wasNchw ? [dims[0], dims[2], dims[3]] : dims;
  const consumers = [...input.consumers];
  Object.assign(input, {
    type: 'uint8',
    declared: { type: 'uint8', dims: [batch, height, width, preprocessing.channels] },
  });

  // An NPU has no per-channel DequantizeLinear for activations, and TensorRT allows nothing but a Cast on uint8. There, the
  // pixels are normalized first, in NHWC with a Cast and a Mul.
  const castsFirst = target.qdqCoverage === 'all' || target.requiresSymmetricInt8;
  const addNormalizedInput = (perm: readonly number[]): Value => {
    let normalized: Value;
    if (castsFirst) {
      const nhwc = addNormalization(graph, input, NHWC_CHANNEL_AXIS, width, preprocessing);
      normalized = addTransposeIfNeeded(graph, nhwc, perm);
    } else {
      // Transposing bytes is cheaper than transposing floats.
      const transposed = addTransposeIfNeeded(graph, input, perm);
      normalized = addNormalization(graph, transposed, perm.indexOf(NHWC_CHANNEL_AXIS), width, preprocessing);
    }
    if (originalType === 'float32') return normalized;
    return graph.op('Cast', [normalized], { to: DATA_TYPES[originalType ?? 'float32'] });
  };

  const toOriginalLayout = wasNchw ? NHWC_TO_NCHW : IDENTITY_PERMUTATION;
  const getOriginalInput = once(() => addNormalizedInput(toOriginalLayout));
  for (const consumer of consumers) {
    // If the model starts with a Transpose, that is merged with the change of layout.
    const mergedPerm =
      consumer.type === 'Transpose' ? consumer.ints('perm')?.map((axis) => toOriginalLayout[axis]) : undefined;
    if (!castsFirst && quantizesBackToBytes(consumer, preprocessing)) {
      graph.replace(consumer.output, addTransposeIfNeeded(graph, input, toOriginalLayout));
    } else if (mergedPerm) {
      graph.replace(consumer.output, addNormalizedInput(mergedPerm));
    } else {
      consumer.replaceInput(input, getOriginalInput());
    }
  }
  graph.prune();
  return graph;
}
