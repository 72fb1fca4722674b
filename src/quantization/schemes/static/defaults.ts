/** Tuning values of static calibration. Changing one changes the models that are written. */

/**
 * How many calibration samples a transformer uses. Raising any of these trades calibration time for steadier ranges.
 */
export const TRANSFORMER_CALIBRATION_DEFAULTS = {
  /** The number of non-padding tokens after which a layer's statistics have converged. Empirical. */
  minTokens: 2048,
  /** The smallest number of samples, however long each is. Empirical. */
  minSamples: 32,
  /**
   * Samples are added until their estimated FP32 time reaches this many nanoseconds, so a fast model uses all.
   * Empirical.
   */
  minTotalNanoseconds: 5e8,
} as const;
