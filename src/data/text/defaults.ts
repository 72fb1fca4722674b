/** Empirical settings for turning texts into calibration samples. Changing one can change the written model. */

/** Sequence lengths for models that do not dictate one. */
export const TEXT_LENGTH_DEFAULTS = {
  /**
   * Texts are truncated to this many tokens if none of the model's config files gives a limit. Empirical: most encoders
   * have this many positions. A higher limit cuts fewer texts, but may exceed the model's position embeddings.
   */
  maxTokens: 512,
  /**
   * Every text is padded or truncated to this many tokens if the model fixes a batch size above 1 but no length.
   * Empirical: a greater length cuts fewer texts, but adds padding and time.
   */
  fixedBatchTokens: 64,
  /**
   * Each sample keeps a copy of its text, for reports and for joining into longer texts. The copy is cut to this many
   * characters times the model's token limit. Empirical: a higher value is safer if tokens are unusually long, but
   * takes more memory.
   */
  keptCharactersPerToken: 32,
} as const;

/**
 * Settings for the long texts that are joined from the user's short texts, so that calibration also sees the
 * activations at high token positions. Their lengths are `maxTokens`, half of that, a quarter, and so on.
 */
export const LONG_TEXT_DEFAULTS = {
  /**
   * The length of the longest joined text, in tokens. Empirical: longer texts cover later positions, but attention's
   * time and memory grow with the square of the length.
   */
  maxTokens: 512,
  /**
   * A joined text is added only if its length exceeds the longest of the user's texts by more than this factor.
   * Empirical: a lower factor leaves a smaller gap in the lengths covered, but adds samples.
   */
  coveredLengthFactor: 1.5,
  /** The number of joined texts of each length. Empirical: more give steadier ranges, but lengthen calibration. */
  textsPerLength: 2,
} as const;
