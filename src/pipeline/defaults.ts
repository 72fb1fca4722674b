/** The empirical constants of the pipeline's top-level decisions. Changing one can change the written model. */

/** When dynamic quantization replaces static quantization. See dynamic-fallback.ts. */
export const DYNAMIC_FALLBACK = {
  /**
   * The predicted SQNR of static quantization, in dB, below which dynamic quantization is built and compared too.
   * Empirical. A higher value catches more inaccurate models, and makes quantizing them take longer.
   */
  minStaticSqnrDb: 27,
  /**
   * The factor by which a predicted error is scaled before it is compared with a measured one, because predictions
   * ignore clipping. Empirical. A higher value favours dynamic quantization's accuracy over static quantization's speed.
   */
  predictedErrorCorrection: 1.5,
};

/** How a model that fails its evaluation is quantized again. See fallback.ts. */
export const BROKEN_MODEL_RETRY = {
  /**
   * The accuracy target of the retry, as an SQNR in dB. It is well above every threshold in results/defaults.ts.
   * Empirical. A higher value gives a more accurate and slower model.
   */
  targetSqnrDb: 25,
};

/** The conversion to FP16 arithmetic. See finalize.ts. */
export const FP16_CONVERSION = {
  /**
   * The number of samples whose calls are recorded, to find which If branches the model takes. Empirical. More samples
   * find rarer branches, but each makes many calls, and their inputs are all kept in memory.
   */
  tracedSamples: 16,
};
