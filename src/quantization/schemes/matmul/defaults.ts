/** Tuning values shared by the MatMul schemes: dynamic int8, group-wise int8 and group-wise int4. */

export const MATMUL_DEFAULTS = {
  /**
   * The weights that share one scale in an embedding that is only looked up, when the layers have per-channel scales.
   * No kernel constrains such a matrix. Empirical. Smaller groups are more accurate and store more scales.
   */
  embeddingGroupSize: 64,
} as const;
