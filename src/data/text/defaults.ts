/** Empirical settings for turning texts into calibration samples. Changing one can change the written model. */

/** Sequence lengths for models that do not dictate one. */
export const TEXT_LENGTH_DEFAULTS = {
  /**
   * The most tokens of a text if no config gives a limit. Empirical: most encoders have this many positions. A higher
   * limit cuts fewer texts, but may exceed the model's position embeddings.
   */
  maxTokens: 512,
  /**
   * The length of every text, in tokens, if the model fixes a batch size above 1 but no length. Empirical: a greater
   * length cuts fewer texts, but adds padding and time.
   */
  fixedBatchTokens: 64,
  /**
   * The characters of a text that are kept in memory for each token that the model reads. Empirical: more guard against
   * unusually long tokens, but take more memory.
   */
  keptCharactersPerToken: 32,
} as const;

/** Settings for the long texts that are joined from short ones, so that calibration covers late positions. */
export const LONG_TEXT_DEFAULTS = {
  /**
   * The length of the longest joined text, in tokens. Empirical: longer texts cover later positions, but attention's
   * time and memory grow with the square of the length.
   */
  maxTokens: 512,
  /**
   * The multiple of the longest real text's length up to which no joined text is added. Empirical: a lower factor
   * covers lengths more closely, but adds samples.
   */
  coveredLengthFactor: 1.5,
  /** The number of texts of each length. Empirical: more give steadier ranges, but lengthen calibration. */
  textsPerLength: 2,
} as const;
