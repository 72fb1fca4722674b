import { PAIR_LIMIT } from '../targets/targets.js';
import type { WeightLimit } from './limits.js';
import { largestCode } from './limits.js';
import type { WeightShape } from './scales.js';
import { weightScales } from './scales.js';

/** Rounds one weight at a time, within what its limit and its partner's code leave. */
export class Rounder {
  readonly codes: Int8Array;
  readonly #most: number;

  constructor(
    readonly weights: Float32Array,
    readonly scales: Float32Array,
    readonly shape: WeightShape,
    private readonly limit: WeightLimit,
  ) {
    this.codes = new Int8Array(weights.length);
    this.#most = largestCode(limit);
  }

  scale(output: number): number {
    return this.scales[this.scales.length > 1 ? output : 0];
  }

  /** The distance from a weight in an output's row to the one that it is summed with. */
  partnerOffset(inRow: number): number {
    const { taps } = this.shape;
    return Math.floor(inRow / taps) % 2 ? -taps : taps;
  }

  set(at: number, partnerOffset: number, wanted: number): number {
    // A partner that is not rounded yet reads as 0, and gives way in its turn.
    const partner = this.limit === 'pairs' ? this.codes[at + partnerOffset] : 0;
    const least = Math.max(-this.#most, -PAIR_LIMIT - partner);
    const most = Math.min(this.#most, PAIR_LIMIT - partner);
    this.codes[at] = Math.max(least, Math.min(most, Math.floor(wanted + 0.5)));
    return this.codes[at];
  }
}

export function roundToNearest(rounder: Rounder): void {
  const { weights, shape } = rounder;
  const row = shape.groupInputs * shape.taps;
  const partners = new Int32Array(row).map((_, i) => rounder.partnerOffset(i));
  for (let o = 0; o < shape.outputs; o++) {
    const density = 1 / rounder.scale(o);
    for (let i = 0; i < row; i++) rounder.set(o * row + i, partners[i], weights[o * row + i] * density);
  }
}

/** A constant that no integer kernel reads, with a scale for each row of this width. */
export function roundRows(weights: Float32Array, width: number): { codes: Int8Array; scales: Float32Array } {
  const shape = { outputs: weights.length / width, groupInputs: width, taps: 1 };
  const scales = weightScales(weights, shape, { limit: 'none', perTensor: false, biasInSteps: () => 0 });
  const rounder = new Rounder(weights, scales, shape, 'none');
  roundToNearest(rounder);
  return { codes: rounder.codes, scales };
}
