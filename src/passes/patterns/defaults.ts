/**
 * Empirical defaults for quantizing the weight matrices of MatMul and Gemm nodes, and embedding tables. Changing one
 * changes the written model.
 */

/** Group sizes of group-wise weight quantization, in which consecutive input channels share one scale. */
export const GROUP_SIZE_DEFAULTS = {
  /**
   * A requested group size is *fitted* to a matrix: halved until it divides the input channel count, but not below this
   * many weights. Empirical: smaller groups spend too many bytes on scales, so the last group is left short instead, and
   * the runtime pads it.
   */
  minFittedSize: 32,
  /**
   * The number of int4 weights that share one scale. Empirical: groups of 64 are less accurate, and no faster on a CPU
   * without VNNI.
   */
  int4Size: 32,
} as const;
