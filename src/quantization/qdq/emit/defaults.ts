/** The empirical constants of the passes that write a Q/DQ graph. Each changes the written model. */

/** Running a 1×1 Conv as a Gemm where a float region starts. See `pointwise-to-gemm.ts`. */
export const POINTWISE_TO_GEMM_DEFAULTS = {
  /**
   * The least predicted speed-up, as a ratio of times. Empirical: the cost model is accurate to about this factor, so a
   * lower value rewrites more Convs and risks slowing some down.
   */
  minSpeedup: 1.12,
};

/** Tiling a squeeze-and-excite gate along a row. See `tile-gates.ts`. */
export const TILE_GATES_DEFAULTS = {
  /**
   * The fewest pixels in the gated feature map. Empirical: on a smaller map, the added nodes cost more time than they
   * save.
   */
  minPixels: 2 ** 11,
};

/** Running a linear Resize in ONNX Runtime's blocked NCHWc layout. See `float/resize-in-nchwc.ts`. */
export const RESIZE_IN_NCHWC_DEFAULTS = {
  /**
   * The fewest channels. Empirical: with fewer, much of each block is padding, and the added Conv costs more time than
   * it saves.
   */
  minChannels: 16,
};

/** Running float attention one head at a time. See `float/split-attention-heads.ts`. */
export const SPLIT_ATTENTION_HEADS_DEFAULTS = {
  /**
   * The most attention scores, over all heads, that are left unsplit. Empirical: more scores fall out of the CPU cache
   * between the two MatMuls, and with fewer the Splits cost more time than they save.
   */
  maxUnsplitScores: 2 ** 21,
};

/** Storing large float constants as float16. See `store-weights.ts`. */
export const FP16_STORAGE_DEFAULTS = {
  /**
   * The value that a constant's largest magnitude must exceed. Empirical: a lower limit saves more bytes, but rounds
   * more values to float16's imprecise subnormals.
   */
  minAbsMax: 2 ** -8,
};

/** Merging equal constants. See `clean-up.ts`. */
export const CONSTANT_MERGING_DEFAULTS = {
  /**
   * The smallest constant that is merged, in bytes. Empirical: it gives up a few bytes so that per-tensor scales and
   * zero points keep the names of the tensors that they belong to.
   */
  minBytes: 64,
};
