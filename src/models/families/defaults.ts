/** The empirical constants for particular kinds of model, or *families*. Changing one can change the written model. */

/**
 * The numbers of samples for models that generate text. Every token of a sample adds to the calibration statistics and
 * gives one prediction to evaluate, so few samples are needed. For each count, more samples give steadier statistics
 * and take longer.
 */
export const GENERATOR_SAMPLES = {
  /** The default size of the calibration set. Empirical. */
  calibration: 24,
  /**
   * The largest evaluation set for a decoder-only model, whose texts are joined so that one call reads several.
   * Empirical.
   */
  decoderOnlyEvaluation: 96,
  /** The largest evaluation set for an encoder-decoder model, which needs separate calls for each sample. Empirical. */
  encoderDecoderEvaluation: 48,
  /** The largest evaluation set for either kind of model under `--effort fast`. Empirical. */
  fastEvaluation: 8,
  /**
   * The length, in tokens, of the passages into which a decoder-only model's short texts are joined. Empirical. A
   * text's first tokens have atypical activations. Longer passages make those first tokens a smaller share of the
   * statistics, as in real use, but each call takes longer.
   */
  passageTokens: 256,
};

/** The length of the transcript of an audio sample. */
export const SPEECH_TRANSCRIPT = {
  /**
   * A typical rate of speech, in tokens per second. Empirical. The reported latency is the encoder's and the prefill's
   * time, plus this many decode steps for each second of audio.
   */
  typicalTokensPerSecond: 3.5,
  /**
   * The number of tokens that each second of audio adds to the limit at which generation is cut off. Empirical. A lower
   * value could truncate fast speech, and a higher one wastes time on a model that repeats itself without end.
   */
  maxTokensPerSecond: 8,
};

/** The length of the text that is generated from an image. */
export const IMAGE_TRANSCRIPT = {
  /**
   * The typical length of a caption or a line of print, in tokens. Empirical. The reported latency is the encoder's and
   * the prefill's time, plus this many decode steps.
   */
  typicalTokens: 12,
  /** The length, in tokens, at which generation is cut off. Empirical. A higher limit covers more of a page, and takes longer. */
  maxTokens: 32,
};

/** The samples of text-to-speech models. */
export const TEXT_TO_SPEECH_SAMPLE_COUNTS = {
  /**
   * The default size of the calibration set. Empirical. The set can be small, because each sample has hundreds of audio
   * frames, and the ranges follow a typical sample's maximum, not the largest of any sample. More samples give steadier
   * ranges and take longer.
   */
  calibration: 24,
};

/**
 * The square region of the input image in which a point prompt is generated for each of Segment Anything's samples.
 * Preprocessing pads an image at the bottom or the right. So a larger region covers more of the image, but puts more
 * points on the padding.
 */
export const POINT_PROMPTS = {
  /** The region's left and top edges, as a fraction of the input's width and height. Empirical. */
  minFraction: 0.1,
  /** The region's right and bottom edges, as a fraction of the input's width and height. Empirical. */
  maxFraction: 0.65,
};
