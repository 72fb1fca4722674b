/**
 * Quantizes weight matrices for the dynamic and group-wise schemes. For each matrix it chooses the activation
 * transforms (mean centering, smoothing, outlier decomposition, rotation and per-token scaling), rounds the weights to
 * match, and collects the tensors that `emit-quantized-matmuls.ts` then writes into the graph.
 */

import { type LinearAlgebra, withLinearAlgebra } from '../../../backends/runtime/linear-algebra.js';
import { isWorthSendingToWorker, MAX_CONCURRENT_TASKS, runOnAnyThread } from '../../../backends/runtime/threads.js';
import type { Target } from '../../../backends/targets/targets.js';
import type { Job } from '../../../common/job.js';
import { mapConcurrently } from '../../../common/map-concurrently.js';
import { castValues, Tensor } from '../../../ir/graph/tensor.js';
import { packInt4Tensor, sliceRows } from '../../../ir/onnx/tensors.js';
import {
  fitGroupSize,
  getMatrixStrides,
  type LoadedMatrix,
  loadMatrix,
  type MatrixMap,
  type ModelMatrix,
  type WeightMatrix,
} from '../../../passes/patterns/weight-matrices.js';
import type { InputRowsByMatrix } from '../../observers/input-rows.js';
import { fitsFp16Storage } from '../../qdq/emit/store-weights.js';
import { getSaturationSafeLimit } from '../../rounding/limits.js';
import { type RoundedMatrix, roundMatrix, transformAndRound } from '../../rounding/round-matrix.js';
import {
  type ActivationTransforms,
  computeInputFactors,
  type TransformConstraints,
  type WeightFormat,
} from '../../transforms/dynamic/activation-transforms.js';

/** A run of consecutive output channels of a matrix, all rounded to one bit width. */
export type QuantizedSlice = Omit<RoundedMatrix, 'quantized' | 'scales'> & {
  /** The int4 or int8 values, shaped [output channels][input channels]. */
  quantized: Tensor;
  /** One scale for each output channel, or for each group in it. */
  scales: Tensor;
};

/** All the tensors that replace one float matrix. */
export interface QuantizedWeight {
  /** The output channels in order. There is more than one slice only if the matrix mixes bit widths. */
  slices: QuantizedSlice[];
  transforms: ActivationTransforms;
  /**
   * Mean centering: `means` is subtracted from the input, and `bias` adds its effect back to the output. The means
   * apply after `inputScales`, so that a preceding normalization can absorb the scales. Outlier channels are not
   * centered.
   */
  centering?: { means: Tensor; bias: Tensor };
  /** The factor for each input channel: its smoothing scale, or zero for an outlier channel. */
  inputScales?: Tensor;
  /**
   * Outlier decomposition: the input channels that bypass quantization, and their float weights, shaped [outlier
   * channels][output channels].
   */
  outliers?: { channels: Tensor; weights: Tensor };
}

/**
 * The quantized weight of each matrix. It is undefined for a matrix that could not be quantized, and stays in float.
 */
export type QuantizedWeightMap = MatrixMap<QuantizedWeight | undefined>;

/** The statistics and settings with which all matrices of a model are quantized. */
export interface MatrixQuantizationContext extends Pick<TransformConstraints, 'preservesZeroTokens'> {
  /**
   * Sampled input rows and Hessians for each matrix. Without them there are no transforms, and weights are rounded to
   * nearest.
   */
  inputStatistics?: InputRowsByMatrix;
  target: Target;
  job: Job;
}

/** One matrix to round. */
interface RoundingRequest extends ModelMatrix, Pick<TransformConstraints, 'costProfile'> {
  /** The bit width and the largest group size. With no group size, the matrix gets per-channel scales. */
  format: WeightFormat;
  /** The activation transforms. If absent, they are chosen for this matrix alone. */
  transforms?: ActivationTransforms;
}

/** Converts a rounded matrix to tensors, as one slice that covers all its output channels. */
function toQuantizedSlice(
  { quantized: data, scales, ...rest }: RoundedMatrix,
  { outputChannels, inputChannels }: WeightMatrix,
): QuantizedSlice {
  const dims = [outputChannels, inputChannels];
  const quantized = rest.bits === 4 ? packInt4Tensor(data, dims) : Tensor.of({ type: 'int8', dims, data });
  return { ...rest, quantized, scales: Tensor.of(scales) };
}

/** Multiplies a row vector by a matrix. The weights are read in storage order, which is faster. */
function multiplyRowByMatrix(
  row: Float32Array,
  { values, isOutputMajor, inputChannels, outputChannels }: LoadedMatrix,
): Tensor {
  const totals = new Float64Array(outputChannels);
  let index = 0;
  if (isOutputMajor) {
    for (let output = 0; output < outputChannels; output++)
      for (let input = 0; input < inputChannels; input++) totals[output] += values[index++] * row[input];
  } else {
    for (let input = 0; input < inputChannels; input++)
      for (let output = 0; output < outputChannels; output++) totals[output] += values[index++] * row[input];
  }
  return Tensor.from('float32', totals);
}

/** Returns the float weights of some input channels, shaped [selected channels][output channels], as float16 if they fit. */
function selectInputChannelWeights(channels: readonly number[], matrix: LoadedMatrix): Tensor {
  const strides = getMatrixStrides(matrix);
  const { outputChannels, values } = matrix;
  const selected = new Float32Array(channels.length * outputChannels);
  for (const [row, channel] of channels.entries())
    for (let output = 0; output < outputChannels; output++)
      selected[row * outputChannels + output] = values[channel * strides.input + output * strides.output];
  const dims = [channels.length, outputChannels];
  const weights = Tensor.from('float32', selected, dims);
  return fitsFp16Storage(weights)
    ? Tensor.of({ type: 'float16', dims, data: castValues('float16', selected) })
    : weights;
}

function describeTransforms({
  means,
  smoothingScales,
  outlierChannels,
  rotationSize,
  perToken,
}: ActivationTransforms): string {
  const descriptions = [
    means && 'mean centering',
    smoothingScales && 'smoothing',
    outlierChannels && 'outlier decomposition',
    rotationSize && `Hadamard rotation of size ${rotationSize}`,
    perToken && 'per-token scaling',
  ];
  return descriptions.filter(Boolean).join(', ') || 'none';
}

/**
 * Chooses the activation transforms for one matrix and rounds it, on a worker thread if it is large. `isEmbedding` says
 * whether a Gather reads the matrix.
 */
async function quantizeMatrix(
  { matrix, isEmbedding, format: { bits, groupSize }, costProfile, transforms: fixedTransforms }: RoundingRequest,
  { inputStatistics, target, job, preservesZeroTokens }: MatrixQuantizationContext,
  algebra: LinearAlgebra,
): Promise<QuantizedWeight | undefined> {
  // `rows` are sampled input vectors, one per token, and `largestRow` is the one with the largest norm. `heldOut` are
  // rows that the Hessian leaves out, on which GPTQ's error is measured.
  const { rows = [], heldOut = [], hessian, largestRow } = inputStatistics?.get(matrix) ?? {};
  const format = { bits, groupSize: groupSize && fitGroupSize(matrix, groupSize) };
  // On x64 without VNNI, the weights must be limited so that the kernel's int16 sums of two products cannot saturate.
  const limit = target.hasSaturatingInt16Accumulation ? getSaturationSafeLimit(matrix.inputChannels) : 'none';
  const weights = loadMatrix(matrix);
  const statistics = { rows, heldOut, hessian, largestRow };
  const task = {
    ...statistics,
    matrix: weights,
    format,
    isEmbedding,
    limit,
    preservesZeroTokens,
    costProfile,
    fixedTransforms,
  };
  const { transforms, rounded } = await (isWorthSendingToWorker(weights.values)
    ? runOnAnyThread('quantization/rounding/round-matrix.js', transformAndRound, task)
    : transformAndRound(task, algebra));
  if (!rounded) return undefined;
  job.log(`Activation transforms for ${matrix.name}: ${describeTransforms(transforms)}`);

  const { means, smoothingScales, outlierChannels } = transforms;
  // These factors are stored as `inputScales`, unless there is neither smoothing nor an outlier channel.
  const inputFactors = computeInputFactors(transforms, matrix.inputChannels);
  // An outlier channel has a factor of zero. It reaches the float MatMul uncentered, so its mean is left out.
  const removedMeans = means?.map((mean, channel) => (inputFactors[channel] ? mean : 0));
  const scaledMeans = removedMeans?.map((mean, channel) => mean * inputFactors[channel]);
  return {
    slices: [toQuantizedSlice(rounded, matrix)],
    // A worker thread returns a copy, and layers share their input only if they have the same object.
    transforms: fixedTransforms ?? transforms,
    centering: removedMeans &&
      scaledMeans && { means: Tensor.from('float32', scaledMeans), bias: multiplyRowByMatrix(removedMeans, weights) },
    inputScales: (smoothingScales ?? outlierChannels) && Tensor.from('float32', inputFactors),
    outliers: outlierChannels && {
      channels: Tensor.from('int64', outlierChannels),
      weights: selectInputChannelWeights(outlierChannels, weights),
    },
  };
}

/**
 * Returns a copy of a 4-bit weight in which these output channels have 8 bits, rounded to nearest. All slices read the
 * same input, so they keep the same activation transforms and group size.
 */
export async function promoteChannelsToInt8(
  { matrix, isEmbedding }: ModelMatrix,
  int4Weight: QuantizedWeight,
  promotedRanges: readonly (readonly [from: number, to: number])[],
): Promise<QuantizedWeight> {
  const [wholeInt4Slice] = int4Weight.slices;
  const roundingContext = {
    transforms: int4Weight.transforms,
    isEmbedding,
    rows: [],
    heldOut: [],
    limit: 'none' as const,
  };
  const int8Format = { bits: 8, groupSize: wholeInt4Slice.groupSize } as const;
  const rounded = await withLinearAlgebra((algebra) =>
    roundMatrix(loadMatrix(matrix), int8Format, { ...roundingContext, algebra }),
  );
  const wholeInt8Slice = rounded && toQuantizedSlice(rounded, matrix);

  // Adjacent ranges are merged, so the matrix is cut only where the bit width changes.
  const isPromoted = (channel: number): boolean => promotedRanges.some(([from, to]) => from <= channel && channel < to);
  const bitWidthChanges = promotedRanges
    .flat()
    .filter((channel) => channel < matrix.outputChannels && isPromoted(channel) !== isPromoted(channel - 1));
  const boundaries = [...new Set([0, ...bitWidthChanges, matrix.outputChannels])].sort((a, b) => a - b);
  const slices = boundaries.slice(1).map((to, index) => {
    const from = boundaries[index];
    const { bits, groupSize, quantized, scales } = isPromoted(from) && wholeInt8Slice ? wholeInt8Slice : wholeInt4Slice;
    return { bits, groupSize, quantized: sliceRows(quantized, from, to), scales: sliceRows(scales, from, to) };
  });
  return { ...int4Weight, slices };
}

/** Rounds these matrices, several at a time, and returns their weights in the same order. */
export function quantizeMatrices(
  requests: readonly RoundingRequest[],
  context: MatrixQuantizationContext,
): Promise<(QuantizedWeight | undefined)[]> {
  return withLinearAlgebra(async (algebra) => {
    const weights: (QuantizedWeight | undefined)[] = [];
    const quantizeOne = async ([index, request]: [number, RoundingRequest]): Promise<
      [number, QuantizedWeight | undefined]
    > => [index, await quantizeMatrix(request, context, algebra)];
    const queue = context.job.withProgress(`Rounding to ${requests[0].format.bits} bits`, [...requests.entries()]);
    for await (const [index, weight] of mapConcurrently(queue, MAX_CONCURRENT_TASKS, quantizeOne))
      weights[index] = weight;
    return weights;
  });
}
