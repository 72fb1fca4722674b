/** Statistics of *rows*: the input vectors of a MatMul, one per token, or the weights of its output channels. */

import { quantile } from '../../../common/math.js';
import { MASSIVE_ACTIVATIONS } from './defaults.js';

/** Returns the sum of the squares of a row's values, from index `start` up to `end`. */
export function computeSquaredNorm(row: Float32Array, start = 0, end = row.length): number {
  let total = 0;
  for (let k = start; k < end; k++) total += row[k] * row[k];
  return total;
}

/**
 * Returns the rows, each scaled down if its norm exceeds a fixed multiple of the median norm. Such *massive
 * activations*, as on a decoder's first token, would otherwise dominate every statistic.
 */
export function capMassiveActivations(rows: readonly Float32Array[]): Float32Array[] {
  const norms = rows.map((row) => Math.sqrt(computeSquaredNorm(row)));
  const maxNorm = MASSIVE_ACTIVATIONS.maxNormFactor * quantile(norms, 0.5);
  return rows.map((row, i) => (norms[i] > maxNorm ? row.map((x) => (x * maxNorm) / norms[i]) : row));
}

/** Returns the mean of each channel over the rows. */
export function computeChannelMeans(rows: readonly Float32Array[]): Float32Array {
  const means = new Float32Array(rows[0].length);
  for (const row of rows) for (let k = 0; k < row.length; k++) means[k] += row[k] / rows.length;
  return means;
}

/** Returns the root mean square (RMS) of each channel over the rows, after subtracting `means` if it is passed. */
export function computeChannelRms(rows: readonly Float32Array[], means?: Float32Array): Float32Array {
  const squares = new Float32Array(rows[0].length);
  for (const row of rows) for (let k = 0; k < row.length; k++) squares[k] += (row[k] - (means ? means[k] : 0)) ** 2;
  return squares.map((total) => Math.sqrt(total / rows.length));
}
