/**
 * Maps an intermediate tensor of a quantized model onto FP32's, channel by channel.
 *
 * Cross-layer equalization deliberately scales and shifts the channels of intermediate tensors, so a direct comparison would
 * report errors that later layers undo. A straight line that is fitted in each channel undoes it here.
 */

import { asFloats, product, type TensorData } from '../../ir/graph/tensor.js';

/** The sums for a least-squares fit of FP32's values (y) to the quantized model's (x). */
interface RegressionSums {
  count: number;
  x: number;
  y: number;
  xx: number;
  xy: number;
}

/** A line passes through any two points, so a fit needs more values than that. */
const MIN_VALUES_TO_FIT = 3;

function fitLine(sums: RegressionSums | undefined): { slope: number; intercept: number } {
  if (!sums) return { slope: 1, intercept: 0 };
  const { count, x, y, xx, xy } = sums;
  const centeredXX = xx - (x * x) / count;
  // The variance of a constant channel is only the rounding error of its sums.
  const slope = centeredXX > count * Number.EPSILON * xx ? (xy - (x * y) / count) / centeredXX : 0;
  return { slope, intercept: (y - slope * x) / count };
}

/** The map for one tensor. Until `fit` is called, it only removes channels of padding. */
export class ChannelAlignment {
  readonly #channels: RegressionSums[] = [];

  constructor(private readonly channelsLast: boolean) {}

  #measure(
    { dims }: TensorData,
    quantized: TensorData,
  ): Record<'outerSize' | 'innerSize' | 'channelCount' | 'paddedCount', number> {
    const axis = this.channelsLast ? dims.length - 1 : 1;
    return {
      outerSize: product(dims.slice(0, axis)),
      innerSize: product(dims.slice(axis + 1)),
      channelCount: dims[axis],
      paddedCount: quantized.dims.at(this.channelsLast ? -1 : 1) ?? 0,
    };
  }

  /** Whether both tensors are float32, and have the same values but for extra channels of padding in the quantized one. */
  canAlign(reference: TensorData, quantized: TensorData): boolean {
    const { outerSize, innerSize, channelCount, paddedCount } = this.#measure(reference, quantized);
    const areFloats = reference.type === 'float32' && quantized.type.startsWith('float');
    return areFloats && paddedCount >= channelCount && quantized.data.length === outerSize * paddedCount * innerSize;
  }

  /** Calls `visit` on each run of values that belong to one channel, with the index at which it starts in each tensor. */
  #visitRuns(
    reference: TensorData,
    quantized: TensorData,
    visit: (channel: number, referenceStart: number, quantizedStart: number, length: number) => void,
  ): void {
    const { outerSize, innerSize, channelCount, paddedCount } = this.#measure(reference, quantized);
    for (let outer = 0; outer < outerSize; outer++)
      for (let channel = 0; channel < channelCount; channel++)
        visit(
          channel,
          (outer * channelCount + channel) * innerSize,
          (outer * paddedCount + channel) * innerSize,
          innerSize,
        );
  }

  /** Adds one sample's values to the fit. */
  fit(reference: TensorData, quantized: TensorData): void {
    const referenceValues = asFloats(reference);
    const quantizedValues = asFloats(quantized);
    this.#visitRuns(reference, quantized, (channel, referenceStart, quantizedStart, length) => {
      this.#channels[channel] ??= { count: 0, x: 0, y: 0, xx: 0, xy: 0 };
      const sums = this.#channels[channel];
      sums.count += length;
      for (let i = 0; i < length; i++) {
        const y = referenceValues[referenceStart + i];
        const x = quantizedValues[quantizedStart + i];
        sums.x += x;
        sums.y += y;
        sums.xx += x * x;
        sums.xy += x * y;
      }
    });
  }

  /** Whether the fit has seen so few values that it would hide any error. */
  get isUnderdetermined(): boolean {
    return this.#channels[0]?.count < MIN_VALUES_TO_FIT;
  }

  /** Returns the quantized model's tensor in FP32's shape and on its scale, after clamping it to `range`. */
  align(reference: TensorData, quantized: TensorData, [min, max] = [-Infinity, Infinity]): TensorData {
    const lines = Array.from({ length: this.#measure(reference, quantized).channelCount }, (_, channel) =>
      fitLine(this.#channels[channel]),
    );
    const values = asFloats(quantized);
    const data = new Float32Array(reference.data.length);
    this.#visitRuns(reference, quantized, (channel, referenceStart, quantizedStart, length) => {
      const { slope, intercept } = lines[channel];
      for (let i = 0; i < length; i++)
        data[referenceStart + i] = slope * Math.min(max, Math.max(min, values[quantizedStart + i])) + intercept;
    });
    return { ...reference, data };
  }
}
