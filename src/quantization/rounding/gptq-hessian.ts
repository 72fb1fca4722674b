import type { LinearAlgebra } from '../../backends/runtime/linear-algebra.js';
import type { Affine } from '../../ir/graph/affine.js';
import type { Hessian } from '../observers/hessians.js';
import { forwardSubstitute } from './gptq-substitution.js';

/** The mean of each [channel][tap] of a layer's patches, as the layer sees them after encoding. */
export function computePatchMeans({ sums, rows }: Hessian, taps: number, encoding?: Affine): Float64Array {
  return sums.map((sum, i) => {
    const c = Math.floor(i / taps);
    return encoding ? (sum / rows) * encoding.scale[c] + encoding.shift[c] : sum / rows;
  });
}

/** How to round one block of inputs: in which order, and how much of each earlier error each weight makes up for. */
export interface GptqFactors {
  order: Int32Array;
  /** Row i holds the shares of the errors 0..i-1. */
  errorFeedback: Float32Array;
}

const DAMPING = 0.01;

/**
 * Factors the block's covariance so that rounding in `order` leaves the least error in the layer's output: the
 * method of GPTQ, in the form that needs one Cholesky factor and no inverse.
 */
export async function computeGptqFactors(
  algebra: LinearAlgebra,
  hessian: Hessian,
  block: number,
  taps: number,
  encoding?: Affine,
): Promise<GptqFactors> {
  const { sums, products, rows, blockChannels } = hessian;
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

  // H = Lᵀ L with L lower triangular, found from the last row up. So step s finds row size - 1 - s.
  const shares = new Float32Array(size * size);
  const factor = new Float32Array(size * size);
  await forwardSubstitute(algebra, {
    rows: size,
    columns: size,
    coefficient: (step, earlier) => factor[earlier * size + size - 1 - step],
    finalizeRow(step, values, at) {
      const i = size - 1 - step;
      const pivot = Math.sqrt(Math.max(variances[order[i]] + floor - values[at + i], floor));
      for (let j = 0; j < i; j++) {
        values[at + j] = (trust * covariance(order[i], order[j]) - values[at + j]) / pivot;
        shares[i * size + j] = values[at + j] / pivot;
      }
      values.fill(0, at + i, at + size);
      factor.set(values.subarray(at, at + i), at);
    },
  });
  // Rounding noise in a nearly constant input can break the factoring. Plain rounding is the safe answer.
  for (let at = 0; at < shares.length; at++)
    if (!(Math.abs(shares[at]) < 1e3)) return { order, errorFeedback: shares.fill(0) };
  return { order, errorFeedback: shares };
}
