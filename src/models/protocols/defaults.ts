/** The empirical constants of the protocols, which call a model's graphs. Changing one can change the written model. */

/** The recording of the inputs that each graph receives. See trace.ts. */
export const TRACING = {
  /**
   * The number of tensor values after which one graph's recording stops. Empirical. A higher limit keeps more calls,
   * and uses more memory: with a KV cache, each call is large.
   */
  maxRecordedValues: 2 ** 26,
};

/** The models whose graphs are each called once. See sequential.ts. */
export const SEQUENTIAL = {
  /**
   * The number of samples from which the meaning of the outputs is inferred, before a sensitivity analysis.
   * Empirical. More samples make the inference surer and slower.
   */
  schemaInferenceSamples: 8,
};
