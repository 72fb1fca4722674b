/**
 * The channel counts that ONNX Runtime's fastest int8 Conv kernels require. A Conv with other counts runs on a slower,
 * general kernel.
 */
export const FAST_INT8_CONV_CHANNELS = {
  /** The input channels must be a multiple of this, because the kernel reads four bytes as one word. */
  inputMultiple: 4,
  /**
   * The kernel computes this many output channels at once. A Conv needs at least this many, and a last partial tile
   * takes as long as a full one.
   */
  outputTileSize: 16,
  /** The channels of a depthwise Conv must be a multiple of this. */
  depthwiseMultiple: 16,
};

/** The multiple of output channels that the fast kernel needs on x64. ARM64's needs `outputTileSize`. */
export const X64_CONV_OUTPUT_MULTIPLE = 8;
