import { firstInputChannel, type Layer } from '../../../ir/graph/layer.js';
import { getTypicalPeakValue, type WeightLimit } from '../../rounding/limits.js';
import { MAX_EQUALIZATION_SCALE } from '../../transforms/equalization-scales.js';
import type { TensorSensitivity } from '../sensitivity/tensor-sensitivity.js';

/** The share of the weights' rounding error that compensated rounding leaves. */
const LEFT_BY_COMPENSATION = 0.5;
/**
 * The same on tokens. Most of their variance lies along a few directions, which rounding over the whole width sees. It
 * was set on two transformers, all-MiniLM-L6-v2 and a ViT-S.
 */
const LEFT_ON_TOKENS = 0.03;
/** A channel's typical peak, in standard deviations. */
const PEAK_DEVIATIONS = 4;

const largest = (values: Float64Array): number => values.reduce((a, b) => Math.max(a, b), 0);

function spansOf({ low, high }: TensorSensitivity): Float64Array {
  return high.map((top, c) => Math.max(0, top) - Math.min(0, low[c]));
}

/** What each channel is scaled by. A `power` of 1 makes every one fill the grid, and 0 leaves them as they are. */
function gainsOf(tensor: TensorSensitivity, power: number): Float64Array {
  const spans = spansOf(tensor);
  const widest = largest(spans);
  return spans.map((span) => (span > 0 ? Math.min(MAX_EQUALIZATION_SCALE, widest / span) ** power : 1));
}

/** What rounding a tensor to its grid adds to the outputs' relative error. */
export function predictActivationRoundingError(tensor: TensorSensitivity, power: number): number {
  const spans = spansOf(tensor);
  const whole = largest(tensor.high) + largest(tensor.low.map((low) => -low));
  const step = (power ? largest(spans) : whole) / 255;
  // A channel that rounds to one code loses its signal, and no more than that.
  const errors = gainsOf(tensor, power).map(
    (gain, c) => tensor.sensitivity[c] * Math.min((step / gain) ** 2 / 12, (spans[c] / PEAK_DEVIATIONS) ** 2),
  );
  return errors.reduce((a, b) => a + b, 0);
}

/** What rounding a layer's weights adds, where its input is scaled with this power. */
export function predictWeightRoundingError(
  layer: Layer,
  input: TensorSensitivity,
  output: TensorSensitivity,
  power: number,
  limit: WeightLimit,
): number {
  const { outputs, groupInputs, taps } = layer;
  const weights = layer.weight.floats();
  const gains = gainsOf(input, power);
  const variances = gains.map(
    (gain, c) => gain ** 2 * (input.tokens?.meanSquares[c] ?? (input.typicalPeak[c] / PEAK_DEVIATIONS) ** 2),
  );
  const row = groupInputs * taps;
  const losses = new Float64Array(layer.groups * row).map((_, i) => 1 / gains[Math.floor(i / taps)]);
  const groupVariances = Array.from(
    { length: layer.groups },
    (_, group) => taps * variances.subarray(group * groupInputs, (group + 1) * groupInputs).reduce((a, b) => a + b, 0),
  );
  let error = 0;
  for (let o = 0; o < outputs; o++) {
    const first = firstInputChannel(layer, o);
    let peak = 0;
    for (let i = 0; i < row; i++) {
      const size = Math.abs(weights[o * row + i]) * losses[first * taps + i];
      if (size > peak) peak = size;
    }
    error +=
      (output.sensitivity[o] * groupVariances[first / groupInputs] * (peak / getTypicalPeakValue(limit)) ** 2) / 12;
  }
  return (input.tokens ? LEFT_ON_TOKENS : LEFT_BY_COMPENSATION) * error || 0;
}
