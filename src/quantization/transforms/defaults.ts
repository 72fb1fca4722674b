/**
 * Empirical constants of cross-layer equalization and of the search for calibration ranges, for static quantization.
 * Changing any of them can change the written model.
 *
 * A *peak* is the largest magnitude that a tensor or a channel reaches on one sample. A *trial* is a quickly built
 * quantized model, whose outputs are compared with FP32's.
 */

/**
 * Cross-layer equalization, which multiplies a tensor's small channels by scales above 1 before it is quantized. A
 * *noise ratio* is the tensor's rounding noise with those scales, divided by its noise without them. Where the scales need
 * extra work at run time, they are kept only if that ratio is at most the matching `maxNoiseRatioFor…` field. Raising
 * such a maximum gives a more accurate and slower model.
 */
export const EQUALIZATION = {
  /**
   * The largest equalization scale (a factor; empirical). A higher limit gives small channels more resolution, but a
   * channel that needs more was almost zero during calibration, and would saturate on the first input that activates
   * it.
   */
  maxScale: 1024,
  /**
   * The highest noise ratio at which the input x of a HardSwish, x · HardSigmoid(x), is equalized (empirical).
   * Per-channel scales turn the HardSigmoid, its *gate*, from a cheap Clip into a depthwise Conv.
   */
  maxNoiseRatioForGate: 1 / 3,
  /**
   * The highest noise ratio at which a tensor gets an extra float Mul to apply its scales, where no preceding layer can
   * take them into its weights (empirical).
   */
  maxNoiseRatioForMul: 0.6,
  /**
   * The highest noise ratio at which a feature map gets an extra float Mul and Add to undo its scales, where no
   * following layer can take them into its weights (empirical).
   */
  maxNoiseRatioForInverseTransform: 0.1,
  /**
   * The number of equal intervals into which an asymmetric tensor's range is cut when its scales are chosen. Each
   * boundary between two of them is tried as the zero point (empirical). More intervals fit the channels slightly
   * better, and take longer.
   */
  zeroPointIntervals: 16,
} as const;

/**
 * The search for the best *range config*. It builds a trial for each of up to three configs: equalized ranges with a
 * margin beyond the observed peaks, the same with a wider margin, and plain min/max ranges. Each config is fitted to
 * most of the calibration samples, and evaluated on the rest, which are *held out*.
 */
export const RANGE_SEARCH = {
  /**
   * The fewest calibration samples for which the search runs (empirical). With fewer, plain min/max ranges are used,
   * since the variation of a channel's peak cannot be estimated, and too few samples are left to hold out.
   */
  minSamples: 8,
  /**
   * The fraction of the calibration samples that is held out (empirical). Higher compares the configs more reliably,
   * but leaves fewer samples to fit their ranges to.
   */
  heldOutFraction: 1 / 4,
  /**
   * The most samples that are held out (empirical). More samples compare the configs more reliably, and slow each trial
   * down.
   */
  maxHeldOutSamples: 32,
  /**
   * A tensor's range margin is chosen to minimize `clippingCost` × squared clipping error + squared rounding error
   * (empirical). Higher gives wider ranges. The cost is above 1 because clipping errors all have one sign and hit the
   * largest activations, so the next layer does not average them out.
   */
  clippingCost: 4,
  /**
   * The smallest margin in the config with the wider margin, in standard deviations of a channel's peak across the
   * samples (empirical). Higher clips less on new data, and rounds more coarsely.
   */
  wideMargin: 2,
  /**
   * Unless `--per-tensor` is set, a transformer takes the equalized ranges with the normal margin, without any trial,
   * if its estimated clipping error on the held-out samples is below this fraction of its rounding error (empirical).
   * Higher skips the slow trials more often, and may miss a better config. Other models always run the trials, because
   * a mean over all tensors can hide one badly clipped tensor.
   */
  minClippingRatioForTrials: 0.02,
  /**
   * A config replaces the best so far if its output error is smaller by more than this factor (empirical). Lower
   * switches configs more readily, sometimes on a difference that is only chance.
   */
  decisiveErrorFactor: 2,
  /**
   * A config also replaces the best so far if it lowers the total output error by more than this many standard errors
   * of that difference (empirical). Lower switches configs more readily, sometimes by chance.
   */
  decisiveStandardErrors: 2,
} as const;

/**
 * Clipping of the high peaks that only a few samples reach. It gives typical samples more resolution, and costs
 * accuracy on those few. One trial with clipping and one without decide whether clipping is used.
 */
export const PEAK_CLIPPING = {
  /**
   * The limit to which peaks are clipped, as a multiple of the tensor's median peak (empirical). Lower gives more
   * resolution, and clips more samples.
   */
  clipFactor: 1.5,
  /**
   * Clipping is tried only if some tensor's largest peak exceeds this multiple of its median peak (empirical). Lower
   * tries it on more models, which takes time.
   */
  rarePeakFactor: 3,
  /**
   * The number of samples with the highest peaks on which the two trials are evaluated (empirical). More samples
   * compare the trials more reliably, and take longer.
   */
  outlierSampleCount: 8,
  /**
   * The number of other samples on which the two trials are evaluated, weighted to represent all the rest (empirical).
   * More samples compare the trials more reliably, and take longer.
   */
  typicalSampleCount: 16,
} as const;

/**
 * Clipping in speech synthesis models. Loudness is perceived on a logarithmic scale, so quiet passages need fine
 * resolution, while loud ones mask their own clipping.
 */
export const SPEECH_CLIPPING = {
  /**
   * The clipping limits that are tried in turn until the output error stops falling, as multiples of the tensor's
   * median peak (empirical). Lower gives more resolution, and clips more.
   */
  clipFactors: [0.8, 0.55, 0.4, 0.28],
  /**
   * The number of samples on which each limit is evaluated (empirical). More samples compare the limits more reliably,
   * and take longer.
   */
  sampleCount: 6,
  /**
   * A tensor counts as a waveform, and may be clipped, if its time axis is downsampled from the output audio by less
   * than this factor (empirical). Higher also clips the vocoder's earlier tensors, which hold features per frame and
   * are harmed by clipping.
   */
  maxDownsampling: 100,
} as const;
