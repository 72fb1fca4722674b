/** The empirical constants of the model families. Changing one can change the written model. */

/**
 * The samples of models that generate text. Every token of a sample calibrates each layer and gives one prediction, so
 * few samples are needed. For each count, more samples give steadier statistics and take longer.
 */
export const GENERATOR_SAMPLES = {
  /** The number of samples that calibrate. Empirical. */
  calibration: 24,
  /** The most samples that evaluate a decoder-only model, which reads several in one call. Empirical. */
  decoderOnlyEvaluation: 96,
  /** The most samples that evaluate an encoder-decoder model, which reads one at a time. Empirical. */
  encoderDecoderEvaluation: 48,
  /** The most samples that evaluate under `--effort fast`. Empirical. */
  fastEvaluation: 8,
  /**
   * The length, in tokens, of the passages into which short texts are joined. Empirical. In longer passages the first
   * positions, whose activations are atypical, count as little as they do in real use, but each call takes longer.
   */
  passageTokens: 256,
};

/** The length of the transcript of an audio sample. */
export const SPEECH_TRANSCRIPT = {
  /** A typical rate of speech, in tokens per second. Empirical. It sets how much decoding counts in the latency. */
  typicalTokensPerSecond: 3.5,
  /**
   * The rate, in tokens per second, at which generation is cut off. Empirical. A lower rate could truncate fast speech,
   * and a higher one wastes time on a model that loops.
   */
  maxTokensPerSecond: 8,
};

/** The length of the text that is generated from an image. */
export const IMAGE_TRANSCRIPT = {
  /** The length of a caption or a line of print, in tokens. Empirical. It sets how much decoding counts in the latency. */
  typicalTokens: 12,
  /** The length, in tokens, at which generation is cut off. Empirical. A higher limit covers more of a page, and takes longer. */
  maxTokens: 32,
};

/** The samples of text-to-speech models. */
export const TEXT_TO_SPEECH_SAMPLES = {
  /**
   * The number of samples that calibrate. Each has hundreds of frames, and the ranges follow typical maxima and not the
   * rarest. Empirical. More samples give steadier ranges and take longer.
   */
  calibration: 24,
};

/**
 * The region in which Segment Anything's point prompts are placed. The image is padded at the bottom or the right, so
 * a larger region covers more of it, and puts more points on the padding.
 */
export const POINT_PROMPTS = {
  /** The start of the region, as a fraction of each side. Empirical. */
  minFraction: 0.1,
  /** The end of the region, as a fraction of each side. Empirical. */
  maxFraction: 0.65,
};
