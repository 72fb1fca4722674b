/** Tuning values shared by the matrix schemes: dynamic int8, group-wise int8 and group-wise int4. */

export const MATMUL_DEFAULTS = {
  /**
   * The output error that a dynamically quantized layer's weights cause when rounded with GPTQ, as a fraction of the error
   * when rounded to nearest. Empirical. A higher value favours the transforms that even out the weights, such as rotation.
   */
  gptqResidualFraction: 0.3,
  /**
   * The error of dynamically quantized layers, as a multiple of the estimate. The estimate sees few tokens, and allocation
   * prefers the transforms for which it came out low by chance. Empirical. A higher value buys more transforms.
   */
  dynamicErrorFactor: 1.7,
  /** The number of a matrix's output channels whose rounding error is estimated. Empirical. More are steadier, and slower. */
  estimatedOutputChannels: 24,
  /**
   * If more than this fraction of an output channel's weights are rounded to zero, their rounding is simulated instead of
   * being treated as noise. Empirical. A lower value simulates more channels, which takes longer.
   */
  coarseZeroFraction: 0.2,
} as const;
