/** Empirical constants of weight rounding. Changing any of them changes the written model. */

/** GPTQ, which compensates each weight's rounding error in the weights that are rounded after it. */
export const GPTQ = {
  /**
   * The damping that is added to the Hessian's diagonal, as a fraction of the diagonal's mean (empirical, as in the
   * GPTQ paper). Higher is numerically safer and overfits less, but compensates less of the error.
   */
  damping: 0.01,
  /**
   * GPTQ multiplies each rounding error by coefficients from the Hessian's Cholesky factor, and adds it to the later
   * weights. If any coefficient reaches this magnitude, the factorization counts as failed, and the weights of that
   * block of the Hessian are rounded to nearest (empirical). Higher keeps GPTQ on more ill-conditioned Hessians, where
   * it may amplify errors.
   */
  maxErrorFeedback: 1e3,
} as const;

/** The search for the scale of each group of 4-bit weights. */
export const INT4_SCALE_SEARCH = {
  /**
   * For each level q, the search rounds the group with scale = w / q, where w is its weight of largest magnitude, and
   * keeps the best result (empirical). A scale may be negative, so w can map to -8 whatever its sign. A level outside
   * int4's range of -8 to 7 clips that weight, and gives the others finer steps. More candidates find a slightly better
   * scale, and take longer.
   */
  largestWeightLevels: [-7.3, -7.7, -8, -8.4, -8.9, -9.6, 7, 7.5],
} as const;

/** The estimates of rounding error by which bits are allocated among the layers. */
export const ROUNDING_ERROR_ESTIMATE = {
  /**
   * The number of calibration input vectors (tokens) on which a 4-bit matrix's output error is measured (empirical).
   * This gives each output channel's error to within about 20%. More vectors give a more precise estimate, and take
   * longer.
   */
  inputVectorCount: 64,
  /**
   * On x64 CPUs without VNNI, the sum of two adjacent int8 weights is limited, so that the kernel does not overflow
   * (see `limits.ts`). The step size is then predicted by assuming that an output channel's largest weight is quantized
   * to this fraction of that limit (empirical). Lower predicts more error, and so keeps more layers in float.
   */
  absMaxFractionOfPairSum: 0.75,
} as const;
