/** Empirical thresholds of the graph queries. Changing one can change the written model. */

/** Thresholds that tell attention-mask values, which are large negative numbers, from real activations. */
export const MASK_DETECTION_DEFAULTS = {
  /**
   * The highest tensor value that can be a mask value. Models add -1e4 or less to a masked score, and the sum stays
   * below this. Empirical: a higher threshold catches milder masks, but mistakes more real values for them.
   */
  threshold: -5e3,
  /**
   * The factor by which a mask value's magnitude must exceed that of every unmasked value in its tensor. Empirical: a
   * higher ratio spares more real outliers, but leaves more mask values in calibration ranges.
   */
  minMagnitudeRatio: 50,
} as const;

/** The sizes from which a constant is worth quantizing or deduplicating. */
export const WEIGHT_SIZE_DEFAULTS = {
  /**
   * The fewest elements of a constant that noticeably affects the file size. Empirical: a lower limit saves a few more
   * bytes, but adds nodes and rounding error.
   */
  largeConstantElements: 2 ** 12,
  /**
   * The fewest elements of a row that gets its own quantization scale. Empirical: in shorter rows the scales take back
   * much of the saved space.
   */
  minRowElements: 16,
} as const;

/** The threshold that tells a layer applied to each token of a sequence from one applied once per sample. */
export const PER_TOKEN_GEMM_DEFAULTS = {
  /**
   * The fewest input rows of a Gemm whose rows count as tokens. Empirical: a lower limit recognizes shorter sequences,
   * but mistakes small batches for them.
   */
  minTokenCount: 4,
} as const;
