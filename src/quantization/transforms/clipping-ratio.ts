/**
 * Estimates how much a set of calibration ranges clips, relative to its rounding error, without building a quantized
 * model. A low ratio means that trying wider ranges is not worth the time.
 */

import { required } from '../../common/errors.js';
import { sum } from '../../common/math.js';
import { observedElementCount } from '../../ir/graph/dims.js';
import type { ChannelRanges } from '../observers/calibration-ranges.js';
import type { EqualizedGraph } from './cross-layer-equalization.js';

/** The number of steps between the lowest and the highest 8-bit value. */
const INT8_STEPS = 255;

/**
 * Returns, for one tensor, Σ (distance of a channel's most extreme value beyond the range)² over the channels, divided
 * by the squared rounding error of all the values of one sample.
 */
function computeTensorRatio(
  { graph, ranges, channelTransforms }: EqualizedGraph,
  name: string,
  { low, high }: ChannelRanges,
): number {
  const range = required(ranges.get(name), `range of ${name}`);
  // Equalization turned each value x of channel c into x · scale[c] + shift[c].
  const transform = channelTransforms.get(name);
  const valuesPerChannel = observedElementCount(graph.value(name)) / low.length;
  let roundingError = 0;
  let clippingError = 0;
  for (let c = 0; c < low.length; c++) {
    const scale = transform?.scale[c] ?? 1;
    const shift = transform?.shift[c] ?? 0;
    // Dividing by the equalization scale gives both errors in the channel's original units.
    const step = (range.high - range.low) / INT8_STEPS / scale;
    const distanceBeyondRange = Math.max(0, high[c] * scale + shift - range.high, range.low - low[c] * scale - shift);
    // Uniform rounding noise has the variance step² / 12.
    roundingError += (valuesPerChannel * step ** 2) / 12;
    clippingError += (distanceBeyondRange / scale) ** 2;
  }
  return clippingError / roundingError || 0;
}

/**
 * Returns the ratio of clipping error to rounding error on held-out samples, averaged over the tensors.
 *
 * @param equalized A graph whose ranges were fitted without the held-out samples.
 * @param observedRanges The per-channel min/max before equalization, including the held-out samples.
 */
export function computeClippingRatio(
  equalized: EqualizedGraph,
  observedRanges: ReadonlyMap<string, ChannelRanges>,
  heldOutCount: number,
): number {
  const ratios = [...observedRanges].map(([name, observed]) => computeTensorRatio(equalized, name, observed));
  // An extreme value is clipped once among the held-out samples, while all of those samples are rounded.
  return sum(ratios) / (ratios.length || 1) / heldOutCount;
}
