/** Tuning values shared by the MatMul schemes: dynamic int8, group-wise int8 and group-wise int4. */

export const MATMUL_DEFAULTS = {
  /**
   * The number of weights that share one scale in an embedding table that only Gather reads, when the model's MatMuls
   * have per-channel scales. No MatMul kernel reads such a table, so it can still be group-wise. Empirical. Smaller
   * groups are more accurate and store more scales.
   */
  embeddingGroupSize: 64,
} as const;
