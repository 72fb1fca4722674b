/**
 * Empirical constants of the activation transforms, which reduce outliers in the input of a MatMul whose activations
 * are quantized at run time. Changing any of them changes the written model.
 */

/** SmoothQuant. A smoothing scale multiplies one input channel, and is given relative to the median channel's scale. */
export const SMOOTHQUANT = {
  /**
   * The largest smoothing scale, and with group-wise weights the reciprocal of the smallest (a factor; empirical). A
   * higher limit smooths more, but risks amplifying a channel that was small only on the calibration samples.
   */
  maxScale: 16,
  /**
   * The smallest smoothing scale with per-channel weights (a factor; empirical). A lower limit shrinks activation
   * outliers further, but enlarges that input's weights, and so coarsens every output channel that has a large weight
   * on it. Those outputs are few, so the sampled error estimate misses them.
   */
  minScalePerChannel: 0.4,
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

/** Hadamard rotation. */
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
   * The cap on a token's norm in the statistics, as a multiple of the median norm (empirical). Higher fits those few
   * tokens better, at the expense of all the others.
   */
  maxNormFactor: 3,
} as const;

/** The estimate of a layer's quantization noise, by which its transforms are chosen. */
export const NOISE_ESTIMATE = {
  /**
   * The number of output channels whose weights are sampled (empirical). Trades the estimate's accuracy against
   * quantization time.
   */
  sampledOutputs: 48,
  /** The number of input rows (tokens) that are sampled (empirical), with the same trade-off. */
  sampledRows: 48,
  /**
   * The effective width of per-channel int8 weights, in bits (empirical). The limit that keeps x64 kernels from
   * saturating costs about half a bit. Lower favors transforms that spare the weights over those that spare the
   * activations.
   */
  perChannelWeightBits: 7.5,
} as const;

/** The run-time cost of each transform, in arbitrary *cost units*, and the accuracy that a unit must buy. */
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
   * The fraction of the layer's noise that each cost unit must remove. Higher gives a faster and less accurate model.
   */
  requiredNoiseReduction: number;
}

/**
 * On few tokens a layer mostly waits for its weights, so a transform costs about one unit for each node that it adds.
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
 * The costs of the transforms for each kind of layer. All are empirical, and trade the model's speed against its
 * accuracy.
 */
export const TRANSFORM_COSTS = {
  /** Dynamic int8 in a decoder, which runs one token at a time. */
  decode: { ...NODE_OVERHEAD_COSTS, requiredNoiseReduction: 0.06 },
  /** Group-wise weights. Their kernel is slower, so it has less time to spare. */
  groupWise: { ...NODE_OVERHEAD_COSTS, requiredNoiseReduction: 0.3 },
  /**
   * A layer of a 4-bit model that was promoted to int8. A transform's bytes and time compete with promoting another
   * layer.
   */
  promoted: { ...NODE_OVERHEAD_COSTS, requiredNoiseReduction: 0.15 },
  /**
   * Dynamic int8 in an encoder. On many tokens, the cost lies in each pass over them and in the rotation's arithmetic.
   */
  encode: {
    centering: 1.2,
    channelScaling: 0.7,
    outlierDecomposition: 2.5,
    perToken: 2.4,
    rotation: 0.3,
    rotationPerChannel: 1 / 20,
    requiredNoiseReduction: 0.15,
  },
} satisfies Record<string, TransformCosts>;

/**
 * The layer width, in channels, for which the `encode` costs hold (empirical). Beside a narrower layer, the same passes
 * are a larger share of the time, so their costs are scaled up. Higher gives narrow layers fewer transforms.
 */
export const ENCODE_REFERENCE_WIDTH = 768;
