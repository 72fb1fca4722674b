/**
 * Activation transforms for MatMuls whose input is quantized at run time: centering, SmoothQuant, outlier
 * decomposition, Hadamard rotation and per-token scaling.
 *
 * The runtime takes the input's scale from the largest value of a tensor or a group, so one outlier costs all the other
 * values their resolution. These transforms prevent that. This file defines them, and applies them to *rows*: input
 * vectors, one per token.
 */

import { applyHadamardRotation } from './hadamard-rotation.js';

/**
 * The transforms of one layer's input, in the order of application. Each is undone in the weights, in the bias or after
 * the layer.
 */
export interface ActivationTransforms {
  /** The mean that is subtracted from each channel. */
  means?: Float32Array;
  /** The SmoothQuant factor by which each channel is multiplied. */
  smoothingScales?: Float32Array;
  /** The channels that bypass the quantized MatMul through a small float one, as in LLM.int8(). */
  outlierChannels?: number[];
  /** The number of consecutive channels that each block of a QuaRot-style Hadamard rotation mixes. */
  rotationSize?: number;
  /** Whether each token is divided by its own largest magnitude. */
  perToken?: boolean;
}

/** The bit width and the granularity of a quantized weight matrix. */
export interface WeightFormat {
  bits: 4 | 8;
  /**
   * The number of consecutive input channels that share a weight scale. If it is absent, the weights have one scale per
   * output channel, and the layer uses dynamic int8 quantization.
   */
  groupSize?: number;
}

/** The facts about a model or a layer that limit the choice of transforms. */
export interface TransformConstraints {
  /**
   * Whether a token of all zeros, as padding may be, must stay exactly zero. That rules out centering (subtracting
   * `means`), which would give such a token a small rounding error that an RMSNorm then amplifies.
   */
  preservesZeroTokens?: boolean;
  /**
   * How a dynamically quantized layer runs, which sets the transforms' run-time costs. `decode` is one token at a time,
   * in a model of such layers. `promoted`, the default, is any other, such as an 8-bit layer among 4-bit ones.
   */
  costProfile?: 'decode' | 'promoted';
}

/**
 * Returns a copy of a row with `means` subtracted, each channel multiplied by its factor, and then the rotation
 * applied.
 */
export function transformRow(
  row: Float32Array,
  factors: Float32Array,
  rotationSize?: number,
  means?: Float32Array,
): Float32Array {
  const result = new Float32Array(row.length);
  for (let k = 0; k < row.length; k++) result[k] = (means ? row[k] - means[k] : row[k]) * factors[k];
  return rotationSize ? applyHadamardRotation(result, rotationSize) : result;
}

/** Returns the rows as the quantized MatMul receives them, except that per-token scaling is not applied. */
export function applyActivationTransforms(
  rows: readonly Float32Array[],
  transforms: ActivationTransforms,
): Float32Array[] {
  const factors = computeInputFactors(transforms, rows[0]?.length ?? 0);
  return rows.map((row) => transformRow(row, factors, transforms.rotationSize, transforms.means));
}

/**
 * Returns the factor for each channel of the quantized MatMul's input: its smoothing scale, or 0 for an outlier
 * channel.
 */
export function computeInputFactors(
  { smoothingScales, outlierChannels = [] }: ActivationTransforms,
  inputChannels: number,
): Float32Array {
  const factors = smoothingScales?.slice() ?? new Float32Array(inputChannels).fill(1);
  for (const k of outlierChannels) factors[k] = 0;
  return factors;
}

/**
 * Returns the factor for the weights on each input channel: the inverse of its smoothing scale, or 0 for an outlier
 * channel. A matrix that is also an embedding table keeps its outlier channels, because lookups read them.
 */
export function computeWeightFactors(
  { smoothingScales, outlierChannels = [] }: ActivationTransforms,
  inputChannels: number,
  isEmbedding: boolean,
): Float32Array {
  const factors = smoothingScales?.map((scale) => 1 / scale) ?? new Float32Array(inputChannels).fill(1);
  if (!isEmbedding) for (const k of outlierChannels) factors[k] = 0;
  return factors;
}
