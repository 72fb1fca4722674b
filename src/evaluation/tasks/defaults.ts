/**
 * The empirical constants of the task metrics that also steer quantization: through the sensitivity analysis, which weighs
 * output errors as each task does, or through `--min-agreement`. Thresholds that only recognize a task stay in its file.
 */

/** Near-ties between the best two choices, as in a nearest-neighbor search or a heat map. */
export const TIE_DEFAULTS = {
  /**
   * The gap that still counts as a tie, as a fraction of the best score's lead over the upper quartile. Empirical: a larger
   * value forgives more harmless swaps, and overstates the agreement more.
   */
  marginFraction: 0.02,
} as const;

/** Object detection. */
export const DETECTION_DEFAULTS = {
  /**
   * The exponent of (score / confidence threshold) that weighs the box of a row below the threshold. Unitless. Empirical: a
   * larger value spends less precision on rows that are no detections, and neglects those that nearly are.
   */
  relevanceExponent: 4,
} as const;

/** Next-token prediction. */
export const TOKEN_DEFAULTS = {
  /**
   * The relative squared error that changes about as many top-1 predictions as one nat of KL divergence does. Empirical: a
   * larger value trades speed and size for a lower divergence.
   */
  relativeErrorPerNat: 0.5,
} as const;
