/** The empirical constants of the pipeline's top-level decisions. Changing one can change the written model. */

/** How a model is quantized again if the final comparison with FP32 shows that it is broken (search/attempts.ts). */
export const BROKEN_MODEL_RETRY = {
  /**
   * The retry keeps layers in float until every output reaches this SQNR, in dB. It must be above the SQNRs at which a
   * model counts as broken (results/defaults.ts). Empirical. A higher value gives a more accurate and slower model.
   */
  targetSqnrDb: 25,
};
