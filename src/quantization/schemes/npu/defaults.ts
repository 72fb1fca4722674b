/** Tuning values of the NPU scheme. Changing one changes the models that are written. */

export const NPU_DEFAULTS = {
  /**
   * The 8-bit multiply-accumulates that an NPU does in the time that it moves one byte. An empirical estimate, not
   * timed on a device. A higher value makes 16 bits look cheaper in compute-heavy layers.
   */
  macsPerByteMoved: 64,
  /**
   * The factor by which a 16-bit tensor's observed range is widened. Empirical. It trades resolution, of which 16 bits
   * have enough, against clipping inputs that are larger than any calibration sample.
   */
  uint16RangeMargin: 2,
  /**
   * The number of calibration samples on which the chosen bit widths are validated. Empirical. More samples measure the
   * error more reliably, and take longer.
   */
  validationSamples: 16,
} as const;
