/**
 * Rewrites a ConvTranspose, which has no int8 kernel in ONNX Runtime, as a sub-pixel convolution (Shi et al., "Is the
 * deconvolution layer the same as a convolutional layer?", 2016).
 *
 * An output pixel's *phase* is its position modulo the strides. All pixels of one phase use the same subset of the
 * kernel's *taps* (spatial positions), so each phase is an ordinary Conv with stride 1. One Conv computes all phases as
 * extra output channels, a DepthToSpace interleaves them, and a Slice crops the border.
 */

import type { ConvSizes } from '../../../backends/targets/costs.js';
import { allowsInt8KernelRewrites } from '../../../backends/targets/settings.js';
import { required } from '../../../common/errors.js';
import { type Affine, composeAffinesAfter } from '../../../ir/graph/affine.js';
import { observedElementCount, staticAxisSize } from '../../../ir/graph/dims.js';
import type { Graph } from '../../../ir/graph/graph.js';
import { setWeights } from '../../../ir/graph/layer.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { product, Tensor } from '../../../ir/graph/tensor.js';
import { SLICE_TO_END } from '../../../ir/shapes/layout.js';
import { CHANNEL_AXIS } from '../../axes.js';
import { inheritNameAndPrecision, iterateInt8Nodes, type Rewrite } from '../../rewrite.js';
import { addSlice } from '../builders.js';

/** The geometry of the sub-pixel convolution along one spatial axis. All sizes are in pixels. */
interface SubpixelAxis {
  /** The ConvTranspose's stride, which is the number of phases on this axis. */
  stride: number;
  /** The ConvTranspose's kernel size. */
  originalKernelSize: number;
  /** The new Conv's kernel size. */
  phaseKernelSize: number;
  /** The new Conv's padding at each end. */
  padBefore: number;
  padAfter: number;
  /** What must be cropped from each end after the phases are interleaved. */
  cropBefore: number;
  cropAfter: number;
}

/** Marks a tap of the new Conv that falls outside the original kernel, and so has a weight of zero. */
const NO_TAP = -1;

/** Returns the geometry along one spatial axis of a ConvTranspose, or undefined if no Conv reproduces it. */
function planSubpixelAxis(node: Node, kernelShape: readonly number[], axis: number): SubpixelAxis | undefined {
  const spatialRank = kernelShape.length;
  const originalKernelSize = kernelShape[axis];
  const stride = node.ints('strides')?.[axis] ?? 1;
  const outputPadding = node.ints('output_padding')?.[axis] ?? 0;
  const inputSize = staticAxisSize(node.input, axis + 2);
  // An explicit `output_shape` overrides `pads`, and is supported only if it implies no padding.
  const outputShape = node.ints('output_shape')?.slice(-spatialRank);
  const unpaddedSize = ((inputSize ?? Number.NaN) - 1) * stride + originalKernelSize + outputPadding;
  if (outputShape && outputShape[axis] !== unpaddedSize) return undefined;
  const pads = outputShape ? undefined : node.ints('pads');

  const phaseKernelSize = Math.ceil(originalKernelSize / stride);
  // These are the pixels by which a fully padded Conv's interleaved output would be too long at each end.
  const excessBefore = pads?.[axis] ?? 0;
  const excessAfter = phaseKernelSize * stride - originalKernelSize + (pads?.[axis + spatialRank] ?? 0) - outputPadding;
  // Whole strides of the excess are removed by padding less, and the remainder by cropping.
  const padBefore = phaseKernelSize - 1 - Math.floor(excessBefore / stride);
  const padAfter = phaseKernelSize - 1 - Math.floor(excessAfter / stride);
  const cropBefore = excessBefore % stride;
  const cropAfter = (excessAfter + stride) % stride;
  // A Conv rejects a padded input that is smaller than its kernel, and a dynamic axis may have size 1.
  const isValid = Math.min(padBefore, padAfter) >= 0 && padBefore + padAfter + (inputSize ?? 1) >= phaseKernelSize;
  return isValid
    ? { stride, originalKernelSize, phaseKernelSize, padBefore, padAfter, cropBefore, cropAfter }
    : undefined;
}

/** Returns whether there are two axes with equal strides, which is what DepthToSpace can interleave. */
const fitsDepthToSpace = (axes: readonly SubpixelAxis[]): boolean =>
  axes.length === 2 && axes[0].stride === axes[1].stride;

const countPhases = (axes: readonly SubpixelAxis[]): number => product(axes.map(({ stride }) => stride));

/** Returns the geometry of each axis if the node is a 1-D or 2-D ConvTranspose that can be rewritten. */
function planSubpixelAxes(node: Node): SubpixelAxis[] | undefined {
  const weight = node.typeUnlessExcluded === 'ConvTranspose' ? node.inputs[1]?.constant : undefined;
  if (weight?.type !== 'float32' || ![3, 4].includes(weight.dims.length)) return undefined;
  const isDilated = node.ints('dilations')?.some((dilation) => dilation > 1);
  const hasComputedBias = node.inputs[2] && !node.inputs[2].constant;
  if (isDilated || hasComputedBias || node.text('auto_pad', '').startsWith('SAME')) return undefined;
  const kernelShape = weight.dims.slice(2);
  const axes = kernelShape.map((_, axis) => planSubpixelAxis(node, kernelShape, axis));
  if (!axes.every((axis) => axis !== undefined)) return undefined;
  return node.number('group', 1) === 1 || fitsDepthToSpace(axes) ? axes : undefined;
}

/**
 * Returns the sizes of the Conv that a ConvTranspose would become, for the cost model, or undefined if it cannot be
 * rewritten.
 */
export function computeSubpixelConvSizes(node: Node): ConvSizes | undefined {
  const axes = planSubpixelAxes(node);
  if (!axes) return undefined;
  const [inputChannels, outputChannelsPerGroup] = node.inputs[1]?.constant?.dims ?? [];
  const groups = node.number('group', 1);
  const outputChannels = groups * outputChannelsPerGroup * countPhases(axes);
  const kernelPositions = product(axes.map(({ phaseKernelSize }) => phaseKernelSize));
  return {
    inputChannels,
    outputChannels,
    groups,
    kernelPositions,
    outputPixels: observedElementCount(node.input) / inputChannels,
    is2d: axes.length === 2,
  };
}

/** Returns, for each tap of one phase's kernel, the flat index of the original tap that it takes, or `NO_TAP`. */
function mapPhaseTaps(axes: readonly SubpixelAxis[], phase: number): number[] {
  let flatTaps = [0];
  let phasesInLaterAxes = countPhases(axes);
  for (const { stride, originalKernelSize, phaseKernelSize } of axes) {
    phasesInLaterAxes /= stride;
    const axisPhase = Math.floor(phase / phasesInLaterAxes) % stride;
    // The order is reversed, because a ConvTranspose applies its kernel mirrored.
    const axisTaps = Array.from(
      { length: phaseKernelSize },
      (_, tap) => axisPhase + (phaseKernelSize - 1 - tap) * stride,
    );
    flatTaps = flatTaps.flatMap((outerTap) =>
      axisTaps.map((tap) =>
        outerTap === NO_TAP || tap >= originalKernelSize ? NO_TAP : outerTap * originalKernelSize + tap,
      ),
    );
  }
  return flatTaps;
}

/** Adds the Conv that computes all phases, with the per-channel scale and shift `affine` folded into it. */
function addPhaseConv(graph: Graph, node: Node, axes: readonly SubpixelAxis[], affine: Affine): Value {
  // A ConvTranspose's weight is laid out as [input channels, output channels per group, ...kernel].
  const originalWeight = required(node.inputs[1]?.constant, 'weight');
  const source = originalWeight.floats();
  const originalBias = node.inputs[2]?.constant?.floats();
  const groups = node.number('group', 1);
  const inputChannelsPerGroup = originalWeight.dims[0] / groups;
  const outputChannelsPerGroup = originalWeight.dims[1];
  const originalTapCount = product(originalWeight.dims.slice(2));
  const phaseCount = countPhases(axes);
  const tapsByPhase = Array.from({ length: phaseCount }, (_, phase) => mapPhaseTaps(axes, phase));

  const outputChannels = groups * outputChannelsPerGroup * phaseCount;
  const bias = new Float32Array(outputChannels);
  const weights = new Float32Array(outputChannels * inputChannelsPerGroup * tapsByPhase[0].length);
  let writeIndex = 0;
  for (let output = 0; output < outputChannels; output++) {
    // Output channels in the order [phase, channel], DepthToSpace's DCR mode, are the fastest to interleave. With
    // groups the order must be [channel, phase], its CRD mode, so that each group's outputs stay together.
    const channel = groups > 1 ? Math.floor(output / phaseCount) : output % outputChannelsPerGroup;
    const phase = groups > 1 ? output % phaseCount : Math.floor(output / outputChannelsPerGroup);
    const firstInput = Math.floor(channel / outputChannelsPerGroup) * inputChannelsPerGroup;
    bias[output] = (originalBias?.[channel] ?? 0) * affine.scale[channel] + affine.shift[channel];
    for (let input = firstInput; input < firstInput + inputChannelsPerGroup; input++) {
      const kernelStart = (input * outputChannelsPerGroup + (channel % outputChannelsPerGroup)) * originalTapCount;
      for (const tap of tapsByPhase[phase]) {
        weights[writeIndex++] = tap === NO_TAP ? 0 : source[kernelStart + tap] * affine.scale[channel];
      }
    }
  }

  const kernelShape = axes.map(({ phaseKernelSize }) => phaseKernelSize);
  const pads = [...axes.map(({ padBefore }) => padBefore), ...axes.map(({ padAfter }) => padAfter)];
  const conv = graph.addNode(
    'Conv',
    [node.input],
    { group: groups, kernel_shape: kernelShape, pads },
    `${node.id}_phases`,
  );
  setWeights(
    graph,
    conv,
    Tensor.from('float32', weights, [outputChannels, inputChannelsPerGroup, ...kernelShape]),
    bias,
  );
  return inheritNameAndPrecision(conv, node);
}

/**
 * Interleaves the phases where DepthToSpace cannot, which is in 1-D or with unequal strides. It uses Reshapes in
 * channels-last layout. The runtime keeps int8 feature maps channels-last, so the outer Transposes cancel against the
 * Transposes that the runtime inserts.
 */
function interleavePhases(graph: Graph, phaseOutputs: Value, strides: readonly number[], channelCount: number): Value {
  const toChannelsLast = [0, ...strides.map((_, axis) => axis + 2), 1];
  const toChannelsFirst = [0, strides.length + 1, ...strides.map((_, axis) => axis + 1)];
  let channelsLast = graph.op('Transpose', [phaseOutputs], { perm: toChannelsLast });
  // The output's shape is [batch, ...each spatial size times its stride, channels].
  const scaledShape = graph.op('Mul', [graph.op('Shape', [channelsLast]), graph.ints([1, ...strides, 0])]);
  const outputShape = graph.op('Add', [scaledShape, graph.ints([0, ...strides.map(() => 0), channelCount])]);
  if (strides.length > 1 && strides[0] > 1) {
    // [batch, row, column, row phase, rest] becomes [batch, row, row phase, column, rest].
    const byRowPhase = graph.op('Reshape', [
      channelsLast,
      graph.ints([0, 0, 0, strides[0], strides[1] * channelCount]),
    ]);
    channelsLast = graph.op('Transpose', [byRowPhase], { perm: [0, 1, 3, 2, 4] });
  }
  return graph.op('Transpose', [graph.op('Reshape', [channelsLast, outputShape])], { perm: toChannelsFirst });
}

/**
 * Rewrites each int8 ConvTranspose that `planSubpixelAxes` supports, and folds in any BatchNormalization or constant
 * arithmetic after the node.
 */
export const lowerConvTransposes: Rewrite = {
  name: 'lower-conv-transposes',
  isEnabled: allowsInt8KernelRewrites,
  apply(graph) {
    for (const node of iterateInt8Nodes(graph, 'ConvTranspose')) {
      const axes = planSubpixelAxes(node);
      if (!axes) continue;
      const { affine, end: chainOutput } = composeAffinesAfter(node.output, CHANNEL_AXIS);
      let result = addPhaseConv(graph, node, axes, affine);
      if (countPhases(axes) > 1) {
        const strides = axes.map(({ stride }) => stride);
        const mode = node.number('group', 1) > 1 ? 'CRD' : 'DCR';
        result = fitsDepthToSpace(axes)
          ? graph.op('DepthToSpace', [result], { blocksize: strides[0], mode })
          : interleavePhases(graph, result, strides, affine.scale.length);
      }
      if (axes.some(({ cropBefore, cropAfter }) => cropBefore || cropAfter)) {
        const spatialAxes = axes.map((_, axis) => axis + 2);
        const starts = axes.map(({ cropBefore }) => cropBefore);
        const ends = axes.map(({ cropAfter }) => (cropAfter ? -cropAfter : SLICE_TO_END));
        result = addSlice(graph, result, spatialAxes, starts, ends);
      }
      graph.replace(chainOutput, result);
    }
  },
};
