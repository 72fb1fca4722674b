import { PAIR_LIMIT } from '../targets/targets.js';
import type { WeightLimit } from './limits.js';
import { largestCode } from './limits.js';
import type { WeightShape } from './scales.js';
import { weightScales } from './scales.js';

/** The nearest code within a limit, beside a partner that has this code. A partner that is not rounded yet reads as 0. */
export function codeFor(wanted: number, largest: number, partner: number): number {
  const least = partner < largest - PAIR_LIMIT ? -PAIR_LIMIT - partner : -largest;
  const most = partner > PAIR_LIMIT - largest ? PAIR_LIMIT - partner : largest;
  if (wanted <= least) return least;
  // Truncating a positive number is several times as fast as Math.floor.
  return wanted >= most ? most : ((wanted + 256.5) | 0) - 256;
}

/** For each weight of an output's row, the distance to the one that it is summed with, or 0 where that does not matter. */
export function partnerOffsets({ groupInputs, taps }: WeightShape, limit: WeightLimit): Int32Array {
  const offsets = new Int32Array(groupInputs * taps);
  return limit === 'pairs' ? offsets.map((_, i) => (Math.floor(i / taps) % 2 ? -taps : taps)) : offsets;
}

/** Weights, and the grids that they are to be rounded to. */
export interface Rounder {
  weights: Float32Array;
  /** One for each output, or one for all. */
  scales: Float32Array;
  shape: WeightShape;
  limit: WeightLimit;
}

export const scaleOf = ({ scales }: Pick<Rounder, 'scales'>, output: number): number =>
  scales[scales.length > 1 ? output : 0];

export function roundToNearest(rounder: Rounder): Int8Array {
  const { weights, shape, limit } = rounder;
  const codes = new Int8Array(weights.length);
  const partners = partnerOffsets(shape, limit);
  const largest = largestCode(limit);
  for (let o = 0, at = 0; o < shape.outputs; o++) {
    const density = 1 / scaleOf(rounder, o);
    for (let i = 0; i < partners.length; i++, at++)
      codes[at] = codeFor(weights[at] * density, largest, codes[at + partners[i]]);
  }
  return codes;
}

/** A constant that no integer kernel reads, with a scale for each row of this width. */
export function roundRows(weights: Float32Array, width: number): { codes: Int8Array; scales: Float32Array } {
  const shape = { outputs: weights.length / width, groupInputs: width, taps: 1 };
  const scales = weightScales(weights, shape, { limit: 'none', perTensor: false, biasInSteps: () => 0 });
  return { codes: roundToNearest({ weights, scales, shape, limit: 'none' }), scales };
}
