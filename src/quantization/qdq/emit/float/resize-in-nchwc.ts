/**
 * Speeds up a float linear Resize by moving it into NCHWc, ONNX Runtime's layout with the channels in SIMD-sized
 * blocks.
 *
 * Resize is several times as fast in that layout, but ONNX Runtime uses it only if the input is in NCHWc already. An
 * identity depthwise Conv before the Resize makes it convert the input.
 */
import { allowsInt8KernelRewrites } from '../../../../backends/targets/settings.js';
import { addAffineAsConv, constantChannelAffine } from '../../../../ir/graph/affine.js';
import { sameChannels, staticChannelCount, staticSpatialDims } from '../../../../ir/graph/dims.js';
import type { Node, Value } from '../../../../ir/graph/node.js';
import { findDequantizeProducer } from '../../../../ir/graph/qdq.js';
import { isLinearResize, isReluLike } from '../../../../ir/operators.js';
import type { Rewrite } from '../../../../passes/rewrite.js';
import { RESIZE_IN_NCHWC_DEFAULTS } from '../defaults.js';
import { findFloatNodes } from './float-nodes.js';

/** Returns whether a Resize's factors are integers, as the NCHWc kernel requires. */
function upsamplesByIntegerFactors({ input, inputs, output }: Node): boolean {
  const inputDims = staticSpatialDims(input);
  const factorsFromShapes = inputDims && staticSpatialDims(output)?.map((size, axis) => size / inputDims[axis]);
  const factors = factorsFromShapes ?? inputs[2]?.constant?.numbers();
  return factors?.every(Number.isInteger) ?? false;
}

/**
 * Returns whether a tensor is probably in NCHWc already. A float Conv outputs that layout, and Add and ReLU-like
 * activations keep the layout. Only the first input of an Add is followed.
 */
function isAlreadyNchwc(tensor: Value): boolean {
  let node = tensor.producer;
  while (node && (isReluLike(node) || node.typeUnlessExcluded === 'Add')) node = node.input.producer;
  return node?.type === 'Conv';
}

/** Returns whether a Resize can run in NCHWc, and would be faster there. */
function benefitsFromNchwc(resize: Node): boolean {
  const { input, output } = resize;
  if (!isLinearResize(resize) || input.dims?.length !== 4 || resize.number('antialias', 0)) return false;
  // An integer kernel outputs NHWC, in which Resize is just as fast.
  if (findDequantizeProducer(input) || isAlreadyNchwc(input)) return false;
  const keepsBatchAndChannels = sameChannels(input, output) && input.dims[0] === output.dims?.[0];
  const hasEnoughChannels = (staticChannelCount(input) ?? 0) >= RESIZE_IN_NCHWC_DEFAULTS.minChannels;
  return keepsBatchAndChannels && hasEnoughChannels && upsamplesByIntegerFactors(resize);
}

/**
 * The rewrite that inserts the identity Conv. `floatBlock` is the target's NCHWc block size, which is 1 if it lacks
 * that layout.
 */
export const resizeInNchwc: Rewrite = {
  name: 'resize-in-nchwc',
  isEnabled: (settings) => allowsInt8KernelRewrites(settings) && settings.target.costs.floatBlock > 1,
  apply(graph) {
    for (const resize of findFloatNodes(graph, 'Resize')) {
      if (!benefitsFromNchwc(resize)) continue;
      // By default, every channel has scale 1 and shift 0.
      const identity = constantChannelAffine(staticChannelCount(resize.input) ?? 0);
      // The Conv's output is named `_blocks` because its channels are in NCHWc blocks.
      resize.setInput(0, addAffineAsConv(graph, resize.input, identity, `${resize.id}_blocks`));
    }
  },
};
