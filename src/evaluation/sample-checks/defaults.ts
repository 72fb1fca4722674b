/** The empirical constants of the calibration checks that can change the written model. */

/**
 * The calibration coverage of a *conditional region*: a part of a graph that only some inputs execute, such as an If
 * branch or one expert of a mixture. A region is statically quantized only if at least min(`minCalls`, total calls /
 * `smallSetDivisor`) of the calibration calls execute the region, where a *call* is one run of the graph. Otherwise the
 * region's activation ranges are unreliable, and it stays in float.
 */
export const COVERAGE_DEFAULTS = {
  /**
   * The number of calls that is always enough. Empirical: a larger value keeps more regions in float, and a smaller one
   * gives ranges that often clip new inputs.
   */
  minCalls: 16,
  /**
   * The divisor of the total calls, which lowers the requirement for a small calibration set: 3 means that a third of
   * the calls is enough. Empirical: a larger value quantizes more regions from few samples, at a higher risk of
   * clipping.
   */
  smallSetDivisor: 3,
} as const;
