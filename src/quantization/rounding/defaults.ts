/** Empirical constants of weight rounding. Changing any of them changes the written model. */

/** GPTQ, which compensates each weight's rounding error in the weights that are rounded after it. */
export const GPTQ = {
  /**
   * The damping that is added to the Hessian's diagonal, as a fraction of the diagonal's mean (empirical, as in the
   * GPTQ paper). Higher is numerically safer and overfits less, but compensates less of the error.
   */
  damping: 0.01,
  /**
   * The magnitude of an error-feedback coefficient at which the factorization counts as failed, and the block is
   * rounded to nearest (a factor; empirical). Higher keeps GPTQ on more ill-conditioned blocks, where it may amplify
   * errors.
   */
  maxErrorFeedback: 1e3,
} as const;

/** The search for the scale of each group of 4-bit weights. */
export const INT4_SCALE_SEARCH = {
  /**
   * The positions on the int4 axis, -8 to 7, at which the group's largest weight is tried (empirical). A scale may be
   * negative, so a weight of either sign can use -8. A position beyond the range clips that weight, and gives the
   * others finer steps. More candidates find a slightly better scale, and take longer.
   */
  largestWeightTargets: [-7.3, -7.7, -8, -8.4, -8.9, -9.6, 7, 7.5],
} as const;

/** The estimates of rounding error by which bits are allocated among the layers. */
export const ROUNDING_ERROR_ESTIMATE = {
  /**
   * The number of input rows on which a 4-bit matrix's error is measured (empirical). This gives each output channel's
   * error to within about 20%. More rows take longer.
   */
  inputVectorCount: 64,
  /**
   * The typical quantized magnitude of an output channel's largest weight under the pair-sum limit, as a fraction of
   * that limit (empirical). The weight that it is paired with takes the rest. Lower predicts more error, and so keeps
   * more layers in float.
   */
  absMaxFractionOfPairSum: 0.75,
} as const;
