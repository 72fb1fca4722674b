/**
 * Rewrites a first Conv with a small kernel as im2col followed by a 1×1 Conv: each window of the image becomes the
 * channels of one pixel.
 *
 * ONNX Runtime's fast int8 kernel looks up a pointer for each kernel position of each output pixel, which on three
 * channels costs as much as the arithmetic. The im2col is built from Pad, Slice, Concat and Transpose, which run on the
 * quantized image.
 */

import { FAST_INT8_CONV_CHANNELS } from '../../../backends/targets/channel-multiples.js';
import { allowsQuantizedValueRewrites } from '../../../backends/targets/settings.js';
import type { Graph } from '../../../ir/graph/graph.js';
import { type ConvGeometry, type Layer, setWeights } from '../../../ir/graph/layer.js';
import type { Value } from '../../../ir/graph/node.js';
import { product, Tensor } from '../../../ir/graph/tensor.js';
import type { Rewrite } from '../../rewrite.js';
import { addSlice, markAsLayoutCopy } from '../builders.js';
import { UNROLL_FIRST_LAYER_DEFAULTS } from '../defaults.js';
import { type FirstLayer, findFirstLayers } from './first-layer.js';

/**
 * Each row of a window is read as one *word* of this many pixels, with zero weights beyond the kernel's width. The
 * runtime transposes such four-byte words with vector instructions.
 */
const WORD_PIXELS = FAST_INT8_CONV_CHANNELS.inputMultiple;

/** Reshapes all axes after the batch. Every size is explicit, because a -1 would be ambiguous on an empty batch. */
function reshapeAfterBatch(graph: Graph, tensor: Value, dims: number[]): Value {
  return graph.op('Reshape', [tensor, graph.ints([0, ...dims])]);
}

/**
 * Returns the layer's input in NCHW layout. For a channels-last image, the model's Transpose is replaced by Reshape,
 * Transpose, Reshape. The runtime's optimizer would move a plain Transpose past the im2col's Slices, which would then
 * slowly copy single pixels.
 */
function getChannelsFirstImage(graph: Graph, { conv, staticShape, channelsLast }: Required<FirstLayer>): Value {
  const { node, inputChannelsPerGroup: channelCount } = conv;
  const { spatialDims } = staticShape;
  const transpose = node.input.producer;
  if (!channelsLast || !transpose) return node.input;
  const pixels = reshapeAfterBatch(graph, transpose.input, [product(spatialDims), channelCount]);
  return reshapeAfterBatch(graph, graph.op('Transpose', [pixels], { perm: [0, 2, 1] }), [channelCount, ...spatialDims]);
}

/**
 * Adds the im2col, whose output channels are ordered as [kernel row, image channel, pixel in word].
 *
 * Neighbouring windows overlap, but those that start a word apart do not. So one shifted copy of the image, cut into
 * words, holds one kernel row of every such window. There is a copy for each kernel row and each start within a word.
 */
function addIm2col(graph: Graph, layer: Required<FirstLayer>): Value {
  const channelCount = layer.conv.inputChannelsPerGroup;
  const { spatialDims, geometry } = layer.staticShape;
  const { padsBefore, padsAfter } = geometry;
  const imageWidth = spatialDims[1];
  const [kernelHeight] = geometry.kernel;
  const [rowStride, columnStride] = geometry.strides;
  const [outputHeight, outputWidth] = geometry.outputSizes;
  const windowsPerWord = WORD_PIXELS / columnStride;
  const wordsPerRow = Math.ceil(outputWidth / windowsPerWord);

  const lastCopyEnd = (windowsPerWord - 1) * columnStride + wordsPerRow * WORD_PIXELS;
  const padRight = Math.max(0, lastCopyEnd - padsBefore[1] - imageWidth);
  const pads = [0, 0, ...padsBefore, 0, 0, padsAfter[0], padRight];
  const padded = graph.op('Pad', [getChannelsFirstImage(graph, layer), graph.ints(pads)]);
  const copies = Array.from({ length: windowsPerWord * kernelHeight }, (_, index) => {
    const top = index % kernelHeight;
    const left = Math.floor(index / kernelHeight) * columnStride;
    const ends = [top + (outputHeight - 1) * rowStride + 1, left + wordsPerRow * WORD_PIXELS];
    return addSlice(graph, padded, [2, 3], [top, left], ends, [rowStride, 1]);
  });

  // [copy and channel, word, pixel in word] becomes [word, copy and channel, pixel in word], which lists whole windows
  // in order. A *layout copy* only rearranges one tensor's elements. Marking the Concat as such lets the image be
  // quantized before the Concat.
  const concatenated = markAsLayoutCopy(graph.op('Concat', copies, { axis: 1 }));
  const byCopy = reshapeAfterBatch(graph, concatenated, [
    copies.length * channelCount,
    outputHeight * wordsPerRow,
    WORD_PIXELS,
  ]);
  const byWord = graph.op('Transpose', [byCopy], { perm: [0, 2, 1, 3] });
  const windowsPerRow = wordsPerRow * windowsPerWord;
  let windows = reshapeAfterBatch(graph, byWord, [
    outputHeight,
    windowsPerRow,
    kernelHeight * channelCount * WORD_PIXELS,
  ]);
  if (windowsPerRow > outputWidth) windows = addSlice(graph, windows, [2], [0], [outputWidth]);
  // The runtime keeps int8 feature maps channels-last, so this Transpose cancels against the one that it inserts.
  return graph.op('Transpose', [windows], { perm: [0, 3, 1, 2] });
}

/** Returns the 1×1 Conv's weights, with the input channels in the order that `addIm2col` produces. */
function buildUnrolledWeight({ weight }: Layer): Tensor {
  const [outputChannels, channelCount, kernelHeight, kernelWidth] = weight.dims;
  const source = weight.floats();
  const result = new Float32Array(outputChannels * kernelHeight * channelCount * WORD_PIXELS);
  for (let output = 0; output < outputChannels; output++) {
    for (let channel = 0; channel < channelCount; channel++) {
      for (let row = 0; row < kernelHeight; row++) {
        const sourceStart = ((output * channelCount + channel) * kernelHeight + row) * kernelWidth;
        const wordStart = ((output * kernelHeight + row) * channelCount + channel) * WORD_PIXELS;
        result.set(source.subarray(sourceStart, sourceStart + kernelWidth), wordStart);
      }
    }
  }
  return Tensor.from('float32', result, [outputChannels, kernelHeight * channelCount * WORD_PIXELS, 1, 1]);
}

/**
 * Returns whether the kernel's rows nearly fill a word, the stride divides a word, and the output's pixel count is in
 * the range where the im2col saves time.
 */
function isWorthUnrolling({ kernel, strides, dilations, outputSizes }: ConvGeometry): boolean {
  const { minOutputPixels, maxOutputPixels } = UNROLL_FIRST_LAYER_DEFAULTS;
  const fillsWords =
    kernel.length === 2 && kernel[0] <= WORD_PIXELS && [WORD_PIXELS - 1, WORD_PIXELS].includes(kernel[1]);
  const alignsWithWords = WORD_PIXELS % strides[1] === 0 && dilations.every((dilation) => dilation === 1);
  const outputPixels = product(outputSizes);
  return fillsWords && alignsWithWords && outputPixels >= minOutputPixels && outputPixels <= maxOutputPixels;
}

/**
 * Rewrites each suitable int8 Conv on an image of static height and width. To *unroll* a Conv is to give it an im2col.
 */
export const unrollFirstLayer: Rewrite = {
  name: 'unroll-first-layer',
  // The quantized image gets several readers, which the runtime on x64 handles in int8 only with uint8 activations.
  isEnabled: allowsQuantizedValueRewrites,
  apply(graph, { target }) {
    for (const { conv, staticShape, channelsLast } of findFirstLayers(graph, target.costs)) {
      if (!staticShape || !isWorthUnrolling(staticShape.geometry)) continue;
      const { node } = conv;
      node.setInput(0, addIm2col(graph, { conv, staticShape, channelsLast }));
      node.clearAttributes();
      node.setAttributes({ kernel_shape: [1, 1] });
      setWeights(graph, node, buildUnrolledWeight(conv));
    }
  },
};
