/** Empirical settings for cutting audio into model inputs. Changing one can change the written model. */

/** The lengths of the windows that audio files are cut into. Durations apply if the model's input length is dynamic. */
export const AUDIO_WINDOW_DEFAULTS = {
  /** The longest window, in seconds. Empirical: longer windows cover longer inputs, but take more time and memory. */
  maxSeconds: 12,
  /**
   * The duration to which shorter clips are padded, in seconds. Empirical: too little leaves nothing after a model's
   * strided Convs, and too much adds silence.
   */
  minSeconds: 0.25,
  /**
   * The chunk that a streaming model gets on each call, in seconds. Empirical: it should match the chunks used in
   * production, and this is 512 samples at 16 kHz.
   */
  streamingChunkSeconds: 0.032,
  /**
   * The fraction of a window that the end of a file must fill to become another sample. Empirical: a lower limit uses
   * more of the audio, but adds samples that are nearly empty.
   */
  minLastWindowFraction: 0.1,
} as const;
