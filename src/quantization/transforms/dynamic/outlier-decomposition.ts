/**
 * Outlier decomposition, after Dettmers et al., "LLM.int8(): 8-bit Matrix Multiplication for Transformers at Scale",
 * 2022.
 *
 * A few very large input channels would set the quantization scale for all the others. So they are zeroed in the
 * quantized MatMul and go through a small float MatMul, whose result is added. The paper finds those channels at run
 * time, by a fixed threshold. Here they are chosen once, from the calibration data.
 */

import { quantile } from '../../../common/math.js';
import { OUTLIER_DECOMPOSITION } from './defaults.js';

/**
 * Returns the indices of the input channels to compute in float, in ascending order. These are the channels whose RMS
 * exceeds `thresholdFactor` times the median channel's, up to `maxFraction` of all channels, with the largest
 * preferred.
 *
 * @param inputRms The RMS of the activations in each input channel.
 * @param smoothingScales The SmoothQuant factors by which the channels are multiplied, if any. A channel counts as an
 *   outlier only if it is still large after smoothing.
 */
export function findOutlierChannels(inputRms: Float32Array, smoothingScales?: Float32Array): number[] {
  const smoothedRms = [...inputRms].map((rms, k) => rms * (smoothingScales?.[k] ?? 1));
  const threshold = OUTLIER_DECOMPOSITION.thresholdFactor * quantile(smoothedRms, 0.5);
  const outliers = [...smoothedRms.keys()].filter((k) => smoothedRms[k] > threshold);
  const largestFirst = outliers.sort((a, b) => smoothedRms[b] - smoothedRms[a]);
  const maxCount = Math.ceil(OUTLIER_DECOMPOSITION.maxFraction * inputRms.length);
  return largestFirst.slice(0, maxCount).sort((a, b) => a - b);
}
