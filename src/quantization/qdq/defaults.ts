/**
 * The empirical constants of Q/DQ placement and of the activations' quantization parameters. Each changes the written
 * model.
 */

/** Storing int8 weights for a layer that computes in float. */
export const WEIGHT_ONLY_STORAGE = {
  /**
   * The fewest weights that a layer must have. Empirical: with fewer, the scales and the nodes that dequantize the
   * weights take as many bytes as int8 saves.
   */
  minWeights: 256,
};

/** Giving the inputs of a Concat the scale and zero point of its output, so that they need no requantization. */
export const CONCAT_PARAMS_SHARING = {
  /**
   * The largest ratio of the Concat's scale to an input's scale, for an input that other nodes read too. Empirical: a
   * larger ratio saves more requantizations, and gives those other nodes a coarser input.
   */
  maxScaleRatio: 1.3,
};

/** Computing a HardSwish's gate by clipping its quantized input. See `gates-from-quantized.ts`. */
export const DERIVED_GATES = {
  /**
   * The fewest quantization steps between zero and the input at which the gate closes. Empirical: the input's scale is
   * enlarged until that distance is a whole number of steps, so a lower limit saves more kernels and loses more
   * precision.
   */
  minStepsBelowZero: 6,
};
