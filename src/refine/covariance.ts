import type { Moments } from '../calibrate/moments.js';
import type { Affine } from '../graph/affine.js';
import { dotProduct } from '../support/math.js';

/** The mean of each [channel][tap] of a layer's patches, as the layer sees them after encoding. */
export function patchMeans({ sums, rows }: Moments, taps: number, encoding?: Affine): Float64Array {
  return sums.map((sum, i) => {
    const c = Math.floor(i / taps);
    return encoding ? (sum / rows) * encoding.scale[c] + encoding.shift[c] : sum / rows;
  });
}

/** How to round one block of inputs: in which order, and how much of each earlier error each weight makes up for. */
export interface Compensation {
  order: Int32Array;
  /** Row i holds the shares of the errors 0..i-1. */
  shares: Float64Array;
}

const DAMPING = 0.01;

/**
 * Factors the block's covariance so that rounding in `order` leaves the least error in the layer's output: the
 * method of GPTQ, in the form that needs one Cholesky factor and no inverse.
 */
export function compensationFor(moments: Moments, block: number, taps: number, encoding?: Affine): Compensation {
  const { sums, products, rows, blockChannels } = moments;
  const size = blockChannels * taps;
  const first = block * size;
  const means = sums.subarray(first, first + size).map((sum) => sum / rows);
  const gains = means.map((_, i) => encoding?.scale[Math.floor((first + i) / taps)] ?? 1);
  const covariance = (i: number, j: number): number =>
    (products[(first + i) * size + j] / rows - means[i] * means[j]) * gains[i] * gains[j];
  const variances = means.map((_, i) => Math.max(0, covariance(i, i)));
  const order = Int32Array.from(variances.keys()).sort((a, b) => variances[b] - variances[a] || a - b);
  const floor = (DAMPING * variances.reduce((a, b) => a + b)) / size + 1e-30;
  // With few patches the correlations are mostly chance, and are trusted that much less.
  const trust = rows / (rows + size);

  // H = Lᵀ L with L lower triangular, found from the last row up. `columns` holds L transposed.
  const columns = new Float64Array(size * size);
  const shares = new Float64Array(size * size);
  for (let i = size - 1; i >= 0; i--) {
    let pivot = 0;
    for (let j = i; j >= 0; j--) {
      const entry = j === i ? variances[order[i]] + floor : trust * covariance(order[i], order[j]);
      const sum = entry - dotProduct(columns, i * size + i + 1, columns, j * size + i + 1, size - i - 1);
      if (j === i) pivot = Math.sqrt(Math.max(sum, floor));
      columns[j * size + i] = j === i ? pivot : sum / pivot;
      shares[i * size + j] = columns[j * size + i] / pivot;
    }
    // Rounding noise in a nearly constant input can break the factoring. Plain rounding is the safe answer.
    if (!shares.subarray(i * size, i * size + i).every((share) => Math.abs(share) < 1e3))
      return { order, shares: shares.fill(0) };
  }
  return { order, shares };
}
