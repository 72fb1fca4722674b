/**
 * Rewrites a float Conv on an image's two or three colour channels as a Conv on one channel in which the colours are
 * interleaved.
 *
 * ONNX Runtime's float kernel for so few channels passes over its whole output once per input channel, so after this
 * rewrite it passes over it only once. A channels-last image already has the interleaved layout, [height,
 * width × channels], so it also needs no Transpose. A channels-first image is copied to [height × channels, width]. The
 * kernel, the stride and the padding are multiplied by the channel count on the interleaved axis.
 */

import { FAST_INT8_CONV_CHANNELS } from '../../../backends/targets/channel-multiples.js';
import { allowsInt8KernelRewrites } from '../../../backends/targets/settings.js';
import { observedElementCount, staticSpatialDims } from '../../../ir/graph/dims.js';
import type { Graph } from '../../../ir/graph/graph.js';
import { asConv, computeConvGeometry, createLazyTensor, type Layer, setWeights } from '../../../ir/graph/layer.js';
import type { Value } from '../../../ir/graph/node.js';
import { staysFloat } from '../../../ir/graph/precision.js';
import type { Tensor } from '../../../ir/graph/tensor.js';
import { findValuesAfterAnyLayer } from '../../../ir/operators.js';
import { iterateNodes, type Rewrite } from '../../rewrite.js';
import { INTERLEAVE_INPUT_DEFAULTS } from '../defaults.js';
import { findChannelsLastSource } from './first-layer.js';

/** The spatial axis that takes the channels: 0 interleaves whole rows, and 1 interleaves single pixels. */
type InterleaveAxis = 0 | 1;

/** Returns the weights for the interleaved image: one input channel, and a kernel that is longer along `axis`. */
function interleaveWeight(weight: Tensor, axis: InterleaveAxis): Tensor {
  const [outputChannels, channelCount, ...kernel] = weight.dims;
  const kernelElements = kernel[0] * kernel[1];
  // This many consecutive weights come from one channel, before the next channel takes its turn.
  const runLength = axis === 0 ? kernel[1] : 1;
  return createLazyTensor([outputChannels, 1, ...kernel.with(axis, channelCount * kernel[axis])], () => {
    const source = weight.floats();
    return source.map((_, index) => {
      const indexInFilter = index % (channelCount * kernelElements);
      const filterStart = index - indexInFilter;
      const run = Math.floor(indexInFilter / runLength);
      const channel = run % channelCount;
      const indexInKernel = Math.floor(run / channelCount) * runLength + (indexInFilter % runLength);
      return source[filterStart + channel * kernelElements + indexInKernel];
    });
  });
}

/** Adds the nodes that turn an NCHW image into a single channel, with the colours interleaved along `axis`. */
function interleaveImage(graph: Graph, image: Value, channelCount: number, axis: InterleaveAxis): Value {
  const reordered = findChannelsLastSource(image) ?? graph.op('Transpose', [image], { perm: [0, 2, 1, 3] });
  const spatialDims = staticSpatialDims(image);
  if (spatialDims) {
    const planeDims = spatialDims.with(axis, channelCount * spatialDims[axis]);
    return graph.op('Reshape', [reordered, graph.ints([-1, 1, ...planeDims])]);
  }
  // At dynamic sizes, the image's shape is multiplied by the channel count on `axis`, and divided by it on the channel
  // axis.
  const stretchedShape = graph.op('Mul', [
    graph.op('Shape', [image]),
    graph.ints([1, 1, 1, 1].with(axis + 2, channelCount)),
  ]);
  return graph.op('Reshape', [reordered, graph.op('Div', [stretchedShape, graph.ints([1, channelCount, 1, 1])])]);
}

/**
 * Returns whether interleaving is worth the copy that a channels-first image needs. The Conv's output must have more
 * channels than one block of the runtime's NCHWc layout, and be too large for the cache.
 */
function isWorthCopying({ node, outputChannels }: Layer, channelsPerBlock: number): boolean {
  return (
    outputChannels > channelsPerBlock &&
    observedElementCount(node.output) >= INTERLEAVE_INPUT_DEFAULTS.minOutputElements
  );
}

/**
 * Rewrites one Conv, if its geometry allows that and it would be faster. `channelsPerBlock` is the block size of the
 * runtime's NCHWc layout.
 */
function interleaveConvInput(graph: Graph, conv: Layer, channelsPerBlock: number): void {
  const { node, inputChannelsPerGroup: channelCount } = conv;
  const spatialDims = staticSpatialDims(node.input);
  // SAME padding depends on the input's size, so it can be made explicit only if that is static.
  if (!spatialDims && node.text('auto_pad', '').startsWith('SAME')) return;
  const { strides, dilations, padsBefore, padsAfter } = computeConvGeometry(conv, spatialDims ?? []);
  const axis = findChannelsLastSource(node.input) ? 1 : 0;
  if (dilations[axis] > 1 || (axis === 0 && !isWorthCopying(conv, channelsPerBlock))) return;

  const stretch = (sizes: number[]): number[] => sizes.with(axis, channelCount * sizes[axis]);
  node.clearAttributes();
  node.setAttributes({ strides: stretch(strides), dilations, pads: [...stretch(padsBefore), ...stretch(padsAfter)] });
  node.setInput(0, interleaveImage(graph, node.input, channelCount, axis));
  setWeights(graph, node, interleaveWeight(conv.weight, axis));
}

/**
 * Rewrites, where that is faster, each 2-D float Conv that has a small kernel, two or three input channels and no
 * weighted layer before it.
 */
export const interleaveInputChannels: Rewrite = {
  name: 'interleave-input-channels',
  // `floatBlock` is the number of channels per block in the target's NCHWc float kernels, or 1 if there are no such
  // kernels.
  isEnabled: (settings) => allowsInt8KernelRewrites(settings) && settings.target.costs.floatBlock > 1,
  apply(graph, { target }) {
    const valuesAfterLayers = findValuesAfterAnyLayer(graph.nodes());
    for (const node of iterateNodes(graph, 'Conv')) {
      const conv = asConv(node);
      if (!staysFloat(node) || conv?.groups !== 1 || conv.weight.dims.length !== 4 || valuesAfterLayers.has(node.input))
        continue;
      const hasColourChannels =
        conv.inputChannelsPerGroup > 1 && conv.inputChannelsPerGroup < FAST_INT8_CONV_CHANNELS.inputMultiple;
      const hasSmallKernel = conv.kernelPositions <= INTERLEAVE_INPUT_DEFAULTS.maxKernelPositions;
      if (hasColourChannels && hasSmallKernel) interleaveConvInput(graph, conv, target.costs.floatBlock);
    }
  },
};
