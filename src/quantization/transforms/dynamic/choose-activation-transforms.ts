/**
 * Chooses the activation transforms for one MatMul: centering, SmoothQuant, outlier decomposition, Hadamard rotation
 * and per-token scaling. Each lowers quantization noise and costs time in the model, so the choice weighs the estimated
 * noise against the added time.
 *
 * A *row* is one input vector of the MatMul (one token), or the weights of one output channel.
 */

import type { TransformConfig } from '../../../common/api/plan.js';
import { sum } from '../../../common/math.js';
import { pickEvenly } from '../../../data/files/folder.js';
import { argmax } from '../../../evaluation/tasks/columns.js';
import { getMatrixStrides, type LoadedMatrix } from '../../../passes/patterns/weight-matrices.js';
import { computeAbsMax } from '../../rounding/scales.js';
import {
  type ActivationTransforms,
  applyActivationTransforms,
  computeWeightFactors,
  type TransformConstraints,
  transformRow,
  type WeightFormat,
} from './activation-transforms.js';
import { NOISE_ESTIMATE, TRANSFORM_COSTS, type TransformCosts } from './defaults.js';
import { ROTATION_SIZES } from './hadamard-rotation.js';
import { findOutlierChannels } from './outlier-decomposition.js';
import { capMassiveActivations, computeChannelMeans, computeChannelRms, computeSquaredNorm } from './row-statistics.js';
import { computeSmoothingScales } from './smoothquant.js';

/** The properties of a layer that the choice depends on. */
interface LayerProperties extends WeightFormat, TransformConstraints {
  /**
   * Whether the matrix is also an embedding table. It then gets no smoothing scales, which would make its lookups less
   * accurate.
   */
  isEmbedding: boolean;
  /**
   * The size, in channels, of the blocks of GPTQ's block-diagonal Hessian. A rotation must not mix two blocks, so its
   * size must divide this. By default, it is the number of input channels.
   */
  hessianBlockChannels?: number;
}

/** The small sample of a layer's inputs and weights on which noise is estimated. */
export interface LayerSample {
  /** All the calibration rows, with massive activations scaled down so that they do not dominate the statistics. */
  cappedRows: readonly Float32Array[];
  /** A few evenly spaced rows of those. */
  inputRows: readonly Float32Array[];
  /** The most extreme input rows. With one scale for the whole input tensor, they set that scale for all other rows. */
  extremeRows: readonly Float32Array[];
  weightRows: readonly Float32Array[];
  isEmbedding: boolean;
}

/** Returns the weights of evenly spaced output channels. */
export function sampleWeightRows(matrix: LoadedMatrix): Float32Array[] {
  const strides = getMatrixStrides(matrix);
  const count = Math.min(NOISE_ESTIMATE.sampledOutputChannels, matrix.outputChannels);
  return Array.from({ length: count }, (_, i) => {
    const start = Math.floor((i * matrix.outputChannels) / count) * strides.output;
    return new Float32Array(matrix.inputChannels).map((_, k) => matrix.values[start + k * strides.input]);
  });
}

/**
 * Returns two of the rows: the one with the largest norm, and the one with the largest norm in units of each channel's
 * RMS.
 */
function findExtremeRows(rows: readonly Float32Array[], channelRms: Float32Array): Float32Array[] {
  const findRowWithLargest = (measure: (row: Float32Array) => number): Float32Array =>
    rows[argmax(Float32Array.from(rows, (row) => measure(row)))];
  const normalize = (row: Float32Array): Float32Array => row.map((x, k) => x / (channelRms[k] || 1));
  return [findRowWithLargest(computeSquaredNorm), findRowWithLargest((row) => computeSquaredNorm(normalize(row)))];
}

/** Takes the sample on which a layer's transforms are fitted and compared. */
export function sampleLayer(
  calibrationRows: readonly Float32Array[],
  weightRows: readonly Float32Array[],
  isEmbedding: boolean,
): LayerSample {
  const cappedRows = capMassiveActivations(calibrationRows);
  return {
    cappedRows,
    inputRows: pickEvenly(cappedRows, NOISE_ESTIMATE.sampledTokens).picked,
    extremeRows: findExtremeRows(calibrationRows, computeChannelRms(cappedRows)),
    weightRows,
    isEmbedding,
  };
}

/** Fits the named transforms to a layer's sample. One that the layer's constraints rule out is left out. */
export function createActivationTransforms(
  { centering, smoothing, outliers, rotation = 0, perToken }: TransformConfig,
  { cappedRows, weightRows, isEmbedding }: LayerSample,
  constraints: Pick<LayerProperties, 'preservesZeroTokens' | 'hessianBlockChannels' | 'groupSize'>,
): ActivationTransforms {
  const { preservesZeroTokens, groupSize, hessianBlockChannels = cappedRows[0].length } = constraints;
  const means = centering && !preservesZeroTokens ? computeChannelMeans(cappedRows) : undefined;
  const inputRms = computeChannelRms(cappedRows, means);
  const smoothingScales =
    smoothing && !isEmbedding
      ? computeSmoothingScales(inputRms, computeChannelRms(weightRows), Boolean(groupSize))
      : undefined;
  const outlierChannels = outliers ? findOutlierChannels(inputRms, smoothingScales) : [];
  return {
    means,
    smoothingScales,
    outlierChannels: outlierChannels.length ? outlierChannels : undefined,
    rotationSize: ROTATION_SIZES.findLast((size) => size <= rotation && hessianBlockChannels % size === 0),
    perToken,
  };
}

/** The magnitude of one group of consecutive channels, averaged over some rows. */
interface GroupStatistics {
  squaredAbsMax: number;
  squaredNorm: number;
}

function computeGroupStatistics(rows: readonly Float32Array[], groupSize: number): GroupStatistics[] {
  const channelCount = rows[0].length;
  const meanOverRows = (measure: (row: Float32Array) => number): number => sum(rows.map(measure)) / rows.length;
  return Array.from({ length: Math.ceil(channelCount / groupSize) }, (_, group) => {
    const start = group * groupSize;
    const end = Math.min(channelCount, (group + 1) * groupSize);
    return {
      squaredAbsMax: meanOverRows((row) => computeAbsMax(row, start, end) ** 2),
      squaredNorm: meanOverRows((row) => computeSquaredNorm(row, start, end)),
    };
  });
}

/**
 * Estimates the quantization noise in a layer's output, up to a constant factor. An operand's quantization step is
 * proportional to its largest magnitude, and its rounding errors are multiplied by the other operand's values.
 */
function estimateNoise(
  { inputRows, extremeRows, weightRows, isEmbedding }: LayerSample,
  transforms: ActivationTransforms,
  { bits, groupSize }: WeightFormat,
): number {
  const channelCount = inputRows[0].length;
  const weightFactors = computeWeightFactors(transforms, channelCount, isEmbedding);
  const transformedInputs = applyActivationTransforms(inputRows, transforms);
  const transformedWeights = weightRows.map((row) => transformRow(row, weightFactors, transforms.rotationSize));
  const inputGroups = computeGroupStatistics(transformedInputs, groupSize ?? channelCount);
  const weightGroups = computeGroupStatistics(transformedWeights, groupSize ?? channelCount);

  // Without groups or per-token scaling, all the rows share the scale of the largest.
  const allInputs = [...transformedInputs, ...applyActivationTransforms(extremeRows, transforms)];
  const squaredAbsMaxByRow = allInputs.map((row) => computeAbsMax(row, 0, channelCount) ** 2);
  const perTensorSquaredAbsMax = groupSize || transforms.perToken ? undefined : Math.max(...squaredAbsMaxByRow);
  // The input has 8 bits. For each bit fewer that the weights have, their noise is 4 times as large.
  const weightNoiseFactor = 4 ** (8 - (groupSize ? bits : NOISE_ESTIMATE.perChannelWeightBits));

  const noiseByGroup = inputGroups.map((input, group) => {
    const weights = weightGroups[group];
    const inputNoise = (perTensorSquaredAbsMax ?? input.squaredAbsMax) * weights.squaredNorm;
    const weightNoise = weightNoiseFactor * weights.squaredAbsMax * input.squaredNorm;
    return inputNoise + weightNoise;
  });
  return sum(noiseByGroup);
}

/** Returns the run-time cost of the transforms, in the arbitrary cost units of `costs`. */
function computeRuntimeCost(
  { means, smoothingScales, outlierChannels, rotationSize, perToken }: ActivationTransforms,
  costs: TransformCosts,
): number {
  let cost = 0;
  if (means) cost += costs.centering;
  if (smoothingScales || outlierChannels) cost += costs.channelScaling;
  if (outlierChannels) cost += costs.outlierDecomposition;
  if (rotationSize) cost += costs.rotation + rotationSize * costs.rotationPerChannel;
  if (perToken) cost += costs.perToken;
  return cost;
}

/** The combinations of centering, smoothing and outlier decomposition that are worth trying. The first has no transform. */
export const PER_CHANNEL_TRANSFORMS: readonly TransformConfig[] = [{}, { centering: true }].flatMap((centering) => [
  centering,
  { ...centering, smoothing: true },
  { ...centering, smoothing: true, outliers: true },
]);

/** Returns the transforms that remove enough noise, on these calibration rows, to be worth their run-time cost. */
export function chooseActivationTransforms(
  matrix: LoadedMatrix,
  calibrationRows: readonly Float32Array[],
  layer: LayerProperties,
): ActivationTransforms {
  if (!calibrationRows.length) return {};
  const { isEmbedding, groupSize, costProfile = 'promoted', hessianBlockChannels = matrix.inputChannels } = layer;
  const costs = TRANSFORM_COSTS[groupSize ? 'groupWise' : costProfile];
  const sample = sampleLayer(calibrationRows, sampleWeightRows(matrix), isEmbedding);
  const pickBest = (candidates: readonly ActivationTransforms[]): ActivationTransforms => {
    const losses = candidates.map((transforms) => {
      const cost = computeRuntimeCost(transforms, costs);
      // Each unit of cost must remove a fixed fraction of the noise. So a candidate breaks even if it leaves
      // `breakEvenFraction` of the noise.
      const breakEvenFraction = (1 - costs.requiredNoiseReduction) ** cost;
      return estimateNoise(sample, transforms, layer) / breakEvenFraction;
    });
    return candidates[losses.indexOf(Math.min(...losses))] ?? {};
  };

  const perChannelCandidates = PER_CHANNEL_TRANSFORMS.map((config) =>
    createActivationTransforms(config, sample, layer),
  );
  const rotationSizes = ROTATION_SIZES.filter((size) => hessianBlockChannels % size === 0);
  // A group-wise kernel already scales each token separately.
  const perTokenChoices = groupSize ? [false] : [false, true];

  // To keep the search small, the per-channel transforms are chosen twice: alone, and followed by the strongest
  // rotation and per-token scaling. Only the second choice is then tried with each rotation size.
  const strongest = { rotationSize: rotationSizes.at(-1), perToken: perTokenChoices.at(-1) };
  const bestWithRotation = pickBest(perChannelCandidates.map((transforms) => ({ ...transforms, ...strongest })));
  const rotatedCandidates = rotationSizes.flatMap((rotationSize) =>
    perTokenChoices.map((perToken) => ({ ...bestWithRotation, rotationSize, perToken })),
  );
  return pickBest([pickBest(perChannelCandidates), ...rotatedCandidates]);
}
