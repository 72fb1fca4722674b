/**
 * The empirical constants with which output errors are measured. They can change the written model, because the searches for
 * calibration ranges and for a precision plan compare candidates by these errors.
 */

/** Statistical caution when an error or an agreement is estimated from few samples. */
export const ERROR_SUMMARY_DEFAULTS = {
  /**
   * The fewest predictions whose agreement is trusted. With fewer, one prediction moves it by over five percentage points.
   * Empirical: a larger value trades more samples for a steadier decision.
   */
  minPredictions: 20,
  /**
   * The margin added to a measured error, in standard errors. Errors have heavy tails, and a search tends to stop where its
   * samples are lucky. Empirical: a larger value trades speed for a better chance that the target holds on new inputs.
   */
  marginStandardErrors: 2.5,
} as const;

/** The SQNR that `--min-agreement` requires of outputs that the agreement metric does not cover. */
export const REQUIRED_SQNR_DEFAULTS = {
  /**
   * The relative squared error that is allowed, per fraction of predictions that may change. Empirical: a larger value trades
   * fewer false alarms for more missed damage.
   */
  errorPerDisagreement: 0.5,
  /** The most that is ever required, in dB. Empirical: a larger value is stricter, but int8 rounding alone leaves little more. */
  maxSqnrDb: 30,
} as const;

/** The split of an output into groups of columns whose errors are measured separately. */
export const COLUMN_GROUP_DEFAULTS = {
  /**
   * The ratio of magnitudes above which two runs of columns become separate groups. Empirical: a smaller value protects more
   * small columns, at the cost of precision spent on them.
   */
  minScaleRatio: 8,
  /**
   * The magnitude, in the output's units, that a run of columns must exceed to form a group. Empirical: a smaller value protects
   * fainter signals, and lets columns of noise drive decisions.
   */
  minMagnitude: 0.05,
  /**
   * The most alternating runs of probabilities and other values that count as the structure of a detector's row. Empirical: a
   * larger value recognizes more formats, and splits sparse ReLU features by mistake.
   */
  maxSegments: 4,
} as const;

/** The recognition of outputs that hold many time series. */
export const TIME_SERIES_DEFAULTS = {
  /** The fewest values in a series. Empirical: a smaller value covers shorter forecasts, with noisier variances. */
  minLength: 6,
  /**
   * Series are measured separately if a tenth of them have a variance below this fraction of the output's mean square.
   * Empirical: a larger value applies this stricter metric to more models, which keeps more of their layers in float.
   */
  maxVarianceFraction: 0.003,
} as const;
