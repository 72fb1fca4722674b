/** Empirical thresholds of the graph queries. Changing one can change the written model. */

/**
 * Attention hides a position by adding a large negative "mask value" to its score. These thresholds tell such values
 * from real activations, so that calibration can leave them out of a tensor's range.
 */
export const MASK_DETECTION_DEFAULTS = {
  /**
   * An element can be a mask value only if it is at or below this number. Models add -1e4 or less to a masked score, so
   * score + mask stays below it. Empirical: a higher threshold catches milder masks, but mistakes more real values for
   * mask values.
   */
  threshold: -5e3,
  /**
   * A tensor's elements at or below `threshold` count as mask values only if each is over this many times as large in
   * magnitude as every element above `threshold`. Empirical: a higher ratio mistakes fewer real outliers for mask
   * values, but leaves more mask values in calibration ranges.
   */
  minMagnitudeRatio: 50,
} as const;

/** The minimum sizes for storing a constant quantized, or only once, to make the model's file smaller. */
export const WEIGHT_SIZE_DEFAULTS = {
  /**
   * Weight-only quantization and the search for tied weights consider only constants with at least this many elements,
   * and leave smaller ones as they are. Empirical: a lower limit saves a few more bytes, but adds nodes and rounding
   * error.
   */
  largeConstantElements: 2 ** 12,
  /**
   * A constant that is stored as int8, such as an embedding table, gets one scale for each row (one embedding vector)
   * only if a row has at least this many elements. Empirical: a lower limit gives more constants the finer per-row
   * scales, but each 4-byte scale then uses up much of the space that int8 saves.
   */
  minRowElements: 16,
} as const;

/**
 * The threshold by which `isGemmOverTokens` tells a Gemm that is applied to each token of a sequence, as in a
 * transformer, from one applied once per sample, as in a classifier. Calibration and the error estimates treat the two
 * differently.
 */
export const PER_TOKEN_GEMM_DEFAULTS = {
  /**
   * A Gemm counts as per-token if its input matrix has at least this many rows on one sample. Empirical: a lower limit
   * recognizes shorter sequences, but mistakes a small batch of images for a sequence.
   */
  minTokenCount: 4,
} as const;
