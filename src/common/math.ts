/** Small numerical functions that the whole code base shares. */

/** Adds the values from first to last. */
export const sum = (values: readonly number[]): number => values.reduce((a, b) => a + b, 0);

/** The magnitude to which decibels are clamped, so that a result is always finite and fits in JSON. */
const MAX_DECIBELS = 99;

/** Returns the ratio of two energies in dB, within ±99. Zero noise gives +99, and a ratio that is NaN gives -99. */
export function decibels(signal: number, noise: number): number {
  const ratio = noise === 0 ? MAX_DECIBELS : 10 * Math.log10(signal / noise);
  return Number.isNaN(ratio) ? -MAX_DECIBELS : Math.max(-MAX_DECIBELS, Math.min(MAX_DECIBELS, ratio));
}

/** Returns the quantile at `fraction`, from 0 to 1, with linear interpolation as in NumPy. */
export function quantile(values: readonly number[], fraction: number): number {
  const sorted = values.toSorted((a, b) => a - b);
  const rank = fraction * (sorted.length - 1);
  const below = sorted[Math.floor(rank)];
  const above = sorted[Math.ceil(rank)];
  return below + (rank % 1) * (above - below);
}

/** Rounds `count` up to a multiple of `multiple`. */
export function roundUp(count: number, multiple: number): number {
  return Math.ceil(count / multiple) * multiple;
}

/**
 * Returns the dot product of `length` values of each array, starting at the offsets.
 * It keeps four independent partial sums, which is over twice as fast as one.
 */
export function dotProduct(a: Float64Array, aOffset: number, b: Float64Array, bOffset: number, length: number): number {
  let sum0 = 0;
  let sum1 = 0;
  let sum2 = 0;
  let sum3 = 0;
  let i = 0;
  for (; i + 3 < length; i += 4) {
    sum0 += a[aOffset + i] * b[bOffset + i];
    sum1 += a[aOffset + i + 1] * b[bOffset + i + 1];
    sum2 += a[aOffset + i + 2] * b[bOffset + i + 2];
    sum3 += a[aOffset + i + 3] * b[bOffset + i + 3];
  }
  for (; i < length; i++) sum0 += a[aOffset + i] * b[bOffset + i];
  return sum0 + sum1 + sum2 + sum3;
}

/** Whether no value is NaN or infinite. On large arrays, this loop is several times as fast as `every`. */
export function allFinite(values: ArrayLike<number>): boolean {
  for (let i = 0; i < values.length; i++) if (!Number.isFinite(values[i])) return false;
  return true;
}

/** Returns the mean and the population variance. */
export function meanAndVariance(values: Float32Array): { mean: number; variance: number } {
  const mean = values.reduce((total, x) => total + x, 0) / values.length;
  return { mean, variance: values.reduce((total, x) => total + (x - mean) ** 2, 0) / values.length };
}

/**
 * Draws items in proportion to their importances, at even intervals of the cumulative importance (systematic sampling).
 * Nothing is drawn if the importances are all zero, or not finite.
 *
 * @param offset Where in its interval each draw falls, from 0 to 1.
 * @returns The index of each drawn item, and the number of items that it stands for.
 */
export function sampleByImportance(
  importances: readonly number[],
  drawCount: number,
  offset = 0.5,
): { index: number; count: number }[] {
  const interval = sum(importances) / drawCount;
  let position = offset;
  return importances.flatMap((importance, index) => {
    const start = position;
    position += importance / interval;
    const draws = Math.floor(position) - Math.floor(start);
    return draws > 0 ? [{ index, count: (draws * interval) / importance }] : [];
  });
}

/** The multiplier and increment of the linear congruential generator from Numerical Recipes. */
const LCG_MULTIPLIER = 1664525;
const LCG_INCREMENT = 1013904223;

/** Returns `count` pseudo-random values that are uniform within ± `amplitude`. The same seed gives the same values. */
export function createUniformNoise(count: number, seed: number, amplitude: number): Float32Array {
  const values = new Float32Array(count);
  let state = seed;
  for (let i = 0; i < count; i++) {
    state = (Math.imul(state, LCG_MULTIPLIER) + LCG_INCREMENT) | 0;
    values[i] = (amplitude * state) / 2 ** 31;
  }
  return values;
}

/** The standard normal quantile for a two-sided 95% confidence interval. */
export const Z_95 = 1.96;
