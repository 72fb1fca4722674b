/** Tuning values of the preparation steps. Changing one can change the models that are written. */

/** How the user's samples are split between calibration and evaluation. */
export const SAMPLE_SPLIT_DEFAULTS = {
  /**
   * If at least this many samples remain after the calibration set is taken, they become the evaluation set. With
   * fewer, evaluation reuses the calibration set, or `heldOutShare` applies. Empirical. A lower number gives held-out
   * results more often, but those results are noisier.
   */
  minSpareSamples: 24,
  /**
   * The share of all samples, 0 to 1, that is held out when fewer than `minSpareSamples` remain but a separate
   * evaluation set is required, as it is for an accuracy target or 4-bit weights. Empirical. It trades calibration data
   * against the reliability of the evaluation.
   */
  heldOutShare: 0.4,
} as const;

/**
 * How static quantization recognizes a tensor that holds a mask's fill value, such as the -1e4 that attention adds at
 * padded positions. The nodes around such a tensor stay in float. Both thresholds must be exceeded. Lower thresholds
 * catch milder masks, and keep more ordinary tensors in float.
 */
export const MASK_DETECTION_DEFAULTS = {
  /** The tensor's minimum over all samples must be below -`minFillMagnitude`. Empirical. */
  minFillMagnitude: 50,
  /** The minimum's absolute value must also be more than this many times the tensor's typical magnitude. Empirical. */
  minFillRatio: 8,
  /**
   * The typical magnitude is this quantile, 0 to 1, of the tensor's largest absolute value on each sample. It is low so
   * that padded samples do not set it. Empirical.
   */
  typicalQuantile: 0.25,
} as const;
