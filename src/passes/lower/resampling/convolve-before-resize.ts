/**
 * Rewrites nearest-neighbour upsampling followed by a 3×3 Conv as a sub-pixel convolution: a 2×2 Conv at half the
 * resolution, and a DepthToSpace.
 *
 * After upsampling by an even factor, a 3×3 window covers only 2×2 distinct pixels, so four multiplications do the work
 * of nine. Which kernel elements fall on the same pixel depends on the output's *phase*: its position within a 2×2
 * block. If the input is a Concat, as in a U-Net, the channels that were not upsampled keep a 3×3 Conv, and the two
 * results are added.
 */

import { allowsQuantizedValueRewrites } from '../../../backends/targets/settings.js';
import { required } from '../../../common/errors.js';
import { observedPixelCount, staticChannelCount } from '../../../ir/graph/dims.js';
import type { Graph } from '../../../ir/graph/graph.js';
import {
  asConv,
  biasOrZeros,
  createLazyTensor,
  isDense3x3WithSamePadding,
  type Layer,
  selectWeightChannels,
  setWeights,
} from '../../../ir/graph/layer.js';
import type { Value } from '../../../ir/graph/node.js';
import { Tensor } from '../../../ir/graph/tensor.js';
import { nearestUpsampleFactors } from '../../../ir/operators.js';
import { CHANNEL_AXIS, WEIGHT_INPUT_AXIS } from '../../axes.js';
import { findInt8ConvRegion } from '../../patterns/int8-conv-region.js';
import { inheritNameAndPrecision, iterateInt8Nodes, type Rewrite } from '../../rewrite.js';
import { addConcat, addSlice } from '../builders.js';
import { CONVOLVE_BEFORE_RESIZE_DEFAULTS } from '../defaults.js';

/** The number of output positions in a 2×2 block. */
const PHASE_COUNT = 4;

/** Returns whether a tensor comes from a nearest-neighbour Resize by even factors. */
function isUpsampled({ producer }: Value): boolean {
  return nearestUpsampleFactors(producer)?.every((factor) => factor % 2 === 0) ?? false;
}

/**
 * Returns the feature maps that a tensor is concatenated from along the channels. Returns just the tensor if it comes
 * from no such Concat or has several consumers, or if an input of the Concat is constant or has a dynamic channel
 * count.
 */
function listConcatenatedFeatureMaps(tensor: Value): Value[] {
  const { producer } = tensor;
  const isChannelConcat = producer?.typeUnlessExcluded === 'Concat' && [1, -3].includes(producer.number('axis', 0));
  if (!isChannelConcat || !tensor.soleConsumer) return [tensor];
  return producer.operands.every((map) => staticChannelCount(map) && !map.constant) ? producer.operands : [tensor];
}

/** Returns an upsampled tensor at half its resolution: the Resize's input, or a new Resize by half the factors. */
function upsampleToHalfResolution(graph: Graph, { producer }: Value): Value {
  const resize = required(producer, 'Resize');
  const scales = [1, 1, ...required(nearestUpsampleFactors(resize), 'factors').map((factor) => factor / 2)];
  if (scales.every((scale) => scale === 1)) return resize.input;
  const inputs = [resize.input, undefined, graph.constant(Tensor.from('float32', scales))];
  return graph.op('Resize', inputs, Object.fromEntries(resize.attributes));
}

/** Returns a 2×2 kernel for each phase of each 3×3 kernel, shaped [phases × output channels, input channels, 2, 2]. */
function buildPhaseKernels(weight: Tensor): Tensor {
  const [outputChannels, inputChannels] = weight.dims;
  const kernelCount = outputChannels * inputChannels;
  return createLazyTensor([PHASE_COUNT * outputChannels, inputChannels, 2, 2], () => {
    const source = weight.floats();
    const result = new Float32Array(PHASE_COUNT * kernelCount * 4);
    for (let phase = 0; phase < PHASE_COUNT; phase++) {
      const phaseRow = Math.floor(phase / 2);
      const phaseColumn = phase % 2;
      for (let position = 0; position < 9; position++) {
        // On each axis, element k of the 3×3 kernel falls on element floor((phase + k) / 2) of the 2×2 kernel. This
        // holds because the 2×2 output blocks start one pixel before the output's top left corner.
        const row = Math.floor((phaseRow + Math.floor(position / 3)) / 2);
        const column = Math.floor((phaseColumn + (position % 3)) / 2);
        for (let kernel = 0; kernel < kernelCount; kernel++) {
          result[(phase * kernelCount + kernel) * 4 + row * 2 + column] += source[kernel * 9 + position];
        }
      }
    }
    return result;
  });
}

/**
 * Adds the sub-pixel convolution of the upsampled feature maps, with the Conv's bias. `channelIndices` are their
 * channels' positions in the Conv's input.
 */
function addSubpixelConv(graph: Graph, conv: Layer, upsampledMaps: Value[], channelIndices: number[]): Value {
  const { node, outputChannels } = conv;
  const bias = biasOrZeros(conv);
  const halfResolutionMaps = upsampledMaps.map((map) => upsampleToHalfResolution(graph, map));
  const input = addConcat(graph, halfResolutionMaps, CHANNEL_AXIS);
  // The output is named `_corners` because each of its pixels lies on a corner where four input pixels meet.
  const phaseConv = graph.addNode('Conv', [input], { kernel_shape: [2, 2], pads: [1, 1, 1, 1] }, `${node.id}_corners`);
  const phaseBias = Array.from(
    { length: PHASE_COUNT * outputChannels },
    (_, channel) => bias[channel % outputChannels],
  );
  setWeights(
    graph,
    phaseConv,
    buildPhaseKernels(selectWeightChannels(conv.weight, WEIGHT_INPUT_AXIS, channelIndices)),
    phaseBias,
  );
  // The result has one pixel too many on every side.
  const withBorder = graph.op('DepthToSpace', [inheritNameAndPrecision(phaseConv, node)], { blocksize: 2 });
  return addSlice(graph, withBorder, [2, 3], [1, 1], [-1, -1]);
}

/** Adds a copy of the 3×3 Conv, without its bias, for the maps that were not upsampled. */
function addRemainderConv(graph: Graph, { node, weight }: Layer, maps: Value[], channelIndices: number[]): Value {
  const input = addConcat(graph, maps, CHANNEL_AXIS);
  const remainder = graph.addNode('Conv', [input], Object.fromEntries(node.attributes), `${node.id}_rest`);
  remainder.name = remainder.id;
  remainder.layer = node.layer;
  setWeights(graph, remainder, selectWeightChannels(weight, WEIGHT_INPUT_AXIS, channelIndices));
  return remainder.output;
}

/**
 * Rewrites each int8 3×3 Conv that reads enough upsampled channels, and whose input had enough pixels (height × width)
 * on a real sample.
 */
export const convolveBeforeResize: Rewrite = {
  name: 'convolve-before-resize',
  // The rewrite operates on quantized values, which ONNX Runtime on x64 handles well only as uint8.
  // If the input is a Concat, the outputs of the two new Convs are each quantized to 8 bits before they are added,
  // which adds error. So the rewrite is off if the user has set an accuracy target, since meeting the target would then
  // take more layers in float.
  isEnabled: (settings) => allowsQuantizedValueRewrites(settings) && !settings.accuracyTarget,
  apply(graph, { target }) {
    const { minPixels, minUpsampledChannels } = CONVOLVE_BEFORE_RESIZE_DEFAULTS;
    // The nodes whose inputs and outputs will be quantized.
    const int8Region = findInt8ConvRegion(graph, target);
    for (const node of iterateInt8Nodes(graph, 'Conv')) {
      const conv = asConv(node);
      if (
        !conv ||
        !int8Region.has(node) ||
        !isDense3x3WithSamePadding(conv) ||
        observedPixelCount(node.input) < minPixels
      )
        continue;
      const maps = listConcatenatedFeatureMaps(node.input);
      const isChannelUpsampled = maps.flatMap((map) =>
        new Array<boolean>(staticChannelCount(map) ?? 0).fill(isUpsampled(map)),
      );
      const upsampledChannels = [...isChannelUpsampled.keys()].filter((channel) => isChannelUpsampled[channel]);
      const otherChannels = [...isChannelUpsampled.keys()].filter((channel) => !isChannelUpsampled[channel]);
      if (upsampledChannels.length < minUpsampledChannels) continue;

      let result = addSubpixelConv(graph, conv, maps.filter(isUpsampled), upsampledChannels);
      if (otherChannels.length) {
        const otherMaps = maps.filter((map) => !isUpsampled(map));
        result = graph.op('Add', [addRemainderConv(graph, conv, otherMaps, otherChannels), result]);
      }
      graph.replace(node.output, result);
    }
  },
};
