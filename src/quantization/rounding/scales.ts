import { MAX_WEIGHT_PAIR_SUM } from '../../backends/targets/targets.js';
import { getMaxMagnitude, type WeightLimit } from './limits.js';

/** A weight as [outputs][groupInputs][taps]. */
export interface WeightShape {
  outputs: number;
  groupInputs: number;
  taps: number;
}

/** Leaves half of an int32 for the products that are added to the bias. */
const BIAS_LIMIT = 2 ** 30;
const SMALLEST_SCALE = 1e-18;

/** NaN if any value is. Plain comparisons are several times as fast as Math.max. */
export function computeAbsMax(values: Float32Array, from: number, to: number): number {
  let peak = 0;
  let total = 0;
  for (let at = from; at < to; at++) {
    const size = Math.abs(values[at]);
    total += size;
    if (size > peak) peak = size;
  }
  return Number.isNaN(total) ? total : peak;
}

function pairPeakOf(weights: Float32Array, from: number, to: number, taps: number): number {
  let peak = 0;
  for (let tap = from; tap < from + taps; tap++) {
    for (let at = tap; at < to; at += 2 * taps) {
      const size = Math.abs(weights[at] + weights[at + taps]);
      if (size > peak) peak = size;
    }
  }
  return peak;
}

/** The finest scales at which neither the weights nor the int32 bias overflow. */
export function computeWeightScales(
  weights: Float32Array,
  { outputs, groupInputs, taps }: WeightShape,
  {
    limit,
    perTensor,
    biasOverInputScale: biasInSteps,
  }: { limit: WeightLimit; perTensor: boolean; biasOverInputScale: (output: number) => number },
): Float32Array {
  const row = groupInputs * taps;
  const scales = new Float32Array(outputs).map((_, o) => {
    const single = computeAbsMax(weights, o * row, (o + 1) * row);
    const pair = limit === 'pair-sum' ? pairPeakOf(weights, o * row, (o + 1) * row, taps) : 0;
    return Math.max(
      single / getMaxMagnitude(limit),
      pair / MAX_WEIGHT_PAIR_SUM,
      biasInSteps(o) / BIAS_LIMIT,
      SMALLEST_SCALE,
    );
  });
  return perTensor ? Float32Array.of(scales.reduce((a, b) => Math.max(a, b))) : scales;
}
