/**
 * Tuning values of NPU quantization, which chooses 8-bit or 16-bit activations for each node by their estimated time
 * and error. The NPU is Qualcomm's HTP, through ONNX Runtime's QNN provider. Changing a value can change the written
 * model.
 */

export const NPU_DEFAULTS = {
  /**
   * The 8-bit multiply-accumulates that an NPU does in the time that it moves one byte. An empirical estimate, not
   * timed on a device. It converts a layer's arithmetic into the unit of the time estimates, bytes moved. A higher
   * value makes 16 bits look cheaper in compute-heavy layers.
   */
  macsPerByteMoved: 64,
  /**
   * The factor by which a 16-bit tensor's observed range is widened. Empirical. A higher factor clips fewer values
   * beyond those seen in calibration, and gives a larger quantization step. A factor of 2 costs one of the 16 bits.
   */
  uint16RangeFactor: 2,
  /**
   * The number of calibration samples on which the quantized model is compared with FP32, to check that the chosen bit
   * widths are accurate enough. Empirical. More samples measure the error more reliably, and take longer.
   */
  validationSamples: 16,
} as const;
