/** The empirical constants of the pipeline's top-level decisions. Changing one can change the written model. */

/**
 * When dynamic quantization replaces static quantization (dynamic-fallback.ts). Before a model is quantized statically,
 * its output error is predicted. If the predicted error is high, the model is quantized dynamically, and the scheme
 * with the better trade-off between error and speed is kept.
 */
export const DYNAMIC_FALLBACK = {
  /**
   * The predicted SQNR of static quantization, in dB, below which dynamic quantization is built and compared too.
   * Empirical. A higher value sends more models through the comparison, which catches more inaccurate results and takes
   * longer.
   */
  minStaticSqnrDb: 27,
  /**
   * The factor by which static quantization's predicted squared error is multiplied before it is compared with dynamic
   * quantization's measured squared error, because the prediction ignores clipping. Empirical. A higher value chooses
   * dynamic quantization more often, which is more accurate and slower.
   */
  predictedErrorCorrection: 1.5,
};

/** How a model is quantized again if the final comparison with FP32 shows that it is broken (fallback.ts). */
export const BROKEN_MODEL_RETRY = {
  /**
   * The retry keeps layers in float until every output reaches this SQNR, in dB. It must be above the SQNRs at which a
   * model counts as broken (results/defaults.ts). Empirical. A higher value gives a more accurate and slower model.
   */
  targetSqnrDb: 25,
};

/** The conversion to FP16 arithmetic. See finalize.ts. */
export const FP16_CONVERSION = {
  /**
   * The number of calibration samples on which the model is run before the conversion, to find which branches of its
   * If nodes are taken. Empirical. More samples find rarer branches, but take more memory: one sample can call a graph
   * many times, as in text generation, and the inputs of those calls are kept.
   */
  branchDiscoverySampleCount: 16,
};
