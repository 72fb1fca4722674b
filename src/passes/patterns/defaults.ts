/**
 * Empirical defaults for the weight matrices that `weight-matrices.ts` finds. Changing one changes the written model.
 */

/** Group sizes of group-wise weight quantization, in which consecutive input channels share one scale. */
export const GROUP_SIZE_DEFAULTS = {
  /**
   * The size, in weights, below which a group is not shrunk to divide a matrix evenly. Empirical: smaller groups spend
   * too many bytes on scales, so the last group is left short instead, and the runtime pads it.
   */
  minFittedSize: 32,
  /** The group size of int4 weights. Empirical: groups of 64 are less accurate, and no faster on a CPU without VNNI. */
  int4Size: 32,
} as const;
