/**
 * Empirical thresholds of the lowerings: the rewrites that reshape a graph for ONNX Runtime's fastest CPU kernels. Each
 * object is named after its rewrite, whose file explains the method. Changing a value changes the written model.
 *
 * A *tap* is one spatial position of a convolution kernel, so a 3×3 kernel has 9. Pixel counts are per image.
 */

/** `activations/decompose-softmax.ts`: a Softmax over channels as arithmetic on whole channel planes. */
export const DECOMPOSE_SOFTMAX_DEFAULTS = {
  /** The fewest elements in a channel plane. Empirical: on smaller planes, four more nodes cost more than they save. */
  minPlaneElements: 256,
} as const;

/**
 * `activations/fold-residual-norms.ts`: a BatchNormalization's shift moved into a residual sum. The limits trade the
 * time of the removed norms against quantization error. They are tuned on ResNet50 v2 only.
 */
export const FOLD_RESIDUAL_NORMS_DEFAULTS = {
  /** How far a channel's values are assumed to reach from their mean, in standard deviations. Empirical. */
  rangeStdDevs: 5,
  /** The largest factor by which the shift may widen the sum's per-tensor range. Empirical. */
  maxRangeGrowth: 2,
  /** The largest factor by which the shift may raise the channels' mean rounding-noise power. Empirical. */
  maxNoiseGrowth: 2.5,
} as const;

/**
 * `channels/drop-dead-channels.ts`: structured pruning of channels with vanished weights. Looser limits prune more,
 * with more error.
 */
export const DROP_DEAD_CHANNELS_DEFAULTS = {
  /**
   * The largest fraction of any consumer's output that the dropped channels may contribute together. Empirical: it is a
   * fortieth of an int8 weight's rounding step.
   */
  maxTotalContribution: 2e-4,
  /** The largest weight magnitude of a dead channel, as a fraction of the largest channel's. Empirical. */
  maxRelativeMagnitude: 1e-3,
  /** The quantile of the channels' contributions that represents a normal, live channel. Empirical. */
  liveChannelQuantile: 0.75,
  /**
   * A channel is assumed never to activate if its bias is negative, and this many times as large in magnitude as both
   * the layer's median bias and its most positive one. Empirical.
   */
  inactiveBiasRatio: 100,
} as const;

/** `channels/merge-projections.ts`: the sum of two 1×1 Convs as one Conv. */
export const MERGE_PROJECTIONS_DEFAULTS = {
  /**
   * The largest ratio between the L2 norms of the two weights. Empirical: the merged weights share their scales, so a
   * higher limit merges more layers but rounds the smaller weights more coarsely.
   */
  maxWeightNormRatio: 4,
} as const;

/** `channels/pad-channels.ts`: channel counts padded to the multiples that the fast int8 kernels need. */
export const PAD_CHANNELS_DEFAULTS = {
  /**
   * The largest factor by which a channel count may grow. Empirical: it trades extra arithmetic for the faster kernel.
   */
  maxGrowth: 2,
} as const;

/** `channels/winograd-conv.ts`: Winograd F(2, 3) for 3×3 Convs. */
export const WINOGRAD_DEFAULTS = {
  /**
   * The smallest inputs × outputs / (inputs + outputs), in channels. The saved multiplications grow with the numerator
   * and the added transforms with the denominator. Empirical: a transformed value costs about as much as twenty dense
   * multiplications, and the two break even near here.
   */
  minEffectiveChannels: 64,
  /**
   * The fewest input pixels. Empirical: the weights grow by a third, and on a smaller map reading them dominates the
   * time.
   */
  minPixels: 144,
} as const;

/** `first-layers/interleave-input-channels.ts`: a float first layer on a single interleaved plane. */
export const INTERLEAVE_INPUT_DEFAULTS = {
  /** The most kernel taps. Empirical: a larger kernel is compute-bound, so saving memory traffic does not help it. */
  maxTaps: 9,
  /**
   * The fewest output elements for which copying a channels-first image pays. Empirical: a smaller output stays in a
   * core's cache between the kernel's passes.
   */
  minOutputElements: 2 ** 18,
} as const;

/** `first-layers/pad-first-layer.ts`: an image padded from three channels to four. */
export const PAD_FIRST_LAYER_DEFAULTS = {
  /** The most kernel taps. Empirical: with more, the fast kernel's overhead per tap outweighs what it saves. */
  maxTaps: 25,
} as const;

/** `first-layers/space-to-depth.ts`: a strided first layer as a SpaceToDepth and a smaller kernel. */
export const SPACE_TO_DEPTH_DEFAULTS = {
  /**
   * The fewest kernel taps. Empirical: with fewer, padding the channels to four is as fast and needs no static size.
   */
  minTaps: 16,
} as const;

/** `first-layers/unroll-first-layer.ts`: a first layer as im2col and a 1×1 Conv. */
export const UNROLL_FIRST_LAYER_DEFAULTS = {
  /** The fewest output pixels. Empirical: with fewer, the extra nodes cost more than they save. */
  minOutputPixels: 2 ** 11,
  /** The most output pixels. Empirical: with more, the copies of the image outgrow the caches. */
  maxOutputPixels: 2 ** 18,
} as const;

/** `resampling/convolve-before-resize.ts`: a 3×3 Conv after upsampling, computed at the lower resolution. */
export const CONVOLVE_BEFORE_RESIZE_DEFAULTS = {
  /** The fewest upsampled input channels. Empirical: with fewer, assembling the output costs as much as is saved. */
  minUpsampledChannels: 24,
  /**
   * The fewest output pixels. Empirical: the weights grow by seven ninths, and on a smaller map that saves too little
   * time.
   */
  minPixels: 256,
} as const;
