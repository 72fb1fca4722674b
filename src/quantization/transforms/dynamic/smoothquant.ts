/**
 * SmoothQuant: Xiao et al., "SmoothQuant: Accurate and Efficient Post-Training Quantization for Large Language Models",
 * 2023.
 *
 * A few input channels of a transformer's MatMul are far larger than the rest, while its weights are fairly even.
 * Multiplying each input channel by a smoothing scale, and dividing its weights by the same, moves part of that
 * unevenness into the weights. This uses the migration strength α = 0.5, and measures each channel by its RMS where the
 * paper takes its maximum.
 */

import { quantile } from '../../../common/math.js';
import { computeChannelScale, EVEN_SPLIT_EXPONENT } from '../channel-scale.js';
import { SMOOTHQUANT } from './defaults.js';

/** Keeps the ratio finite for a channel that is all zeros. */
const EPSILON = 1e-20;

/**
 * Returns the factor for each input channel that makes activations and weights equally large in it. That minimizes the
 * sum of their two rounding noises. The factors are normalized to a median of 1, and then clamped.
 *
 * @param inputRms The RMS of the activations in each input channel.
 * @param weightRms The RMS of the weights on each input channel.
 * @param isGroupWise Whether the weights have group-wise scales, and not one per output channel.
 */
export function computeSmoothingScales(
  inputRms: Float32Array,
  weightRms: Float32Array,
  isGroupWise: boolean,
): Float32Array {
  const scales = inputRms.map((rms, k) =>
    computeChannelScale(rms + EPSILON, weightRms[k] + EPSILON, EVEN_SPLIT_EXPONENT),
  );
  const median = quantile([...scales], 0.5);
  const minScale = isGroupWise ? 1 / SMOOTHQUANT.maxScale : SMOOTHQUANT.minScaleForPerChannelWeights;
  return scales.map((scale) => Math.min(SMOOTHQUANT.maxScale, Math.max(minScale, scale / median)));
}
