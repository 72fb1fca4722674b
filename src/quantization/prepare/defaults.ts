/** Tuning values of the preparation steps. Changing one can change the models that are written. */

/** How the user's samples are split between calibration and evaluation. */
export const SAMPLE_SPLIT_DEFAULTS = {
  /**
   * The smallest number of samples left over from calibration that is used as an evaluation set. Empirical. A lower
   * number gives held-out results more often, but noisier ones.
   */
  minSpareSamples: 24,
  /**
   * The share of all samples, 0 to 1, that is held out when a separate evaluation set is required and too few are left
   * over. Empirical. It trades calibration data against the reliability of the evaluation.
   */
  heldOutShare: 0.4,
} as const;

/**
 * How a mask's fill value, such as -100 or -1e4, is recognized in a tensor. Lower thresholds catch milder masks, and
 * keep more ordinary tensors in float.
 */
export const MASK_DETECTION_DEFAULTS = {
  /** The tensor's minimum must be below zero by more than this absolute amount. Empirical. */
  minFillMagnitude: 50,
  /** The minimum must also be more than this many times the tensor's typical magnitude. Empirical. */
  minFillRatio: 8,
  /**
   * The quantile of the per-sample magnitudes, 0 to 1, that counts as typical. It is low so that padded samples do not
   * set it. Empirical.
   */
  typicalQuantile: 0.25,
} as const;
