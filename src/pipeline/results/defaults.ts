/** The empirical constants of the final evaluation. Changing one can change the written model. */

/**
 * The thresholds below which a quantized model has a defect, which triggers a fallback to safer settings. See defects.ts.
 * Higher thresholds reject more inaccurate models, and also give more usable ones a slower plan.
 */
export const DEFECT_THRESHOLDS = {
  /** The agreement with FP32, in per cent, below which a model is clearly worse than FP32. Empirical. */
  poorAgreementPercent: 80,
  /** The agreement with FP32, in per cent, below which a model is useless. Empirical. */
  uselessAgreementPercent: 50,
  /** The worst output's least SQNR, in dB, where the task has no agreement metric. Empirical. */
  poorSqnrDb: 10,
  /** The SQNR, in dB, below which a defective output makes the model useless. Empirical. */
  uselessSqnrDb: 3,
  /**
   * The worst output's least SQNR, in dB, where agreement is good. Agreement may be measured on another output, and so
   * cannot show that this one is pure noise. Empirical.
   */
  pureNoiseSqnrDb: 1,
  /**
   * The least SQNR of time series, in dB, with each series' mean removed. A forecast's error against the truth is often
   * no larger than this. Empirical.
   */
  timeSeriesSqnrDb: 20,
};
