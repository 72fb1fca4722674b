import { PAIR_LIMIT } from '../targets/targets.js';
import type { WeightLimit } from './limits.js';
import { largestCode } from './limits.js';

/** A weight as [outputs][groupInputs][taps]. */
export interface WeightShape {
  outputs: number;
  groupInputs: number;
  taps: number;
}

/** Leaves half of an int32 for the products that are added to the bias. */
const BIAS_LIMIT = 2 ** 30;
const SMALLEST_SCALE = 1e-18;

/** The finest scales at which neither the weights nor the int32 bias overflow. */
export function weightScales(
  weights: Float32Array,
  { outputs, groupInputs, taps }: WeightShape,
  {
    limit,
    perTensor,
    biasInSteps,
  }: { limit: WeightLimit; perTensor: boolean; biasInSteps: (output: number) => number },
): Float32Array {
  const row = groupInputs * taps;
  const scales = new Float32Array(outputs).map((_, o) => {
    let single = 0;
    let pair = 0;
    for (let at = o * row; at < (o + 1) * row; at++) single = Math.max(single, Math.abs(weights[at]));
    for (let first = o * row; limit === 'pairs' && first < (o + 1) * row; first += 2 * taps) {
      for (let at = first; at < first + taps; at++) pair = Math.max(pair, Math.abs(weights[at] + weights[at + taps]));
    }
    return Math.max(single / largestCode(limit), pair / PAIR_LIMIT, biasInSteps(o) / BIAS_LIMIT, SMALLEST_SCALE);
  });
  return perTensor ? Float32Array.of(scales.reduce((a, b) => Math.max(a, b))) : scales;
}
