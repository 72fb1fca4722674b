/** Tuning values of the quantization schemes in this folder. Changing one changes the models that are written. */

/** Group-wise int8 weights. */
export const INT8_GROUP_WISE_DEFAULTS = {
  /**
   * The number of consecutive weights that share one scale. Empirical. Smaller groups are more accurate and store more
   * scales. The key says how the target runtime handles group-wise weights:
   *
   * - `kernel`: a MatMul kernel reads the weights, and quantizes its input in the same groups, which must be small.
   * - `dequantized`: the weights become float when the model loads. The input stays float, so larger groups suffice.
   */
  groupSize: { kernel: 32, dequantized: 128 },
  /**
   * The group size in a graph where most layers have another scheme, as for an embedding table among dynamically
   * quantized layers, or for a matrix that is promoted from 4 bits. Empirical. Smaller groups store more scales, and gain
   * little, since the other layers cause nearly all the error.
   */
  minorityGroupSize: 64,
} as const;

/**
 * Group-wise int4 weights, and *promotion*: storing in 8 bits the matrices that harm the outputs most in 4. A matrix's
 * *error per byte* is the output error predicted for its 4-bit rounding, divided by the bytes that promotion adds.
 */
export const INT4_DEFAULTS = {
  /**
   * The share of a graph's weights, 0 to 1, that must be in MatMul matrices for int4 to be used. Empirical. A lower
   * share also admits models with more Convs, which the int4 scheme leaves in float.
   */
  minMatrixShare: 0.5,
  /**
   * Without an accuracy target or a size limit, promotion stops once it covers this share of the weights, 0 to 1.
   * Empirical: in small language models, a quarter of the weights causes most of the error. A higher share
   * trades file size, and with it the time per token, for accuracy.
   */
  maxPromotedShare: 1 / 4,
  /**
   * Without an accuracy target or a size limit, a matrix is promoted only if its error per byte is above this multiple
   * of the model's mean. Empirical. A lower multiple trades file size for accuracy.
   */
  minRelativeErrorToPromote: 0.5,
  /**
   * The assumed error per byte of an embedding whose sensitivity was not measured, as a multiple of the model's mean.
   * Empirical. A higher multiple promotes such embeddings before other layers.
   */
  unmeasuredEmbeddingErrorFactor: 4,
  /**
   * The slicing of a large matrix along its output channels, so that each slice can be promoted separately. All are
   * empirical. More slices promote fewer insensitive channels along with the sensitive ones, but each run of slices
   * with one bit width needs its own MatMul.
   */
  slicing: {
    /** A matrix is sliced only if it holds more than this share of all weights, 0 to 1. */
    minWeightShare: 1 / 8,
    /** A matrix is sliced only if it has at least this many output channels. */
    minOutputChannels: 4096,
    /** The largest number of slices in one matrix. */
    maxSlices: 16,
    /** A slice starts at a multiple of this many output channels. */
    channelMultiple: 64,
  },
} as const;
