/**
 * Folds YOLOv5's Focus layer into the Conv after it.
 *
 * Focus takes every second pixel of the image at each of the four offsets, x[..., i::2, j::2], and concatenates the
 * results as channels. A Conv on that equals a Conv on the image itself with twice the kernel size, stride and padding,
 * which needs none of the slow strided Slices.
 */

import { allowsInt8KernelRewrites } from '../../../backends/targets/settings.js';
import { normalizeAxis, staticAxisSize, staticChannelCount, staticSpatialDims } from '../../../ir/graph/dims.js';
import { asConv, computeConvGeometry, type Layer, setWeights } from '../../../ir/graph/layer.js';
import type { Value } from '../../../ir/graph/node.js';
import { Tensor } from '../../../ir/graph/tensor.js';
import { SLICE_TO_END } from '../../../ir/shapes/layout.js';
import { iterateNodes, type Rewrite } from '../../rewrite.js';

/** The tensor source[..., offsets[0]::steps[0], offsets[1]::steps[1]]. */
interface Subsampling {
  source: Value;
  offsets: number[];
  steps: number[];
}

/** Traces a tensor back through the Slices that subsample its height and its width. With none, both steps are 1. */
function traceSubsampling(tensor: Value): Subsampling {
  const subsampling = { source: tensor, offsets: [0, 0], steps: [1, 1] };
  for (let slice = tensor.producer; slice?.typeUnlessExcluded === 'Slice'; slice = slice.input.producer) {
    const [starts, ends, axes, steps] = [1, 2, 3, 4].map((index) => slice.inputs[index]?.constant?.numbers());
    // Each axis must be spatial, not already subsampled by a Slice further down the chain, and taken from a
    // non-negative start to its end.
    const subsamplesNewAxis = (axis: number, index: number): boolean =>
      subsampling.steps[axis - 2] === 1 &&
      Number(ends?.[index]) >= (staticAxisSize(slice.input, axis) ?? SLICE_TO_END) &&
      Number(starts?.[index]) >= 0;
    if (!starts || !steps || !axes?.every(subsamplesNewAxis)) break;
    for (const [index, axis] of axes.entries()) {
      subsampling.offsets[axis - 2] = starts[index];
      subsampling.steps[axis - 2] = steps[index];
    }
    subsampling.source = slice.input;
  }
  return subsampling;
}

/** Returns the weights of the equivalent Conv on the image. `slices` describes the Concat's inputs, in order. */
function buildDoubledKernel(conv: Layer, slices: readonly Subsampling[], imageChannels: number): Tensor {
  const [outputChannels, inputChannels, oldKernelHeight, oldKernelWidth] = conv.weight.dims;
  const kernelHeight = 2 * oldKernelHeight;
  const kernelWidth = 2 * oldKernelWidth;
  const source = conv.weight.floats();
  const result = new Float32Array(outputChannels * imageChannels * kernelHeight * kernelWidth);
  let readIndex = 0;
  for (let output = 0; output < outputChannels; output++) {
    for (let input = 0; input < inputChannels; input++) {
      const [rowOffset, columnOffset] = slices[Math.floor(input / imageChannels)].offsets;
      const kernelStart = (output * imageChannels + (input % imageChannels)) * kernelHeight * kernelWidth;
      for (let row = 0; row < oldKernelHeight; row++) {
        for (let column = 0; column < oldKernelWidth; column++) {
          result[kernelStart + (2 * row + rowOffset) * kernelWidth + 2 * column + columnOffset] += source[readIndex++];
        }
      }
    }
  }
  return Tensor.from('float32', result, [outputChannels, imageChannels, kernelHeight, kernelWidth]);
}

/** Folds each Focus layer on an image whose height and width are static and even. */
export const foldFocus: Rewrite = {
  name: 'fold-focus',
  isEnabled: allowsInt8KernelRewrites,
  apply(graph) {
    for (const concat of iterateNodes(graph, 'Concat')) {
      const conv = asConv(concat.output.soleConsumer);
      const slices = concat.operands.map(traceSubsampling);
      const image = slices[0].source;
      const imageChannels = staticChannelCount(image);
      const imageSize = staticSpatialDims(image);
      if (conv?.groups !== 1 || !imageChannels || imageSize?.length !== 2 || imageSize.some((size) => size % 2))
        continue;
      const takesEverySecondPixel = ({ source, offsets, steps }: Subsampling): boolean =>
        source === image && String(steps) === '2,2' && offsets.every((offset) => offset < 2);
      if (normalizeAxis(concat.number('axis', 0), 4) !== 1 || !slices.every(takesEverySecondPixel)) continue;
      const subsampledSize = imageSize.map((size) => size / 2);
      const { kernel, strides, dilations, padsBefore, padsAfter } = computeConvGeometry(conv, subsampledSize);
      if (dilations.some((dilation) => dilation > 1)) continue;

      const { node } = conv;
      node.clearAttributes();
      node.setAttributes({
        kernel_shape: kernel.map((size) => 2 * size),
        strides: strides.map((stride) => 2 * stride),
        pads: [...padsBefore, ...padsAfter].map((pad) => 2 * pad),
      });
      node.setInput(0, image);
      setWeights(graph, node, buildDoubledKernel(conv, slices, imageChannels));
    }
  },
};
