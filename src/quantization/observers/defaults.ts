/**
 * Empirical constants of the observers, and of the calibration ranges that are derived from their statistics. Changing
 * any of them changes the written model. A *peak* is the extreme value that a channel reaches on one sample.
 */

/** The min/max observer. */
export const MIN_MAX = {
  /**
   * The most samples of one dataset whose peaks are stored separately (empirical). For further samples, only running
   * maxima are kept. A higher limit estimates the peaks' standard deviation better, and takes more memory.
   */
  maxStoredSamples: 100,
} as const;

/**
 * The range margin: the room that a channel's range has beyond its largest observed peak, for data that calibration did
 * not see.
 */
export const RANGE_MARGIN = {
  /**
   * The margins that are tried for each tensor, in standard deviations of a channel's peak (empirical). The one with
   * the least expected rounding and clipping error is used. A wider margin clips less on new data, and gives a larger
   * quantization step.
   */
  candidates: [0, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 16, 24],
  /**
   * The range of a channel after a ReLU extends to at least this many standard deviations of its peak before the ReLU
   * (empirical). A higher value clips less if a channel that was never positive in calibration is positive on new data,
   * but cross-layer equalization can then scale that channel up less.
   */
  minReluUpperBoundInStdDevs: 2,
} as const;

/**
 * The ranges of sparse inputs to a transformer's layers, such as a GELU's output. Any of their channels may be large on
 * the next sample, so most channels share one range in place of their observed ranges.
 */
export const SPARSE_TENSORS = {
  /**
   * Such an input counts as sparse if the margin chosen from `RANGE_MARGIN.candidates` exceeds this (empirical). A
   * lower threshold gives more tensors a shared range, which clips less on new data, but lets cross-layer equalization
   * scale narrow channels up less.
   */
  marginThreshold: 2,
  /**
   * In a sparse tensor of N channels, the N / `channelsPerOutlier` widest keep their ranges, and the other channels are
   * widened to the narrowest of the kept ranges (empirical). A higher value widens the shared range, which clips less
   * and rounds more coarsely.
   */
  channelsPerOutlier: 32,
} as const;

/** The calibration methods that use histograms: percentile, entropy and MSE. */
export const HISTOGRAM_METHODS = {
  /**
   * The number of histogram bins (empirical). With an outlier 1,000 times the typical value, typical values still span
   * about 32 bins. More bins take more memory and time, and a bin's index must fit a uint16.
   */
  bins: 2 ** 15,
  /**
   * The fraction of the non-zero values that the percentile method clips on each side (empirical). A higher fraction
   * gives a smaller quantization step.
   */
  percentileTail: 1e-5,
  /**
   * The largest fraction that the entropy method may clip on each side (empirical). A higher fraction allows a smaller
   * quantization step, but on spiky distributions the KL divergence alone would clip far too much.
   */
  entropyMaxTailFraction: 1e-3,
  /**
   * The entropy method computes its KL divergence on this many equal subdivisions (cells) of each quantization step
   * (empirical). More cells resolve the distribution better, and take longer.
   */
  entropyCellsPerStep: 8,
  /**
   * The factor by which each iteration of the entropy and MSE searches shrinks the range (empirical). A factor nearer 1
   * tries more ranges, and takes longer.
   */
  shrinkFactor: 0.95,
  /**
   * The fraction of the full range at which those searches stop (empirical). Lower handles more extreme outliers, and
   * takes longer.
   */
  minRangeFraction: 1e-3,
} as const;

/**
 * The Hessians for GPTQ, Σ x·xᵀ, of which only the diagonal blocks are kept. Each x is a *patch*: the vector of input
 * values from which a layer computes one output position. A block's *size* is its number of rows, which is its input
 * channels × the layer's kernel positions.
 */
export const HESSIAN_DEFAULTS = {
  /**
   * The largest block size (empirical), which holds 16 channels of a 3×3 kernel. Larger blocks make GPTQ slower, and
   * hardly make a CNN more accurate.
   */
  maxBlockSize: 160,
  /**
   * The limit that replaces `maxBlockSize` for a transformer's layers, whose input rows are tokens (empirical). All
   * their input channels are correlated, so larger blocks do improve accuracy.
   */
  maxTokenBlockSize: 2048,
  /**
   * The limit on block size × the model's number of weights, which is proportional to GPTQ's multiply-adds (empirical).
   * A model that would exceed it gets smaller blocks, which are faster and less accurate.
   */
  maxRoundingWork: 2 ** 35,
  /**
   * The most kernel positions (height × width in 2-D) that a layer may have and still get a Hessian (empirical). A
   * layer with more is rounded without GPTQ. A higher limit takes more time and memory.
   */
  maxKernelPositions: 320,
  /**
   * A layer's Hessian aims for this many patches per row of a block, over all samples (empirical). More patches give a
   * better covariance, and slow calibration down.
   */
  patchesPerBlockRow: 32,
  /**
   * The Hessian aims for at least this many patches, however small its blocks (empirical). More patches give a better
   * mean input for bias correction, and slow calibration down.
   */
  minPatches: 2048,
  /**
   * The fewest patches that are taken from one sample, if it has that many (empirical). A higher floor slows
   * calibration on large datasets.
   */
  minPatchesPerSample: 16,
  /**
   * The most patches that are taken from one sample (empirical). A lower limit is faster, but a small dataset then
   * yields too few patches.
   */
  maxPatchesPerSample: 256,
} as const;

/**
 * The input rows (one per token) that are kept for each MatMul in dynamic and group-wise quantization. Its activation
 * transforms, such as smoothing and rotation, are chosen on them.
 */
export const INPUT_ROW_DEFAULTS = {
  /**
   * Between this many and twice this many rows are kept (empirical), which gives each channel's mean and standard
   * deviation to within about 10%. More rows take more memory. This also limits the held-out rows.
   */
  keptRowCount: 128,
  /**
   * One in this many rows is left out of the Hessian (empirical). GPTQ overfits the rows in its Hessian, so its error
   * is measured on these held-out rows. A lower interval measures it better, and leaves GPTQ less data.
   */
  heldOutInterval: 37,
} as const;
