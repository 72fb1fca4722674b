/** Tuning values of static calibration. Changing one changes the models that are written. */

/**
 * How many calibration samples a transformer uses by default: the fewest that meet all three minimums, or all of them
 * if there are not that many. Raising a minimum gives more reliable ranges, and makes calibration slower.
 */
export const TRANSFORMER_CALIBRATION_DEFAULTS = {
  /**
   * The samples must hold this many non-padding tokens in total, by which a layer's statistics have converged.
   * Empirical.
   */
  minTokens: 2048,
  /** The smallest number of samples, however long each is. Empirical. */
  minSamples: 32,
  /**
   * The estimated time of running the FP32 model on the samples must reach this many nanoseconds. A fast model
   * therefore uses more samples, and often all, since that costs little. Empirical.
   */
  minTotalNanoseconds: 2.5e8,
} as const;
