/**
 * Empirical constants of the activation transforms, which reduce outliers in the input of a MatMul whose activations
 * are quantized at run time. Changing any of them changes the written model.
 */

/** SmoothQuant. A smoothing scale multiplies one input channel, and is given relative to the median channel's scale. */
export const SMOOTHQUANT = {
  /**
   * The largest smoothing scale (a factor; empirical). With group-wise weights, the smallest is 1 / `maxScale`. A
   * higher limit smooths more, but risks amplifying a channel that was small only on the calibration samples.
   */
  maxScale: 16,
  /**
   * The smallest smoothing scale where the weights have one scale per output channel (a factor; empirical). A lower
   * limit shrinks activation outliers further, but enlarges the weights that multiply them, which coarsens the rounding
   * of any output channel where such a weight becomes the largest. `NOISE_ESTIMATE` samples too few output channels to
   * notice the affected channels, so this limit protects them.
   */
  minScaleForPerChannelWeights: 0.4,
} as const;

/** Outlier decomposition, which computes a few input channels in float. */
export const OUTLIER_DECOMPOSITION = {
  /**
   * A channel is an outlier if its RMS exceeds this multiple of the median channel's (empirical). Lower is more
   * accurate, and slower.
   */
  thresholdFactor: 4,
  /**
   * The largest fraction of the channels that is computed in float (empirical). Higher is more accurate, but slower and
   * larger.
   */
  maxFraction: 1 / 48,
} as const;

/** Hadamard rotation, which mixes each block of consecutive input channels to spread an outlier over them. */
export const HADAMARD_ROTATION = {
  /**
   * The block sizes that are tried, in channels: ascending powers of two, up to 64 (empirical). A larger block spreads
   * an outlier further, and takes more arithmetic.
   */
  sizes: [16, 64],
} as const;

/** Massive activations: rare tokens, such as a decoder's first, whose norm can be a thousand times the others'. */
export const MASSIVE_ACTIVATIONS = {
  /**
   * Before the statistics that choose the transforms are computed, each token is scaled down to at most this multiple
   * of the median norm (empirical). Higher fits the transforms better to those few tokens, and worse to all the others.
   */
  maxNormFactor: 3,
} as const;

/** The estimate of a layer's quantization noise, by which its transforms are chosen. */
export const NOISE_ESTIMATE = {
  /** The number of output channels whose weights enter the estimate (empirical). More are more accurate, and slower. */
  sampledOutputChannels: 48,
  /** The number of calibration tokens that enter the estimate (empirical). More are more accurate, and slower. */
  sampledTokens: 48,
  /**
   * The number of bits that the estimate assumes for per-channel int8 weights (empirical). It is under 8 because their
   * range is reduced, so that the 16-bit sums in x64 kernels cannot saturate. Lower favors the transforms that reduce
   * the weights' rounding noise over those that reduce the activations'.
   */
  perChannelWeightBits: 7.5,
} as const;

/**
 * The run-time cost of each transform, in arbitrary *cost units*, and the reduction in noise that justifies one unit.
 */
export interface TransformCosts {
  /** The cost of subtracting the channel means. */
  centering: number;
  /** The cost of the per-channel Mul that applies smoothing scales or zeroes the outlier channels. */
  channelScaling: number;
  /** The cost of gathering the outlier channels and multiplying them in float. */
  outlierDecomposition: number;
  /** The cost of computing and applying a scale per token. */
  perToken: number;
  /** The fixed cost of a Hadamard rotation. */
  rotation: number;
  /** The further cost of a rotation for each channel of its block size. */
  rotationPerChannel: number;
  /**
   * Transforms that cost c units are used only if they leave less than (1 − `requiredNoiseReduction`)^c of the layer's
   * quantization noise. Higher gives a faster and less accurate model.
   */
  requiredNoiseReduction: number;
}

/**
 * The costs for a layer that runs on few tokens. A transform's arithmetic is negligible there, so it costs about one
 * unit for each node that it adds.
 */
const NODE_OVERHEAD_COSTS = {
  centering: 1,
  channelScaling: 1,
  outlierDecomposition: 2,
  perToken: 1,
  rotation: 1,
  rotationPerChannel: 1 / 128,
};

/**
 * The costs of the transforms for each kind of layer, where no sensitivity analysis chooses them. All are empirical, and trade the model's speed against its
 * accuracy.
 */
export const TRANSFORM_COSTS = {
  /** Dynamic int8 in a decoder, which runs one token at a time. */
  decode: { ...NODE_OVERHEAD_COSTS, requiredNoiseReduction: 0.06 },
  /** Group-wise weights. Their kernel is already slower than the int8 kernel, so a transform must remove more noise. */
  groupWise: { ...NODE_OVERHEAD_COSTS, requiredNoiseReduction: 0.3 },
  /**
   * Any other dynamic int8 layer, such as a *promoted* one in a model whose other layers have 4 bits. Those cause nearly all
   * the error, so a transform here must remove much noise to be worth its time.
   */
  promoted: { ...NODE_OVERHEAD_COSTS, requiredNoiseReduction: 0.4 },
} satisfies Record<string, TransformCosts>;
