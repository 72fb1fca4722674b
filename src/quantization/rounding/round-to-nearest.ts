import { MAX_WEIGHT_PAIR_SUM } from '../../backends/targets/targets.js';
import { getMaxMagnitude, getMaxPositiveValue, type WeightLimit } from './limits.js';
import { computeWeightScales, type WeightShape } from './scales.js';

/** The nearest code within a limit, beside a partner that has this code. A partner that is not rounded yet reads as 0. */
export function roundWithinLimit(wanted: number, largest: number, partner: number): number {
  // Truncating a positive number is several times as fast as Math.floor.
  const nearest = ((wanted + 256.5) | 0) - 256;
  // Nearly always so. A test of the partner's sign would be mispredicted for every other weight.
  if (Math.abs(wanted) < largest && (nearest + partner + MAX_WEIGHT_PAIR_SUM) >>> 0 <= 2 * MAX_WEIGHT_PAIR_SUM)
    return nearest;
  const least = Math.max(-largest, -MAX_WEIGHT_PAIR_SUM - partner);
  const most = Math.min(largest, MAX_WEIGHT_PAIR_SUM - partner);
  if (wanted <= least) return least;
  return wanted >= most ? most : nearest;
}

/** For each weight of an output's row, the distance to the one that it is summed with, or 0 where that does not matter. */
export function computePartnerOffsets({ groupInputs, taps }: WeightShape, limit: WeightLimit): Int32Array {
  const offsets = new Int32Array(groupInputs * taps);
  return limit === 'pair-sum' ? offsets.map((_, i) => (Math.floor(i / taps) % 2 ? -taps : taps)) : offsets;
}

/** Weights, and the grids that they are to be rounded to. */
export interface RoundingProblem {
  weights: Float32Array;
  /** One for each output, or one for all. With `block`, one for each block of each output. */
  scales: Float32Array;
  /** How many neighbouring inputs share a scale. An output's last block may be shorter. */
  groupSize?: number;
  shape: WeightShape;
  limit: WeightLimit;
}

export function getWeightScale(
  { scales, groupSize: block, shape }: RoundingProblem,
  output: number,
  input = 0,
): number {
  if (block) return scales[output * Math.ceil(shape.groupInputs / block) + Math.floor(input / block)];
  return scales[scales.length > 1 ? output : 0];
}

export function roundToNearest(rounder: RoundingProblem): Int8Array {
  const { weights, shape, limit } = rounder;
  const codes = new Int8Array(weights.length);
  const partners = computePartnerOffsets(shape, limit);
  const [largest, highest] = [getMaxMagnitude(limit), getMaxPositiveValue(limit)];
  const block = rounder.groupSize ?? partners.length;
  for (let o = 0, at = 0; o < shape.outputs; o++) {
    for (let first = 0; first < partners.length; first += block) {
      const density = 1 / getWeightScale(rounder, o, first);
      for (let i = first, end = Math.min(first + block, partners.length); i < end; i++, at++)
        codes[at] = Math.min(highest, roundWithinLimit(weights[at] * density, largest, codes[at + partners[i]]));
    }
  }
  return codes;
}

/** A constant that no integer kernel reads, with a scale for each row of this width. */
export function roundRows(weights: Float32Array, width: number): { quantized: Int8Array; scales: Float32Array } {
  const shape = { outputs: weights.length / width, groupInputs: width, taps: 1 };
  const scales = computeWeightScales(weights, shape, { limit: 'none', perTensor: false, biasOverInputScale: () => 0 });
  return { quantized: roundToNearest({ weights, scales, shape, limit: 'none' }), scales };
}
