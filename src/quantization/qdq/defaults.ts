/**
 * The empirical constants of QuantizeLinear/DequantizeLinear (Q/DQ) placement and of the activations' quantization
 * parameters. Each changes the written model.
 */

/** Storing int8 weights for a layer that computes in float. */
export const WEIGHT_ONLY_STORAGE = {
  /**
   * A float layer with fewer weights than this keeps them in float. Empirical: with fewer, the scales and the nodes
   * that dequantize the weights take as many bytes as int8 saves.
   */
  minWeights: 256,
};

/** Giving the inputs of a Concat the scale and zero point of its output, so that they need no requantization. */
export const CONCAT_PARAMS_SHARING = {
  /**
   * An input that other nodes read too takes the Concat's parameters only if the Concat's scale is at most this many
   * times the input's scale. Empirical: a larger ratio saves more requantizations, and gives those other nodes a
   * coarser input.
   */
  maxScaleRatio: 1.3,
};

/**
 * HardSwish is x · Clip(x / 6 + 0.5, 0, 1), and the second factor is its *gate*. A *derived* gate is computed by
 * clipping x's quantized values, which saves the kernel for x / 6 + 0.5. See `gates-from-quantized.ts`.
 */
export const DERIVED_GATE_DEFAULTS = {
  /**
   * A gate is derived only if the x at which it reaches 0 lies at least this many quantization steps below zero.
   * Empirical: x's scale is enlarged until that distance is a whole number of steps, so a lower limit saves more
   * kernels and loses more precision.
   */
  minStepsBelowZero: 6,
};
