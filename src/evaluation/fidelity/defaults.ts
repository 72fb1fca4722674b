/**
 * The empirical constants with which a quantized model's outputs are compared with FP32's. They can change the written
 * model, because calibration ranges and each layer's precision are chosen by these comparisons.
 *
 * *Agreement* is the percentage of predictions, such as top-1 classes or detections, that match FP32's.
 */

/** Statistical caution when an error or an agreement is estimated from few samples. */
export const ERROR_SUMMARY_DEFAULTS = {
  /**
   * With fewer predictions than this, an agreement is not used to compare quantized models, and is reported as
   * unreliable: one prediction would move it by over five percentage points. Empirical: a larger value gives steadier
   * decisions, but needs more samples.
   */
  minPredictions: 20,
  /**
   * The number of standard errors that are added to a measured error before it is checked against `--min-sqnr`. Without
   * a margin, the search would stop at a model that passes only by luck of the samples. Empirical: a larger value makes
   * the target more likely to hold on new inputs, but gives a slower model.
   */
  marginStandardErrors: 2.5,
} as const;

/**
 * The minimum SQNR that `--min-agreement` requires of outputs from which no predictions are read, such as recurrent
 * states.
 */
export const REQUIRED_SQNR_DEFAULTS = {
  /**
   * Such an output may have noise / signal ≤ this factor × (1 - minimum agreement / 100), which is 23 dB at 99%.
   * Unitless. Empirical: a larger value rejects fewer good models, but accepts more damaged ones.
   */
  noiseRatioPerDisagreementRate: 0.5,
  /**
   * The cap on the required SQNR, in dB, which applies as the minimum agreement nears 100%. Empirical: a larger value
   * is stricter, but even a good int8 model rarely reaches much more than 30 dB.
   */
  maxSqnrDb: 30,
} as const;

/**
 * The split of an output into groups of columns whose SQNR is measured separately, so that a detector's box coordinates
 * in the hundreds do not hide errors in its scores. A *segment* is a range of adjacent columns.
 */
export const COLUMN_GROUP_DEFAULTS = {
  /**
   * A segment is split in two where every column on one side reaches over this many times the magnitude of every column
   * on the other. Empirical: a smaller value splits more often, so small columns stay accurate but more layers keep
   * high precision.
   */
  minScaleRatio: 8,
  /**
   * A segment gets its own SQNR only if some column's largest absolute value exceeds this, in the output's units.
   * Otherwise it joins the first group. Empirical: a smaller value protects fainter signals, but lets columns of pure
   * noise decide which model is chosen.
   */
  minMagnitude: 0.05,
  /**
   * An output is split into segments that lie within 0..1 (scores) and segments that do not (boxes) only if the split
   * gives at most this many segments. With more, it is not taken for a detector's output. Empirical: a larger value
   * recognizes more detector formats, but splits sparse ReLU features by mistake.
   */
  maxSegments: 4,
} as const;

/**
 * The recognition of outputs that hold many time series, such as forecasts. Each series' error is then relative to its
 * own variance.
 */
export const TIME_SERIES_DEFAULTS = {
  /**
   * An axis with fewer values than this is not taken for time. Empirical: a smaller value covers shorter forecasts, but
   * their variances are noisier.
   */
  minLength: 6,
  /**
   * Series are measured separately if at least a tenth of them have a variance below this fraction of the output's mean
   * square. Otherwise the output has one pooled SQNR. Empirical: a larger value applies the stricter metric to more
   * models, which keeps more of their layers in float.
   */
  maxVarianceFraction: 0.003,
} as const;
