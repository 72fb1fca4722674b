/** The empirical constants of the final comparison with FP32. Changing one can change the written model. */

/**
 * The thresholds below which the final comparison calls a quantized model *defective* (defects.ts). A defective model is
 * quantized again with more layers in float, or gets a warning if the user chose the precision. A defect is either *poor*,
 * which `--max-size` accepts for the sake of a small file, or *useless*, which `--max-size` does not accept.
 *
 * *Agreement* is the share of predictions, such as top-1 classes, that equal FP32's. All values are empirical. Higher
 * thresholds catch more inaccurate models, but also cause more usable models to be quantized again with slower
 * settings.
 */
export const DEFECT_THRESHOLDS = {
  /** A model whose agreement is below this percentage is defective. */
  poorAgreementPercent: 80,
  /** A model whose agreement is below this percentage is useless, and not merely poor. */
  uselessAgreementPercent: 50,
  /**
   * Where agreement cannot be measured, a model is defective if its worst output's SQNR is below this, in dB. Outputs
   * that hold indices are exempt.
   */
  poorSqnrDb: 10,
  /**
   * A model that is defective because of an output's SQNR is useless, and not merely poor, if the SQNR is below this,
   * in dB.
   */
  uselessSqnrDb: 3,
  /**
   * Even with good agreement, a model is defective if its worst output's SQNR is below this, in dB, unless that output
   * holds indices. Agreement may be measured on one output while another is pure noise.
   */
  pureNoiseSqnrDb: 1,
  /**
   * A forecasting model is defective if a tenth of its output series have an SQNR below this, in dB, with each series'
   * mean removed. It is higher than `poorSqnrDb`, because noise at this level is often as large as the forecast's own error.
   */
  timeSeriesSqnrDb: 20,
};
