/** Empirical settings for preparing calibration samples. Changing one can change the written model. */

/**
 * Settings for calibrating a model that takes an attention mask or sequence lengths. If the user's samples have no
 * padding, calibration swaps some for copies whose tails are masked, as in a padded batch. See `padded-variants.ts`.
 */
export const PADDED_VARIANT_DEFAULTS = {
  /**
   * The leading fraction of the sequence that stays unmasked in each copy: the first copy keeps 75%, and so on. The
   * list's length is the most copies that are made. Empirical: more entries cover more amounts of padding, but leave
   * fewer unpadded samples.
   */
  unmaskedFractions: [0.75, 0.5, 0.25, 0.1, 0.9, 0.6, 0.35, 0.2],
  /**
   * The number of samples that are checked for existing padding. An input that has padding in any of them is left
   * alone. Empirical: checking more finds rarer padding, but takes longer.
   */
  inspectedSampleCount: 16,
  /**
   * A float input that is all ones, and has no "mask" in its name, is treated as a mask only if it has at least this
   * many elements. Empirical: a lower limit finds shorter masks, but mistakes inputs such as scale factors for them.
   */
  minUnnamedMaskElements: 8,
} as const;

/**
 * Settings for streaming models, which take one short chunk of a signal per run, and carry a recurrent state to the
 * next run.
 */
export const STREAMING_DEFAULTS = {
  /**
   * A subset of a stream is made of evenly spaced segments, each of this many consecutive chunks. Empirical: longer
   * segments give the state more time to settle, but cover fewer parts of the data.
   */
  chunksPerSegment: 16,
  /**
   * The number of chunks that each audio file is expected to supply, which decides how many files are opened.
   * Empirical: a higher value gives longer streams, but from fewer files.
   */
  chunksPerAudioFile: 64,
  /**
   * The number of the user's samples whose state inputs are compared. If the states differ between samples, they are
   * used as given. Otherwise the given states are taken for placeholders, and the FP32 model is run to compute real
   * states. Empirical: comparing more detects a state that rarely changes, but takes longer.
   */
  comparedSampleCount: 8,
} as const;

/**
 * The sizes to try for dynamic axes when a model has to run on synthetic inputs. They are tried in order until the
 * model runs without an error. Empirical: the sizes that most models accept come first.
 */
export const TRIAL_SIZE_DEFAULTS = {
  /** The height and width of an image input, in pixels. */
  imageSides: [224, 256, 640],
  /** The length of each dynamic axis of any other input, in elements. A dynamic batch axis always gets 1. */
  otherLengths: [16, 1, 256],
  /** The length that is tried last, for a waveform. Attention over as many tokens would take gigabytes. */
  waveformLength: 16000,
} as const;
