/**
 * The rules by which operators with one data input pass channels from their input to their outputs, for cross-layer
 * equalization.
 *
 * Equalization multiplies each channel of a tensor by a positive scale, and may subtract an offset. An operator that
 * commutes with such scales (Relu, a pool, a Reshape) lets them through, and these rules say where each channel ends
 * up.
 */

import { findGatheredChannels } from '../../ir/graph/channel-order.js';
import { normalizeAxis, productOfDims, staticAxisSize, staticChannelCount } from '../../ir/graph/dims.js';
import { asLayer } from '../../ir/graph/layer.js';
import type { Node } from '../../ir/graph/node.js';
import { consumersExceptShapeOps, isMinWithZero, isReluLike, padsWithZero } from '../../ir/operators.js';

/**
 * The equivalence class of each channel of a tensor. All channels of one class, in any tensor, must get the same scale.
 */
export interface ChannelClasses {
  /** The tensor's channel axis. */
  axis: number;
  /** The class id of each channel. */
  classes: Int32Array;
}

/** The effect of a node that commutes with positive per-channel scales. */
export interface ChannelFlow {
  /** The channel classes of each of the node's outputs. */
  outputs: ChannelClasses[];
  /** Whether the node commutes with per-channel offsets too. */
  preservesOffsets: boolean;
}

/**
 * Follows the channels through a Reshape, Flatten, Squeeze or Unsqueeze. They end up on an output axis that has the
 * same number of elements before it as the input's channel axis, or the same number from it onward.
 */
function propagateThroughReshape(node: Node, { axis, classes }: ChannelClasses): ChannelClasses | undefined {
  const inputDims = node.input.dims;
  const outputDims = node.output.dims;
  if (!inputDims || !outputDims || classes.length === 1) return undefined;
  const sizeBeforeChannelAxis = productOfDims(inputDims.slice(0, axis));
  const sizeFromChannelAxis = productOfDims(inputDims.slice(axis));
  const outputAxis = outputDims.findIndex(
    (size, index) =>
      typeof size === 'number' &&
      size > 0 &&
      size % classes.length === 0 &&
      (productOfDims(outputDims.slice(0, index)) === sizeBeforeChannelAxis ||
        productOfDims(outputDims.slice(index)) === sizeFromChannelAxis),
  );
  if (outputAxis < 0) return undefined;
  // Flattening a feature map turns each channel into one entry per pixel. That is supported only if the result's first
  // consumer, shape operators aside, is a weighted layer.
  const outputChannels = Number(outputDims[outputAxis]);
  const repeats = outputChannels / classes.length;
  if (repeats > 1 && !asLayer(consumersExceptShapeOps(node.output)[0])) return undefined;
  return {
    axis: outputAxis,
    classes: Int32Array.from({ length: outputChannels }, (_, c) => classes[Math.floor(c / repeats)]),
  };
}

/** Follows the channels through a Split. Along the channel axis, the size of every output must be static. */
function propagateThroughSplit(node: Node, input: ChannelClasses, rank: number): ChannelClasses[] | undefined {
  if (normalizeAxis(node.number('axis', 0), rank) !== input.axis) return node.results.map(() => input);
  const channelCounts = node.results.flatMap((output) => staticAxisSize(output, input.axis) ?? []);
  if (channelCounts.length < node.outputs.length) return undefined;
  let end = 0;
  return channelCounts.map((count) => {
    end += count;
    return { axis: input.axis, classes: input.classes.slice(end - count, end) };
  });
}

/** Follows the channels through a Slice. Along the channel axis, the bounds must be constant and the step 1. */
function propagateThroughSlice(node: Node, input: ChannelClasses, rank: number): ChannelClasses | undefined {
  const [, startsInput, endsInput, axesInput, stepsInput] = node.inputs;
  const starts = startsInput?.constant?.numbers();
  const axes = axesInput?.constant?.numbers();
  const steps = stepsInput?.constant?.numbers();
  const indexInAxes = axes?.findIndex((axis) => (axis + rank) % rank === input.axis);
  const keepsAllChannels = indexInAxes === -1;
  if (keepsAllChannels) return input;
  const count = staticAxisSize(node.output, input.axis);
  const isContiguous = endsInput?.constant && (!stepsInput || steps?.[indexInAxes ?? 0] === 1);
  if (indexInAxes === undefined || !starts || !count || !isContiguous) return undefined;
  return { axis: input.axis, classes: input.classes.slice(starts[indexInAxes]).slice(0, count) };
}

/**
 * Follows the channels through a node with one data input. Returns undefined if per-channel scales cannot pass through
 * it.
 */
export function propagateChannels(node: Node, input: ChannelClasses): ChannelFlow | undefined {
  const rank = node.input.dims?.length ?? 0;
  const flowTo = (output: ChannelClasses | undefined, { preservesOffsets = true } = {}): ChannelFlow | undefined =>
    output && { outputs: [output], preservesOffsets };
  const keepsChannelsOnAxis1 =
    input.axis === 1 && staticChannelCount(node.output) === input.classes.length && node.results.length === 1;
  switch (node.typeUnlessExcluded) {
    case 'Relu':
    case 'Clip':
    case 'LeakyRelu': {
      const commutes = node.typeUnlessExcluded === 'LeakyRelu' || isReluLike(node) || isMinWithZero(node);
      return commutes ? flowTo(input, { preservesOffsets: false }) : undefined;
    }
    case 'MaxPool':
    case 'GlobalMaxPool':
    case 'GlobalAveragePool':
      return keepsChannelsOnAxis1 ? flowTo(input) : undefined;
    case 'AveragePool':
      // Padding zeros that count toward the average would lack the offset.
      return keepsChannelsOnAxis1
        ? flowTo(input, { preservesOffsets: !node.number('count_include_pad', 0) })
        : undefined;
    case 'ReduceMean': {
      const axes = node.ints('axes') ?? node.inputs[1]?.constant?.numbers();
      const isSpatial = axes?.length !== 0 && axes?.every((axis) => axis >= 2);
      return keepsChannelsOnAxis1 && isSpatial ? flowTo(input) : undefined;
    }
    case 'Resize': {
      // Crop-and-resize fills positions outside the input with a constant, which would lack the scale.
      const extrapolates = node.text('coordinate_transformation_mode', '').startsWith('tf_crop');
      return keepsChannelsOnAxis1 && !extrapolates ? flowTo(input) : undefined;
    }
    case 'Pad': {
      const hasAxesInput = node.inputs[3];
      const pads = hasAxesInput ? undefined : node.inputs[1]?.constant?.numbers();
      if (!pads || pads[input.axis] || pads[input.axis + rank]) return undefined;
      const padsWithConstant = node.text('mode', 'constant') === 'constant';
      if (padsWithConstant && !padsWithZero(node)) return undefined;
      return flowTo(input, { preservesOffsets: !padsWithConstant });
    }
    case 'Transpose':
      // Without `perm`, a Transpose reverses the axes.
      return flowTo({ ...input, axis: node.ints('perm')?.indexOf(input.axis) ?? rank - 1 - input.axis });
    case 'Reshape':
    case 'Flatten':
    case 'Squeeze':
    case 'Unsqueeze':
      return flowTo(propagateThroughReshape(node, input));
    case 'Gather': {
      const gathered = input.axis === 1 ? findGatheredChannels(node) : undefined;
      return flowTo(gathered && { axis: 1, classes: Int32Array.from(gathered, (channel) => input.classes[channel]) });
    }
    case 'Slice':
      return flowTo(propagateThroughSlice(node, input, rank));
    case 'Split': {
      const outputs = propagateThroughSplit(node, input, rank);
      return outputs && { outputs, preservesOffsets: true };
    }
    default:
      return undefined;
  }
}

/** The effect of a pixel shuffle, in which several input channels become the pixels of one output channel. */
interface ChannelMerge {
  outputChannelCount: number;
  /** Returns the output channel that an input channel joins. */
  getOutputChannel(inputChannel: number): number;
}

/** Recognizes a pixel shuffle: a DepthToSpace, or a Reshape that shortens a channels-last axis. */
export function findChannelMerge(node: Node, { axis, classes }: ChannelClasses): ChannelMerge | undefined {
  const inputDims = node.input.dims ?? [];
  const outputDims = node.output.dims ?? [];
  const count = staticAxisSize(node.output, axis) ?? 0;
  const dividesChannels = count && count < classes.length && classes.length % count === 0;
  if (inputDims.length !== outputDims.length || !dividesChannels) return undefined;
  // In CRD mode, consecutive input channels merge. Otherwise, input channels that are `count` apart merge.
  if (node.typeUnlessExcluded === 'DepthToSpace' && node.text('mode', 'DCR') === 'CRD') {
    if (axis !== 1) return undefined;
    return { outputChannelCount: count, getOutputChannel: (channel) => Math.floor((channel * count) / classes.length) };
  }
  const isChannelsLastReshape = node.typeUnlessExcluded === 'Reshape' && axis === outputDims.length - 1;
  return isChannelsLastReshape || (node.typeUnlessExcluded === 'DepthToSpace' && axis === 1)
    ? { outputChannelCount: count, getOutputChannel: (channel) => channel % count }
    : undefined;
}
