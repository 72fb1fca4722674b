/** Empirical settings for cutting audio into model inputs. Changing one can change the written model. */

/**
 * The lengths of the windows that audio files are cut into. Each window is the input of one model run. The three
 * durations apply only to a raw waveform input whose length is dynamic.
 */
export const AUDIO_WINDOW_DEFAULTS = {
  /** The longest window, in seconds. Empirical: longer windows cover longer inputs, but take more time and memory. */
  maxSeconds: 12,
  /**
   * The duration to which shorter clips are padded, in seconds. Empirical: too little leaves nothing after a model's
   * strided Convs, and too much adds silence.
   */
  minSeconds: 0.25,
  /**
   * The window of a streaming model (one that carries a recurrent state from call to call), in seconds. Empirical: it
   * should match the chunks used in production, and this is 512 samples at 16 kHz.
   */
  streamingChunkSeconds: 0.032,
  /**
   * A file's last, partial window is dropped if it is shorter than this fraction of a full one, unless it is the file's
   * only window. Empirical: a lower fraction uses more of the audio, but calibrates on nearly empty windows.
   */
  minLastWindowFraction: 0.1,
} as const;
