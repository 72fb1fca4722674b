/**
 * Empirical constants of cross-layer equalization and of the search for calibration ranges, for static quantization.
 * Changing any of them changes the written model. A *peak* is the largest magnitude that a tensor or a channel reaches
 * on one sample.
 */

/** Cross-layer equalization. A *noise ratio* is the rounding noise with equalization over the noise without it. */
export const EQUALIZATION = {
  /**
   * The largest equalization scale (a factor; empirical). A higher limit gives small channels more resolution, but a
   * channel that needs more was almost zero during calibration, and would saturate on the first input that activates
   * it.
   */
  maxScale: 1024,
  /**
   * The highest noise ratio at which a HardSwish's input is equalized (empirical). Trades accuracy against speed:
   * per-channel scales turn the HardSwish's gate from a cheap Clip into a depthwise Conv.
   */
  maxNoiseRatioForGate: 1 / 3,
  /**
   * The highest noise ratio at which a float Mul is kept only to apply the scales (empirical). Trades accuracy against
   * speed.
   */
  maxNoiseRatioForMul: 0.6,
  /**
   * The highest noise ratio at which a feature map is equalized although a float Mul and Add must then undo it
   * (empirical). Trades accuracy against the time of those two nodes.
   */
  maxNoiseRatioForInverseTransform: 0.1,
  /**
   * An asymmetric tensor's zero point is tried at the multiples of 1 / this within its range (a count; empirical). More
   * steps fit the channels slightly better, and take longer.
   */
  zeroPointSteps: 16,
} as const;

/** The search among range configs: ways to derive calibration ranges and equalization from the min/max statistics. */
export const RANGE_SEARCH = {
  /**
   * The fewest calibration samples for which the search runs (empirical). With fewer, the variation of a channel's peak
   * cannot be estimated, and too few samples are left to hold out.
   */
  minSamples: 8,
  /**
   * The fraction of the samples that is held out to compare configs (empirical). Trades a sure comparison against good
   * statistics.
   */
  heldOutFraction: 1 / 4,
  /** The most samples that are held out (empirical). Trades a sure comparison against quantization time. */
  maxHeldOutSamples: 32,
  /**
   * The weight of squared clipping error against squared rounding error (a factor; empirical). Higher gives wider
   * ranges. It is above 1 because clipping errors all have one sign and hit the largest activations, so the next layer
   * does not average them out.
   */
  clippingCost: 4,
  /**
   * The minimum range margin of the "wide margin" config, in standard deviations of a channel's per-sample peak
   * (empirical). Trades resolution for safety on data whose peaks vary more than the samples show.
   */
  wideMargin: 2,
  /**
   * A transformer skips the search if its clipping error is below this fraction of its rounding error (empirical).
   * Trades accuracy against the time of slow trial builds. A CNN never skips it, because the mean over its tensors can
   * hide a single badly clipped one.
   */
  minClippingRatio: 0.02,
  /**
   * A config replaces the best so far if it divides the error by more than this (a factor; empirical). Lower follows
   * the held-out samples more readily, and their noise too.
   */
  decisiveErrorFactor: 2,
  /** A config also wins if it saves more than this many standard errors (empirical), with the same trade-off. */
  decisiveStandardErrors: 2,
} as const;

/** Clipping of rare peaks. It gives typical samples more resolution, and costs accuracy on the rare ones. */
export const PEAK_CLIPPING = {
  /**
   * The limit that is tried, as a multiple of the tensor's median peak (empirical). Lower gives more resolution, and
   * clips more samples.
   */
  clipFactor: 1.5,
  /**
   * Clipping is tried only if some tensor's largest peak exceeds this multiple of its median peak (empirical). Lower
   * costs more trial builds.
   */
  rarePeakFactor: 3,
  /**
   * The number of the rarest samples on which clipping is evaluated (empirical). Trades a sure comparison against
   * quantization time.
   */
  rareSamples: 8,
  /** The number of other samples, which represent all the rest (empirical), with the same trade-off. */
  typicalSamples: 16,
} as const;

/**
 * Clipping in speech synthesis models. Loudness is perceived on a logarithmic scale, so quiet passages need fine
 * resolution, while loud ones mask their own clipping.
 */
export const SPEECH_CLIPPING = {
  /**
   * The limits that are tried in turn, as multiples of the tensor's median peak (empirical). Lower gives more
   * resolution, and clips more.
   */
  clipFactors: [0.8, 0.55, 0.4, 0.28],
  /**
   * The number of samples on which they are evaluated (empirical). Trades a sure comparison against quantization time.
   */
  samples: 6,
  /**
   * A tensor counts as a waveform, and may be clipped, if its time axis is downsampled from the output audio by less
   * than this factor (empirical). Higher also clips the vocoder's earlier tensors, which hold features per frame and
   * are harmed by it.
   */
  maxDownsampling: 100,
} as const;
