/**
 * The empirical constants of the task metrics that can change the written model.
 *
 * They act in one of two ways. Some change the *agreement*, the percentage of predictions that match FP32's, which
 * `--min-agreement` sets a target for. The others change *sensitivity analysis*, which estimates how much each layer's
 * quantization error affects the outputs, and so decides which layers keep more precision.
 */

/**
 * The rule by which a changed top choice, such as a nearest neighbor or a heat map's peak, still counts as agreeing.
 */
export const TIE_DEFAULTS = {
  /**
   * The quantized model's choice agrees if FP32's scores satisfy best - chosen ≤ this × (best - upper quartile).
   * Unitless. Empirical: a larger value ignores more swaps between nearly equal choices, but can hide real changes.
   */
  marginFraction: 0.02,
} as const;

/** The weighting of a detector's output errors in sensitivity analysis. */
export const DETECTION_DEFAULTS = {
  /**
   * A detector outputs many possible boxes, and most score too low to be reported. The error of each box's coordinates
   * is weighted by min(1, score / confidence threshold) raised to this power. Empirical: a larger value spends less
   * precision on background boxes, but also neglects boxes that score just below the threshold.
   */
  relevanceExponent: 4,
} as const;

/** The weighting of a language model's logit errors in sensitivity analysis. */
export const TOKEN_DEFAULTS = {
  /**
   * The factor that converts a KL divergence in nats to the unit of the other tasks, the relative squared error (noise
   * / signal). It is chosen so that equal errors change about equally many top-1 predictions. Empirical: a larger value
   * makes layers seem more sensitive, which lowers the divergence but gives a slower or larger model.
   */
  relativeErrorPerNat: 0.5,
} as const;
