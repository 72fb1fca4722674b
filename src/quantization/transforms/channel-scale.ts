/**
 * The per-channel scale of SmoothQuant and of cross-layer equalization: (target / activation magnitude)^α.
 *
 * A channel's activations are multiplied by the scale, and the weights that read it are divided by it. SmoothQuant's
 * target is the magnitude of those weights. Equalization's target is the width of the tensor's quantization range.
 */

/** The exponent α that splits a channel's unevenness equally between its activations and its weights. */
export const EVEN_SPLIT_EXPONENT = 0.5;

/**
 * Returns the factor that moves a channel's activations from `magnitude` toward `target`.
 *
 * @param exponent α, SmoothQuant's *migration strength*. At 1 the channel reaches the target, and at 0 it is unchanged.
 * @param maxRatio The limit on `target / magnitude`, which applies before the exponent.
 */
export function computeChannelScale(magnitude: number, target: number, exponent: number, maxRatio = Infinity): number {
  return Math.min(maxRatio, target / magnitude) ** exponent;
}
