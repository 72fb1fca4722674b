/** The empirical constants of the protocols, which call a model's graphs. Changing one can change the written model. */

/**
 * Tracing: running the whole model on the samples and saving the inputs that each of its graphs receives, so that a
 * graph can later be calibrated or analyzed by itself. See trace.ts.
 */
export const TRACING = {
  /**
   * The number of saved tensor elements after which no more of one graph's calls are saved. Empirical. A higher limit
   * keeps more calls, and uses more memory: with a KV cache, each call is large.
   */
  maxRecordedElements: 2 ** 26,
};

/**
 * The settings of the sequential protocol, which calls each graph of a model once for each sample. See sequential.ts.
 */
export const SEQUENTIAL = {
  /**
   * The number of samples whose FP32 outputs are examined to infer the *output schema*: what each output holds, such as
   * class scores or boxes. The sensitivity analysis weights errors according to that schema. Empirical. More samples
   * make a wrong guess less likely, and take longer.
   */
  schemaInferenceSamples: 8,
};
