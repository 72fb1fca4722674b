/** The empirical constants for models from quantization-aware training. */

/** When a tensor's other consumers may read it through one consumer's trained quantizer. */
export const QUANTIZER_SHARING_DEFAULTS = {
  /** The fewest steps in that quantizer. A coarser one would add too much rounding error to a residual path. */
  minSteps: 127,
  /**
   * The largest mean squared clipping error, as a multiple of the rounding error. A higher value saves more requantization,
   * and clips more on the residual path.
   */
  maxClippingToRoundingError: 2,
};
