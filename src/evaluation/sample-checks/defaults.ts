/** The empirical constants of the calibration checks that can change the written model. */

/** The coverage that a conditional region, such as an If branch or one expert of a mixture, needs for static quantization. */
export const COVERAGE_DEFAULTS = {
  /**
   * The number of model calls that must run the region. Empirical: a larger value keeps more regions in float, and a smaller
   * one gives ranges that often clip new inputs.
   */
  minCalls: 16,
  /**
   * In a small calibration set, it is enough if one of this many calls runs the region. Empirical: a larger value quantizes more
   * regions from few samples, with the same risk of clipping.
   */
  smallSetDivisor: 3,
} as const;
