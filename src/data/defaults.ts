/** Empirical settings for preparing calibration samples. Changing one can change the written model. */

/** Settings for the padded copies of samples that calibration adds. See `padded-variants.ts`. */
export const PADDED_VARIANT_DEFAULTS = {
  /**
   * The fraction of each sequence that stays unmasked, with one padded copy for each entry. Empirical: more entries
   * cover more amounts of padding, but lengthen calibration.
   */
  unmaskedFractions: [0.75, 0.5, 0.25, 0.1, 0.9, 0.6, 0.35, 0.2],
  /**
   * The number of samples that are checked for existing padding. Empirical: more find rarer padding, but take longer to
   * read.
   */
  inspectedSampleCount: 16,
  /**
   * The fewest elements for which an all-ones float input counts as a mask when its name does not say so. Empirical: a
   * lower limit finds smaller masks, but mistakes settings such as scale factors for them.
   */
  minUnnamedMaskElements: 8,
} as const;

/** Settings for streaming models, which carry a state from each chunk of input to the next. */
export const STREAMING_DEFAULTS = {
  /**
   * The number of consecutive samples that are picked together. Empirical: longer runs let the state warm up, but cover
   * fewer parts of the data.
   */
  chunksPerSegment: 16,
  /**
   * The number of consecutive chunks to aim for from each audio file. Empirical: more give longer streams, but from
   * fewer files.
   */
  chunksPerAudioFile: 64,
  /**
   * The number of samples that are compared to tell whether they hold real states. Empirical: more detect a state that
   * rarely changes, but take longer to read.
   */
  comparedSampleCount: 8,
} as const;

/**
 * The sizes to try for dynamic axes when a model has to run on synthetic inputs. Empirical: they are ordered from the
 * most widely accepted, and each one that fails costs a run.
 */
export const TRIAL_SIZE_DEFAULTS = {
  /** The height and width of an image input, in pixels. */
  imageSides: [224, 256, 640],
  /** The length of any other dynamic axis, in elements. */
  otherLengths: [16, 1, 256, 16000],
} as const;
