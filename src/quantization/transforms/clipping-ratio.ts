import { required } from '../../common/errors.js';
import { sum } from '../../common/math.js';
import { sampleElementCount } from '../../ir/graph/dims.js';
import type { ChannelRanges } from '../observers/calibration-ranges.js';
import type { EqualizedGraph } from './cross-layer-equalization.js';

/** The squared error of clipping each channel's largest value, over that of rounding all of one sample's values. */
function shareIn(
  { graph, ranges, channelTransforms: encodings }: EqualizedGraph,
  name: string,
  { low, high }: ChannelRanges,
): number {
  const range = required(ranges.get(name), `range of ${name}`);
  const encoding = encodings.get(name);
  const values = sampleElementCount(graph.value(name)) / low.length;
  let rounding = 0;
  let clipping = 0;
  for (let c = 0; c < low.length; c++) {
    const [gain, shift] = [encoding?.scale[c] ?? 1, encoding?.shift[c] ?? 0];
    const beyond = Math.max(0, high[c] * gain + shift - range.high, range.low - low[c] * gain - shift);
    rounding += (values * ((range.high - range.low) / 255 / gain) ** 2) / 12;
    clipping += (beyond / gain) ** 2;
  }
  return clipping / rounding || 0;
}

/** How a recipe's clipping on some samples compares with its rounding, in the mean over the tensors. */
export function computeClippingRatio(
  equalized: EqualizedGraph,
  seen: ReadonlyMap<string, ChannelRanges>,
  samples: number,
): number {
  const shares = [...seen].map(([name, envelope]) => shareIn(equalized, name, envelope));
  return sum(shares) / (shares.length || 1) / samples;
}
