/**
 * The empirical constants of the passes that write a QuantizeLinear/DequantizeLinear (Q/DQ) graph. Each changes the
 * written model.
 */

/**
 * Replacing an int8 1×1 Conv whose output goes to float nodes with an int8 Gemm, which can output floats directly. See
 * `pointwise-to-gemm.ts`.
 */
export const POINTWISE_TO_GEMM_DEFAULTS = {
  /**
   * A Conv is replaced only if its predicted time is over this many times the Gemm's. Empirical: the predictions are
   * accurate to about this factor, so a lower value rewrites more Convs and risks slowing some down.
   */
  minSpeedup: 1.12,
};

/**
 * Repeating the per-channel factors of a squeeze-and-excite block (its *gate*) along the width of the feature map,
 * which speeds up their int8 Mul. See `tile-gates.ts`.
 */
export const TILE_GATES_DEFAULTS = {
  /**
   * The gate is repeated only if the feature map has at least this many pixels (height · width). Empirical: on a
   * smaller map, the added nodes cost more time than they save.
   */
  minPixels: 2 ** 11,
};

/**
 * Inserting an identity Conv before a float linear Resize, so that it runs in NCHWc: ONNX Runtime's faster layout, with
 * the channels in SIMD-sized blocks. See `float/resize-in-nchwc.ts`.
 */
export const RESIZE_IN_NCHWC_DEFAULTS = {
  /**
   * The Conv is inserted only if the Resize has at least this many channels. Empirical: with fewer, much of each block
   * is padding, and the added Conv costs more time than it saves.
   */
  minChannels: 16,
};

/** Running float attention one head at a time. See `float/split-attention-heads.ts`. */
export const SPLIT_ATTENTION_HEADS_DEFAULTS = {
  /**
   * Attention is split by head only if its query-key scores, over all heads, have more elements than this. Empirical: a
   * larger tensor falls out of the CPU cache between the two MatMuls, and for a smaller one the Splits cost more time
   * than they save.
   */
  maxUnsplitScores: 2 ** 21,
};

/** Storing large float constants as float16. See `store-weights.ts`. */
export const FP16_STORAGE_DEFAULTS = {
  /**
   * A constant stays float32 unless its largest magnitude exceeds this. Empirical: a lower limit saves more bytes, but
   * rounds more values to float16's imprecise subnormals.
   */
  minAbsMax: 2 ** -8,
};

/** Merging equal constants. See `clean-up.ts`. */
export const CONSTANT_MERGING_DEFAULTS = {
  /**
   * Equal constants are merged only if each has at least this many bytes. Empirical: a lower limit saves a few bytes,
   * but merges per-tensor scales and zero points, which then lose the names of the tensors that they belong to.
   */
  minBytes: 64,
};
