/**
 * Empirical constants of the observers, and of the calibration ranges that are derived from their statistics. Changing
 * any of them changes the written model. A *peak* is the extreme value that a channel reaches on one sample.
 */

/** The min/max observer. */
export const MIN_MAX = {
  /**
   * The most samples of one dataset whose peaks are stored separately (empirical). More estimate the variation of the
   * peaks better, and take more memory.
   */
  maxStoredSamples: 100,
} as const;

/**
 * The range margin: the room that a channel's range has beyond its largest observed peak, for data that calibration did
 * not see.
 */
export const RANGE_MARGIN = {
  /**
   * The margins that are tried for each tensor, in standard deviations of a channel's peak (empirical). A wider one
   * clips less on new data, and gives coarser steps.
   */
  candidates: [0, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 16, 24],
  /**
   * The least upper bound of a channel after a ReLU, in standard deviations of its peak before the ReLU (empirical).
   * Higher leaves more room for a channel that was never positive in calibration, and lets equalization scale it up
   * less.
   */
  minReluUpperBound: 2,
} as const;

/** Sparse token tensors, such as a GELU's output, in which any channel may be large on the next input. */
export const SPARSE_TENSORS = {
  /**
   * A token tensor counts as sparse if its best margin exceeds this many standard deviations (empirical). Lower gives
   * more tensors a shared range, which is safer on new data, but leaves less for equalization to gain.
   */
  marginThreshold: 2,
  /**
   * In a sparse tensor, the widest one in this many channels keeps its own range, and the others share one (empirical).
   * Higher widens the shared range, with the same trade-off.
   */
  channelsPerOutlier: 32,
} as const;

/** The calibration methods that use histograms: percentile, entropy and MSE. */
export const HISTOGRAM_METHODS = {
  /**
   * The number of bins (empirical). This still resolves the bulk of the values beside an outlier a thousand times their
   * size. More take more memory and time, and a bin's index must fit a uint16.
   */
  bins: 2 ** 15,
  /**
   * The fraction of the non-zero values that the percentile method clips on each side (empirical). Higher gives finer
   * steps.
   */
  percentileTail: 1e-5,
  /**
   * The largest fraction that the entropy method may clip on each side (empirical). Higher gives finer steps, but on
   * spiky distributions the KL divergence alone would clip far too much.
   */
  maxEntropyTail: 1e-3,
  /**
   * The number of cells per quantization step over which the entropy method compares distributions (empirical). More
   * take longer.
   */
  entropyCellsPerStep: 8,
  /**
   * The factor by which each step of the entropy and MSE searches shrinks the range (empirical). Nearer 1 is finer, and
   * slower.
   */
  shrinkFactor: 0.95,
  /**
   * The fraction of the full range at which those searches stop (empirical). Lower handles more extreme outliers, and
   * takes longer.
   */
  minRangeFraction: 1e-3,
} as const;

/** The block-diagonal Hessians for GPTQ. A *patch* is the vector of inputs behind one output value. */
export const HESSIAN_DEFAULTS = {
  /**
   * The widest block, in inputs (channels × kernel positions; empirical). This holds 16 channels of a 3×3 kernel.
   * GPTQ's time grows with it, while a CNN's accuracy hardly does.
   */
  maxBlockSize: 160,
  /**
   * The widest block for a layer that reads tokens, in inputs (empirical). Their features correlate across the whole
   * layer, so wide blocks are worth their time.
   */
  maxTokenBlockSize: 2048,
  /**
   * The limit on block size × the model's number of weights, which is proportional to GPTQ's multiply-adds (empirical).
   * It gives a huge model narrower blocks, and so trades accuracy against quantization time.
   */
  maxRoundingWork: 2 ** 35,
  /**
   * The most kernel positions that a layer may have and still get a Hessian (empirical). Higher takes more time and
   * memory.
   */
  maxKernelPositions: 320,
  /**
   * The number of patches to aim for, per input of a block (empirical). More give a better covariance, and slow
   * calibration down.
   */
  patchesPerInput: 32,
  /**
   * The least number of patches to aim for, over all samples (empirical). More give a better mean, and slow calibration
   * down.
   */
  minPatches: 2048,
  /** The fewest patches that are taken from one sample, if it has that many (empirical), with the same trade-off. */
  minPatchesPerSample: 16,
  /** The most patches that are taken from one sample (empirical), with the same trade-off. */
  maxPatchesPerSample: 256,
} as const;

/** The sample of a MatMul's input rows (tokens), from which its activation transforms are chosen. */
export const INPUT_ROWS = {
  /**
   * The number of rows that is kept, up to a factor of two (empirical). This gives each channel's mean and spread to
   * within about 10%. More take more memory.
   */
  keptRowCount: 128,
  /**
   * One in this many rows is left out of the Hessian (empirical). GPTQ overfits the rows in its Hessian, so its error
   * is measured on these. Lower measures it better, and leaves GPTQ less data.
   */
  heldOutInterval: 37,
} as const;
