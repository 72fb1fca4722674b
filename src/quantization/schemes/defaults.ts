/** Tuning values of the quantization schemes in this folder. Changing one changes the models that are written. */

/** Dynamic int8 quantization. */
export const DYNAMIC_INT8_DEFAULTS = {
  /**
   * The share of a graph's weights, 0 to 1, that must be in MatMul matrices for dynamic quantization to be tried as a
   * fallback from static quantization. Empirical. A lower share tries it on more models, but leaves their Convs in
   * float.
   */
  minMatrixShareForFallback: 0.9,
  /**
   * The cost of per-token scaling, in elementwise passes over the layer's input. Empirical. A higher cost makes the
   * fallback look slower, so static quantization is kept more often.
   */
  perTokenScalingPasses: 3,
} as const;

/** Group-wise int8 weights. */
export const INT8_GROUP_WISE_DEFAULTS = {
  /**
   * The weights that share one scale, by the target's `groupWiseSupport`. Empirical. Smaller groups are more accurate
   * and store more scales. A kernel quantizes its input in the same groups, so it needs small ones. Weights that are
   * dequantized at load time do not.
   */
  groupSize: { kernel: 32, untested: 32, dequantized: 128 },
} as const;

/** Group-wise int4 weights, and the promotion of the most sensitive ones to 8 bits. */
export const INT4_DEFAULTS = {
  /**
   * The share of a graph's weights, 0 to 1, that must be in MatMul matrices for int4 to be used. Empirical. A lower
   * share admits more models, but their Convs are not quantized.
   */
  minMatrixShare: 0.5,
  /**
   * The weights that share one scale in a promoted matrix, on a target without dynamic quantization. Empirical. It
   * trades bytes of scales against an error that is negligible beside that of the 4-bit matrices.
   */
  promotedGroupSize: 64,
  /**
   * By default, promotion stops at this share of all weights, 0 to 1. Empirical: in small language models, a third of
   * the weights causes about three quarters of the error. A higher share trades file size for accuracy.
   */
  maxPromotedShare: 1 / 3,
  /**
   * By default, a matrix is promoted only if its error per byte is above this multiple of the model's mean. Empirical.
   * A lower multiple trades file size for accuracy.
   */
  minRelativeErrorToPromote: 0.5,
  /**
   * The assumed error per byte of an embedding whose sensitivity was not measured, as a multiple of the mean.
   * Empirical. A higher multiple promotes such embeddings before other layers.
   */
  unmeasuredEmbeddingErrorFactor: 4,
  /**
   * The slicing of a large matrix along its output channels, so that each slice can be promoted separately. All are
   * empirical. More slices spend the bytes more precisely, and add a MatMul for each change of bit width.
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
