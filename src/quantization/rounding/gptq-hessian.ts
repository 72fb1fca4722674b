/**
 * Derives GPTQ's rounding order and error-feedback coefficients from a layer's Hessian, the second moments of its
 * inputs.
 *
 * The GPTQ paper takes the Cholesky factor of the inverse Hessian. This uses an equivalent form that factors the
 * Hessian itself, and needs no inverse. A *patch* is the vector of inputs behind one output value: every input channel
 * at every kernel position. The Hessian holds Σx (`sums`) and Σx·xᵀ (`products`) over the patches x. Only the
 * latter's diagonal blocks are kept: inputs in different *blocks* of consecutive channels are treated as uncorrelated.
 */

import type { LinearAlgebra } from '../../backends/runtime/linear-algebra.js';
import type { Affine } from '../../ir/graph/affine.js';
import type { Hessian } from '../observers/hessians.js';
import { GPTQ } from './defaults.js';
import { forwardSubstitute } from './gptq-substitution.js';

/** Keeps the damping positive for a block whose inputs are all constant. */
const MIN_DAMPING = 1e-30;

/** The plan for rounding the weights on one block of inputs. */
export interface GptqFactors {
  /** The inputs in the order of rounding: by descending variance, like GPTQ's "act-order". */
  order: Int32Array;
  /**
   * A square lower-triangular matrix. Entry [i][j] is the fraction of the j-th rounding error that is added to the i-th
   * weight.
   */
  errorFeedback: Float32Array;
}

/**
 * Factors the covariance of one block of a layer's inputs, so that rounding in `order` leaves the least error in the
 * layer's output.
 *
 * @param blockIndex The index of a diagonal block of the Hessian.
 * @param inputTransform The per-channel scales and shifts that equalization applied to the input after the Hessian was
 * collected. Only the scales affect the covariance.
 */
export async function computeGptqFactors(
  algebra: LinearAlgebra,
  hessian: Hessian,
  blockIndex: number,
  kernelPositions: number,
  inputTransform?: Affine,
): Promise<GptqFactors> {
  const { sums, products, patchCount, channelsPerBlock } = hessian;
  const blockSize = channelsPerBlock * kernelPositions;
  const blockStart = blockIndex * blockSize;
  const means = sums.subarray(blockStart, blockStart + blockSize).map((sum) => sum / patchCount);
  const inputScales = means.map((_, i) => inputTransform?.scale[Math.floor((blockStart + i) / kernelPositions)] ?? 1);
  const covariance = (i: number, j: number): number =>
    (products[(blockStart + i) * blockSize + j] / patchCount - means[i] * means[j]) * inputScales[i] * inputScales[j];
  const variances = means.map((_, i) => Math.max(0, covariance(i, i)));
  const order = Int32Array.from(variances.keys()).sort((a, b) => variances[b] - variances[a] || a - b);
  const damping = (GPTQ.damping * variances.reduce((a, b) => a + b)) / blockSize + MIN_DAMPING;
  // With few patches the off-diagonal entries are mostly sampling noise, so they are shrunk toward zero by this factor.
  const shrinkage = patchCount / (patchCount + blockSize);

  // Factor H = Lᵀ L, with L lower triangular, from the last row up: step s computes row blockSize - 1 - s of L.
  const errorFeedback = new Float32Array(blockSize * blockSize);
  const factorRowsByStep = new Float32Array(blockSize * blockSize);
  await forwardSubstitute(algebra, {
    rowCount: blockSize,
    columnCount: blockSize,
    coefficient: (step, earlierStep) => factorRowsByStep[earlierStep * blockSize + blockSize - 1 - step],
    // On entry, the row of `values` holds Σ coefficient × earlier row. On return, it holds L's row left of the diagonal.
    finalizeRow(step, values, rowStart) {
      const i = blockSize - 1 - step;
      const pivot = Math.sqrt(Math.max(variances[order[i]] + damping - values[rowStart + i], damping));
      for (let j = 0; j < i; j++) {
        values[rowStart + j] = (shrinkage * covariance(order[i], order[j]) - values[rowStart + j]) / pivot;
        errorFeedback[i * blockSize + j] = values[rowStart + j] / pivot;
      }
      values.fill(0, rowStart + i, rowStart + blockSize);
      factorRowsByStep.set(values.subarray(rowStart, rowStart + i), rowStart);
    },
  });

  // Float32 rounding in a nearly constant input can break the factorization, and leave huge or NaN coefficients.
  // Without any feedback, GPTQ becomes round-to-nearest, which is safe.
  for (let i = 0; i < errorFeedback.length; i++)
    if (!(Math.abs(errorFeedback[i]) < GPTQ.maxErrorFeedback)) return { order, errorFeedback: errorFeedback.fill(0) };
  return { order, errorFeedback };
}
