/**
 * Round-to-nearest (RTN) weight quantization, with per-tensor, per-channel or group-wise symmetric scales.
 *
 * On x64 CPUs without VNNI, the kernel adds the products of input channels 2k and 2k + 1 in a saturating int16. Those
 * two weights are each other's *partner*, and under the `pair-sum` limit their sum must stay within
 * ±`MAX_ADJACENT_WEIGHT_SUM`.
 */

import { MAX_ADJACENT_WEIGHT_SUM } from '../../backends/targets/targets.js';
import { getMaxMagnitude, getMaxPositiveValue, type WeightLimit } from './limits.js';
import { computeWeightScales, type WeightShape } from './scales.js';

/** Float weights, with the scales and the limit under which they are to be rounded. */
export interface RoundingProblem {
  weights: Float32Array;
  /** One scale per output channel, or a single one for the tensor. With `groupSize`, they are [outputs][groups]. */
  scales: Float32Array;
  /** The group size: the number of consecutive inputs that share a scale. An output's last group may be shorter. */
  groupSize?: number;
  shape: WeightShape;
  /** The set of values that the quantized weights may take, such as all of int8 or of int4. */
  limit: WeightLimit;
}

/**
 * Returns the integer nearest to `value` that lies within ±`maxMagnitude`, and whose sum with `partner` lies within
 * ±`MAX_ADJACENT_WEIGHT_SUM`.
 *
 * @param partner The partner's quantized value. Pass 0 if there is no partner, or if it is not rounded yet.
 */
export function roundWithinLimit(value: number, maxMagnitude: number, partner: number): number {
  // Adding 256 makes every value in range positive, and truncating a positive number is several times as fast as
  // Math.floor.
  const nearest = ((value + 256.5) | 0) - 256;
  // This unsigned comparison tests both bounds of the sum at once. A branch on the partner's sign would often be
  // mispredicted.
  const isSumInRange = (nearest + partner + MAX_ADJACENT_WEIGHT_SUM) >>> 0 <= 2 * MAX_ADJACENT_WEIGHT_SUM;
  if (Math.abs(value) < maxMagnitude && isSumInRange) return nearest;
  const min = Math.max(-maxMagnitude, -MAX_ADJACENT_WEIGHT_SUM - partner);
  const max = Math.min(maxMagnitude, MAX_ADJACENT_WEIGHT_SUM - partner);
  if (value <= min) return min;
  return value >= max ? max : nearest;
}

/**
 * Returns the index distance from each weight of one output channel to its partner. Without the `pair-sum` limit all
 * distances are 0. Each weight is then its own partner, and since it is not rounded yet, the partner's value is 0 and
 * restricts nothing.
 */
export function computePartnerOffsets(
  { inputChannelsPerGroup, kernelPositions }: WeightShape,
  limit: WeightLimit,
): Int32Array {
  const offsets = new Int32Array(inputChannelsPerGroup * kernelPositions);
  if (limit !== 'pair-sum') return offsets;
  return offsets.map((_, i) => {
    const isOddChannel = Math.floor(i / kernelPositions) % 2 === 1;
    return isOddChannel ? -kernelPositions : kernelPositions;
  });
}

/** Returns the scale of one weight. `input` matters only for group-wise scales. */
export function getWeightScale({ scales, groupSize, shape }: RoundingProblem, output: number, input = 0): number {
  if (groupSize) {
    const groupsPerOutput = Math.ceil(shape.inputChannelsPerGroup / groupSize);
    return scales[output * groupsPerOutput + Math.floor(input / groupSize)];
  }
  return scales[scales.length > 1 ? output : 0];
}

/**
 * Rounds each weight to the nearest allowed integer. Returns the quantized weights, in the layout of the float ones.
 */
export function roundToNearest(problem: RoundingProblem): Int8Array {
  const { weights, shape, limit } = problem;
  const quantized = new Int8Array(weights.length);
  const partnerOffsets = computePartnerOffsets(shape, limit);
  // The two bounds differ for int4, which runs from -8 to 7.
  const maxMagnitude = getMaxMagnitude(limit);
  const maxPositive = getMaxPositiveValue(limit);
  const weightsPerOutput = partnerOffsets.length;
  const groupSize = problem.groupSize ?? weightsPerOutput;
  for (let output = 0, index = 0; output < shape.outputChannels; output++) {
    for (let groupStart = 0; groupStart < weightsPerOutput; groupStart += groupSize) {
      const inverseScale = 1 / getWeightScale(problem, output, groupStart);
      const groupEnd = Math.min(groupStart + groupSize, weightsPerOutput);
      for (let i = groupStart; i < groupEnd; i++, index++) {
        const partner = quantized[index + partnerOffsets[i]];
        quantized[index] = Math.min(
          maxPositive,
          roundWithinLimit(weights[index] * inverseScale, maxMagnitude, partner),
        );
      }
    }
  }
  return quantized;
}

/**
 * Quantizes a constant that no integer kernel reads, such as an embedding table, to int8 with a scale for each row of
 * `rowLength` values.
 */
export function roundRows(weights: Float32Array, rowLength: number): { quantized: Int8Array; scales: Float32Array } {
  const shape = { outputChannels: weights.length / rowLength, inputChannelsPerGroup: rowLength, kernelPositions: 1 };
  // There is no bias that must fit int32, so the bias puts no lower bound on the scales.
  const scales = computeWeightScales(weights, shape, {
    limit: 'none',
    perTensor: false,
    getBiasOverInputScale: () => 0,
  });
  return { quantized: roundToNearest({ weights, scales, shape, limit: 'none' }), scales };
}
