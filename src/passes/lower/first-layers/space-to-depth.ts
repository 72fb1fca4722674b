/**
 * Rewrites a strided first Conv with a large kernel, such as ResNet's 7×7 with stride 2, as a SpaceToDepth and a Conv
 * with stride 1.
 *
 * SpaceToDepth turns each stride × stride block of pixels into the channels of one pixel. The new Conv has a smaller
 * kernel, and a multiple of four input channels, which ONNX Runtime's fast int8 kernel needs.
 */

import { allowsInt8KernelRewrites } from '../../../backends/targets/settings.js';
import { type Layer, setWeights } from '../../../ir/graph/layer.js';
import { Tensor } from '../../../ir/graph/tensor.js';
import type { Rewrite } from '../../rewrite.js';
import { SPACE_TO_DEPTH_DEFAULTS } from '../defaults.js';
import { findFirstLayers } from './first-layer.js';

/** The new Conv's geometry along one spatial axis. Sizes are in blocks, which are the new input's pixels. */
interface BlockedAxis {
  kernelSize: number;
  padBefore: number;
  padAfter: number;
  /**
   * Maps an index in the original kernel to the index in the new kernel, and to the pixel's position within its block.
   */
  locate(originalIndex: number): [kernelIndex: number, positionInBlock: number];
}

/** Returns the new Conv's geometry along one axis, given the original Conv's sizes on that axis in pixels. */
function planBlockedAxis(
  original: { inputSize: number; kernelSize: number; padBefore: number; outputSize: number },
  blockSize: number,
): BlockedAxis {
  const padBefore = Math.ceil(original.padBefore / blockSize);
  const locate = (originalIndex: number): [number, number] => {
    // The padding is rounded up to whole blocks, which shifts the kernel by the difference.
    const shifted = originalIndex - original.padBefore + padBefore * blockSize;
    return [Math.floor(shifted / blockSize), shifted % blockSize];
  };
  const [lastKernelIndex] = locate(original.kernelSize - 1);
  const kernelSize = lastKernelIndex + 1;
  const padAfter = original.outputSize + kernelSize - 1 - original.inputSize / blockSize - padBefore;
  return { kernelSize, padBefore, padAfter, locate };
}

/**
 * Returns the new Conv's weights. SpaceToDepth orders its output channels as [row in block, column in block, channel].
 */
function buildBlockedWeight(conv: Layer, rowAxis: BlockedAxis, columnAxis: BlockedAxis, blockSize: number): Tensor {
  const [outputChannels, channelCount, originalHeight, originalWidth] = conv.weight.dims;
  const blockedChannelCount = channelCount * blockSize * blockSize;
  const source = conv.weight.floats();
  const result = new Float32Array(outputChannels * blockedChannelCount * rowAxis.kernelSize * columnAxis.kernelSize);
  let readIndex = 0;
  for (let output = 0; output < outputChannels; output++) {
    for (let channel = 0; channel < channelCount; channel++) {
      for (let originalRow = 0; originalRow < originalHeight; originalRow++) {
        const [row, rowInBlock] = rowAxis.locate(originalRow);
        for (let originalColumn = 0; originalColumn < originalWidth; originalColumn++) {
          const [column, columnInBlock] = columnAxis.locate(originalColumn);
          const blockedChannel = (rowInBlock * blockSize + columnInBlock) * channelCount + channel;
          const kernel = output * blockedChannelCount + blockedChannel;
          result[(kernel * rowAxis.kernelSize + row) * columnAxis.kernelSize + column] = source[readIndex++];
        }
      }
    }
  }
  return Tensor.from('float32', result, [
    outputChannels,
    blockedChannelCount,
    rowAxis.kernelSize,
    columnAxis.kernelSize,
  ]);
}

/**
 * Rewrites each int8 Conv on a channels-first image, if its kernel is large and not dilated, and its stride is even,
 * equal on both axes, and divides the static height and width.
 */
export const spaceToDepth: Rewrite = {
  name: 'space-to-depth',
  isEnabled: allowsInt8KernelRewrites,
  apply(graph, { target }) {
    for (const { conv, staticShape, channelsLast } of findFirstLayers(graph, target.costs)) {
      if (!staticShape || channelsLast) continue;
      const { spatialDims, geometry } = staticShape;
      const { kernel, strides, dilations, padsBefore, outputSizes } = geometry;
      const blockSize = strides[0];
      const hasEvenSquareStride = kernel.length === 2 && blockSize % 2 === 0 && strides[1] === blockSize;
      const dividesIntoBlocks = spatialDims.every((size) => size % blockSize === 0);
      const hasLargeKernel = conv.kernelPositions >= SPACE_TO_DEPTH_DEFAULTS.minKernelPositions;
      const isDilated = dilations.some((dilation) => dilation > 1);
      if (!hasEvenSquareStride || !dividesIntoBlocks || !hasLargeKernel || isDilated) continue;
      const [rowAxis, columnAxis] = kernel.map((kernelSize, axis) =>
        planBlockedAxis(
          { inputSize: spatialDims[axis], kernelSize, padBefore: padsBefore[axis], outputSize: outputSizes[axis] },
          blockSize,
        ),
      );
      if (rowAxis.padAfter < 0 || columnAxis.padAfter < 0) continue;

      const { node } = conv;
      node.setInput(0, graph.op('SpaceToDepth', [node.input], { blocksize: blockSize }));
      node.clearAttributes();
      node.setAttributes({
        kernel_shape: [rowAxis.kernelSize, columnAxis.kernelSize],
        pads: [rowAxis.padBefore, columnAxis.padBefore, rowAxis.padAfter, columnAxis.padAfter],
      });
      setWeights(graph, node, buildBlockedWeight(conv, rowAxis, columnAxis, blockSize));
    }
  },
};
