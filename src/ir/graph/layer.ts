/**
 * A uniform view of weighted layers (Conv and Gemm nodes with constant float32 weights), with queries on their geometry
 * and edits of their weights.
 */

import type { Affine } from './affine.js';
import type { Graph } from './graph.js';
import type { Node } from './node.js';
import { bytesOf, product, Tensor } from './tensor.js';

/**
 * A Conv, or a Gemm that computes x·Wᵀ + b. In both, the weight is laid out as [output channel][input channel within
 * the group][kernel position].
 */
export interface Layer {
  node: Node;
  weight: Tensor;
  bias?: Tensor;
  /** The number of output channels. */
  outputChannels: number;
  /** The number of convolution groups, which is 1 for a Gemm. */
  groups: number;
  /** The number of input channels in each group. */
  inputChannelsPerGroup: number;
  /** The number of spatial positions in the kernel: 9 for a 3×3 Conv, and 1 for a Gemm. */
  kernelPositions: number;
}

/** Whether the node is a Gemm that computes x·Wᵀ + b, as PyTorch's Linear does. */
function isLinearLayerGemm(node: Node): boolean {
  const isUnscaled = node.number('alpha', 1) === 1 && node.number('beta', 1) === 1;
  return (
    node.typeUnlessExcluded === 'Gemm' && isUnscaled && node.number('transB', 0) === 1 && node.number('transA', 0) === 0
  );
}

/**
 * Views a node as a `Layer`. Returns undefined unless the node is a Conv or a Linear-style Gemm that the user has not
 * excluded, with a non-constant input, a constant float32 weight, and either no bias or a constant bias of one value
 * per output channel.
 */
export function asLayer(node: Node | undefined): Layer | undefined {
  if (!node || (node.typeUnlessExcluded !== 'Conv' && !isLinearLayerGemm(node))) return undefined;
  const input = node.inputs[0];
  const weight = node.inputs[1]?.constant;
  const bias = node.inputs[2]?.constant;
  if (!input || input.constant || weight?.type !== 'float32' || weight.dims.length < 2 || !weight.size)
    return undefined;
  const [outputChannels, inputChannelsPerGroup, ...kernel] = weight.dims;
  if (node.inputs[2] && (bias?.dims.length !== 1 || bias.size !== outputChannels)) return undefined;
  return {
    node,
    weight,
    bias,
    outputChannels,
    inputChannelsPerGroup,
    groups: node.number('group', 1),
    kernelPositions: product(kernel),
  };
}

/** Views a node as a `Layer` only if it is a Conv. */
export function asConv(node: Node | undefined): Layer | undefined {
  return node?.typeUnlessExcluded === 'Conv' ? asLayer(node) : undefined;
}

/** Whether the layer convolves each of several channels by itself, with one output channel for each. */
export function isDepthwise({ groups, inputChannelsPerGroup, outputChannels }: Layer): boolean {
  return groups > 1 && inputChannelsPerGroup === 1 && outputChannels === groups;
}

/** Returns the first input channel of the group that the output channel with index `output` belongs to. */
export function firstInputChannel({ outputChannels, groups, inputChannelsPerGroup }: Layer, output: number): number {
  return Math.floor(output / (outputChannels / groups)) * inputChannelsPerGroup;
}

/** Returns the layer's bias, or zeros if it has none. */
export function biasOrZeros(layer: Layer): Float32Array {
  return layer.bias?.floats() ?? new Float32Array(layer.outputChannels);
}

/**
 * Whether the layer zero-pads its input. If so, an offset added to the input cannot be folded into the bias, because
 * the padded zeros do not get that offset.
 */
export function isPadded({ node, kernelPositions }: Layer): boolean {
  if (node.text('auto_pad', '').startsWith('SAME')) return kernelPositions > 1;
  return node.ints('pads')?.some((pad) => pad !== 0) ?? false;
}

/** The geometry of a convolution, with one entry per spatial axis and `auto_pad` resolved into explicit padding. */
export interface ConvGeometry {
  kernel: number[];
  strides: number[];
  dilations: number[];
  padsBefore: number[];
  padsAfter: number[];
  /** The spatial sizes of the output. */
  outputSizes: number[];
}

/** Computes a layer's padding and output size for an input with these spatial sizes. */
export function computeConvGeometry({ node, weight }: Layer, inputSizes: readonly number[]): ConvGeometry {
  const kernel = weight.dims.slice(2);
  const [strides, dilations] = ['strides', 'dilations'].map((name) => node.ints(name) ?? kernel.map(() => 1));
  const autoPad = node.text('auto_pad', 'NOTSET');
  const pads = node.ints('pads');
  const geometry: ConvGeometry = { kernel, strides, dilations, padsBefore: [], padsAfter: [], outputSizes: [] };
  kernel.forEach((size, axis) => {
    const dilatedSize = (size - 1) * dilations[axis] + 1;
    let before = pads?.[axis] ?? 0;
    let after = pads?.[axis + kernel.length] ?? 0;
    if (autoPad.startsWith('SAME')) {
      const totalPadding = Math.max(
        0,
        (Math.ceil(inputSizes[axis] / strides[axis]) - 1) * strides[axis] + dilatedSize - inputSizes[axis],
      );
      before = autoPad === 'SAME_UPPER' ? Math.floor(totalPadding / 2) : Math.ceil(totalPadding / 2);
      after = totalPadding - before;
    }
    geometry.padsBefore.push(before);
    geometry.padsAfter.push(after);
    geometry.outputSizes.push(Math.floor((inputSizes[axis] + before + after - dilatedSize) / strides[axis]) + 1);
  });
  return geometry;
}

/** Whether the layer only mixes the channels of each pixel: a 1×1 kernel with no groups, stride or padding. */
export function isPointwise(layer: Layer): boolean {
  const unstrided = (layer.node.ints('strides') ?? []).every((stride) => stride === 1);
  return layer.kernelPositions === 1 && layer.groups === 1 && unstrided && !isPadded(layer);
}

/** Whether the layer is a 3×3 Conv with one group and with stride, dilation and padding of 1. */
export function isDense3x3WithSamePadding({ node, weight, groups }: Layer): boolean {
  const pads = node.text('auto_pad', '').startsWith('SAME') ? [1] : (node.ints('pads') ?? [0]);
  const stridesAndDilations = [...(node.ints('strides') ?? []), ...(node.ints('dilations') ?? [])];
  return String(weight.dims.slice(2)) === '3,3' && [groups, ...stridesAndDilations, ...pads].every((n) => n === 1);
}

/** Creates a float32 constant that calls `compute` on each use, so its values are not kept in memory. */
export function createLazyTensor(dims: readonly number[], compute: () => Float32Array): Tensor {
  return Object.assign(new Tensor('float32', dims, () => bytesOf(compute())), { isComputedOnDemand: true });
}

/** Returns a weight with only the listed output channels (axis 0) or input channels (axis 1), in that order. */
export function selectWeightChannels(weight: Tensor, axis: 0 | 1, keptChannels: readonly number[]): Tensor {
  const channelCount = weight.dims[axis];
  const sliceLength = product(weight.dims.slice(axis + 1));
  return createLazyTensor(weight.dims.with(axis, keptChannels.length), () => {
    const source = weight.floats();
    const result = new Float32Array((weight.size / channelCount) * keptChannels.length);
    for (let targetSlice = 0; targetSlice < result.length / sliceLength; targetSlice++) {
      const sourceSlice =
        Math.floor(targetSlice / keptChannels.length) * channelCount + keptChannels[targetSlice % keptChannels.length];
      result.set(
        source.subarray(sourceSlice * sliceLength, (sourceSlice + 1) * sliceLength),
        targetSlice * sliceLength,
      );
    }
    return result;
  });
}

/** Gives a node a new weight, and optionally a new bias. The old constants are untouched, as they may be shared. */
export function setWeights(graph: Graph, node: Node, weight: Tensor, bias?: ArrayLike<number>): void {
  node.setInput(1, graph.constant(weight, `${node.id}_weight`));
  if (bias) node.setInput(2, graph.constant(Tensor.from('float32', bias), `${node.id}_bias`));
}

/**
 * Folds per-channel affine transforms into a layer's weight and bias, so that it computes after(layer(before(x))). A
 * shift in `before` is folded exactly only if the layer is not padded.
 */
export function absorbAffines(
  graph: Graph,
  layer: Layer,
  { before, after }: { before?: Affine; after?: Affine },
): void {
  const { weight, outputChannels, inputChannelsPerGroup, kernelPositions } = layer;

  // A shift of the input adds weight · shift to the bias.
  const bias = Float64Array.from(biasOrZeros(layer));
  if (before?.shift.some((shift) => shift !== 0)) {
    const weights = weight.floats();
    let weightIndex = 0;
    for (let output = 0; output < outputChannels; output++) {
      const firstInput = firstInputChannel(layer, output);
      for (let input = firstInput; input < firstInput + inputChannelsPerGroup; input++) {
        for (let position = 0; position < kernelPositions; position++)
          bias[output] += weights[weightIndex++] * before.shift[input];
      }
    }
  }

  // Each weight is multiplied by the scales of its input channel and of its output channel.
  const weightsPerOutput = inputChannelsPerGroup * kernelPositions;
  const inputScaleByChannelAndPosition = new Float64Array(layer.groups * weightsPerOutput).map(
    (_, index) => before?.scale[Math.floor(index / kernelPositions)] ?? 1,
  );
  const scaledWeight = createLazyTensor(weight.dims, () => {
    const weights = weight.floats();
    const result = new Float32Array(weight.size);
    let weightIndex = 0;
    for (let output = 0; output < outputChannels; output++) {
      const outputScale = after ? after.scale[output] : 1;
      const groupStart = firstInputChannel(layer, output) * kernelPositions;
      for (let i = 0; i < weightsPerOutput; i++, weightIndex++)
        result[weightIndex] = weights[weightIndex] * (outputScale * inputScaleByChannelAndPosition[groupStart + i]);
    }
    return result;
  });

  const finalBias = after ? bias.map((value, output) => value * after.scale[output] + after.shift[output]) : bias;
  setWeights(graph, layer.node, scaledWeight, finalBias);
}
