/**
 * Scales for group-wise weight quantization, in which each run of `groupSize` consecutive inputs of an output channel
 * has its own symmetric scale. For 8 bits it comes from the group's largest magnitude. For 4 bits it is searched, to
 * minimize the weighted squared error.
 */

import { INT4_SCALE_SEARCH } from './defaults.js';
import { INT4_MAX, INT4_MIN, INT8_MAX } from './limits.js';
import { roundWithinLimit } from './round-to-nearest.js';
import { computeAbsMax, type WeightShape } from './scales.js';

/**
 * Searches for the int4 scale with the least Σ importance · (weight - dequantized weight)². Only a few roundings are
 * tried: each maps the weight of largest magnitude to one of `largestWeightLevels`, which lie near the ends of the int4
 * range, and then fits its scale by least squares. The scale may be negative.
 */
function searchInt4Scale(weights: Float32Array, importance: Float32Array): number {
  let largestWeight = 0;
  for (let i = 0; i < weights.length; i++)
    if (Math.abs(weights[i]) > Math.abs(largestWeight)) largestWeight = weights[i];
  if (largestWeight === 0) return 0;

  let bestScale = 0;
  let bestErrorReduction = 0;
  for (const largestWeightLevel of INT4_SCALE_SEARCH.largestWeightLevels) {
    const inverseScale = largestWeightLevel / largestWeight;
    let sumOfProducts = 0;
    let sumOfSquares = 0;
    for (let i = 0; i < weights.length; i++) {
      // Round and clamp to -8..7. The last argument turns off a limit that only int8 kernels need.
      const quantized = Math.min(INT4_MAX, roundWithinLimit(weights[i] * inverseScale, -INT4_MIN, 0));
      sumOfProducts += importance[i] * quantized * weights[i];
      sumOfSquares += importance[i] * quantized * quantized;
    }
    // For these integers, the least-squares scale is sumOfProducts / sumOfSquares. Compared with a scale of zero, it
    // lowers the squared error by sumOfProducts² / sumOfSquares.
    if (sumOfProducts * sumOfProducts > bestErrorReduction * sumOfSquares) {
      bestScale = sumOfProducts / sumOfSquares;
      bestErrorReduction = (sumOfProducts * sumOfProducts) / sumOfSquares;
    }
  }
  return bestScale;
}

/**
 * Returns the scales of an [outputs][inputs] matrix, as [outputs][groups]. An output's last group may be shorter.
 *
 * @param importance The weight of each input channel's error in the 4-bit search.
 */
export function computeGroupScales(
  weights: Float32Array,
  { outputChannels, inputChannelsPerGroup: inputChannels }: WeightShape,
  { bits, groupSize }: { bits: 4 | 8; groupSize: number },
  importance: Float32Array,
): Float32Array {
  // The group in `inputChannelsPerGroup` is that of a grouped Conv. A matrix has only one such group, with all its
  // input channels.
  const groupsPerOutput = Math.ceil(inputChannels / groupSize);
  const importanceByGroup = Array.from({ length: groupsPerOutput }, (_, group) =>
    importance.subarray(group * groupSize, (group + 1) * groupSize),
  );
  return new Float32Array(outputChannels * groupsPerOutput).map((_, index) => {
    const output = Math.floor(index / groupsPerOutput);
    const group = index % groupsPerOutput;
    const start = output * inputChannels + group * groupSize;
    const end = start + importanceByGroup[group].length;
    return bits === 8
      ? computeAbsMax(weights, start, end) / INT8_MAX
      : searchInt4Scale(weights.subarray(start, end), importanceByGroup[group]);
  });
}
