/**
 * Empirical thresholds of the graph rewrites that adapt a model to ONNX Runtime's fastest CPU kernels. Each object is
 * named after its rewrite, whose file explains the method. Changing a value changes the written model.
 *
 * *Kernel positions* are a Conv's kernel height times its width, so a 3×3 Conv has 9. A *first layer* is the Conv that
 * reads the image, whose three channels are too few for the fast int8 kernel. Pixel counts are per image.
 */

/** `activations/decompose-softmax.ts`, which rewrites a Softmax over channels as Exp(x - max) / sum. */
export const DECOMPOSE_SOFTMAX_DEFAULTS = {
  /**
   * A Softmax is decomposed only if each channel has at least this many elements (height × width). Empirical: with
   * fewer, the four extra nodes cost more time than they save.
   */
  minPlaneElements: 256,
} as const;

/**
 * `activations/fold-residual-norms.ts`, which removes the BatchNormalization after a residual Add by moving its
 * per-channel shift into the Add's output. That can widen the output's quantization range, so the norm stays if either
 * limit is exceeded. Higher limits remove more norms, with more quantization error. Tuned on ResNet50 v2 only.
 */
export const FOLD_RESIDUAL_NORMS_DEFAULTS = {
  /**
   * For both limits, a channel's range is taken as the norm's running mean ± this many standard deviations. Empirical.
   */
  rangeStdDevs: 5,
  /**
   * The limit on the largest |value| over all channels after the shift, divided by the largest before the shift.
   * Empirical.
   */
  maxRangeGrowth: 2,
  /**
   * The limit on the mean over the channels of (largest |value| after the shift / half the channel's range)². That is
   * how much more rounding-noise power the channels have than if each were centred on zero. Empirical.
   */
  maxNoiseGrowth: 2.5,
} as const;

/**
 * `channels/drop-dead-channels.ts`, which prunes the output channels of a Conv whose weights are almost zero. A
 * channel's *contribution* is its share of an output channel of the next Conv, as estimated from the
 * weights.
 */
export const DROP_DEAD_CHANNELS_DEFAULTS = {
  /**
   * Channels are pruned, smallest contribution first, until their contributions add up to this. A higher value prunes
   * more, with more error. Empirical: it is about a fortieth of 1/127, the relative step of an int8 weight.
   */
  maxTotalContribution: 2e-4,
  /**
   * A channel with a non-zero contribution is pruned only if its weights' magnitude is at most this fraction of the
   * layer's largest channel's. Empirical.
   */
  maxRelativeAmplitude: 1e-3,
  /**
   * When the next Conv's total is summed over the channels, each channel's term is capped at this quantile of the
   * terms, so that a few huge weights cannot make all other channels look negligible. The channel at this quantile
   * stands for a typical *live* channel, whose weights are not almost zero. A lower value prunes less. Empirical.
   */
  liveChannelQuantile: 0.75,
  /**
   * A channel is left out of that total if its bias is so negative that the Relu after it probably always gives zero:
   * below -ratio × max(b, -m, 0), where b is the layer's largest bias and m is its median bias. A lower ratio prunes
   * less. Empirical.
   */
  inactiveBiasRatio: 100,
} as const;

/**
 * `channels/merge-projections.ts`, which rewrites the sum of two 1×1 Convs (*projections*) as one Conv on their
 * concatenated inputs.
 */
export const MERGE_PROJECTIONS_DEFAULTS = {
  /**
   * The Convs are merged only if the L2 norms of their weights differ by at most this factor. Empirical: the merged
   * weights share their scales, so a higher limit merges more layers but rounds the smaller weights more coarsely.
   */
  maxWeightNormRatio: 4,
} as const;

/** `channels/pad-channels.ts`, which pads channel counts to the multiples that the fast int8 kernels need. */
export const PAD_CHANNELS_DEFAULTS = {
  /**
   * A tensor stays unpadded if padding would multiply its channel count by more than this. Empirical: beyond it, the
   * extra arithmetic costs more than the faster kernel saves.
   */
  maxGrowth: 2,
} as const;

/**
 * `channels/winograd-conv.ts`, which computes a 3×3 Conv by Winograd's F(2, 3), with two thirds of the multiplications.
 */
export const WINOGRAD_DEFAULTS = {
  /**
   * A Conv with I input and O output channels is rewritten only if I × O / (I + O) is at least this. The saved
   * multiplications grow with I × O, and the added input and output transforms with I + O. Empirical: the two break
   * even near this value.
   */
  minChannelProductOverSum: 64,
  /**
   * A Conv is rewritten only if its input has at least this many pixels. Empirical: the rewrite enlarges the weights by
   * a third, and on a smaller input, reading the weights takes most of the time.
   */
  minPixels: 144,
} as const;

/**
 * `first-layers/interleave-input-channels.ts`, which interleaves an image's colours into one channel, so that a float
 * first layer passes over its output once instead of once per colour.
 */
export const INTERLEAVE_INPUT_DEFAULTS = {
  /**
   * A layer with more kernel positions than this is left alone. Empirical: it is compute-bound, so saving memory
   * traffic does not help it.
   */
  maxKernelPositions: 9,
  /**
   * Interleaving a channels-first image takes a copy, which is made only if the layer's output has at least this many
   * elements. Empirical: a smaller output stays in the CPU's cache, so passing over it again is cheap.
   */
  minOutputElements: 2 ** 18,
} as const;

/** `first-layers/pad-first-layer.ts`, which pads an image from three channels to four for the fast int8 kernel. */
export const PAD_FIRST_LAYER_DEFAULTS = {
  /**
   * A first layer with more kernel positions than this is left alone. Empirical: the fast kernel has an overhead per
   * position, which then outweighs what it saves.
   */
  maxKernelPositions: 25,
} as const;

/**
 * `first-layers/space-to-depth.ts`, which rewrites a strided first layer as a SpaceToDepth and a Conv with a smaller
 * kernel.
 */
export const SPACE_TO_DEPTH_DEFAULTS = {
  /**
   * A first layer with fewer kernel positions than this is left alone. Empirical: padding the image to four channels is
   * then just as fast, and also works at dynamic image sizes.
   */
  minKernelPositions: 16,
} as const;

/** `first-layers/unroll-first-layer.ts`, which rewrites a first layer as im2col and a 1×1 Conv. */
export const UNROLL_FIRST_LAYER_DEFAULTS = {
  /** A layer with fewer output pixels is left alone. Empirical: the im2col's nodes would cost more than they save. */
  minOutputPixels: 2 ** 11,
  /**
   * A layer with more output pixels is left alone. Empirical: the im2col's copies of the image would outgrow the
   * caches.
   */
  maxOutputPixels: 2 ** 18,
} as const;

/**
 * `resampling/convolve-before-resize.ts`, which replaces upsampling and a 3×3 Conv with four 2×2 kernels at half the
 * resolution and a DepthToSpace.
 */
export const CONVOLVE_BEFORE_RESIZE_DEFAULTS = {
  /**
   * A Conv is rewritten only if at least this many of its input channels come from the upsampling. Empirical: with
   * fewer, the DepthToSpace and the cropping after it cost as much time as is saved.
   */
  minUpsampledChannels: 24,
  /**
   * A Conv is rewritten only if its output has at least this many pixels. Empirical: every 9 weights become 16, and on
   * a smaller output, too little time is saved to justify the larger file.
   */
  minPixels: 256,
} as const;

/** When an encoder's dense layers run on the real tokens only. See `padding/skip-padding.ts`. */
export const SKIP_PADDING_DEFAULTS = {
  /**
   * The share of the dense layers' work that must be able to skip the padding. The keys and values of attention always
   * can, but alone they do not pay for the Gathers. Empirical: a lower value slows more models down on unpadded inputs.
   */
  minWorkShare: 0.5,
};
