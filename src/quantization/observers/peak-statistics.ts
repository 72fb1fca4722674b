/**
 * Statistics of activation *peaks*, from which calibration ranges are derived.
 *
 * A peak is a channel's maximum on one sample. The lower end of a range is handled alike, with negated minima as its
 * peaks. A *margin* is the room that a range has beyond the largest peak, in standard deviations of the peaks.
 */

/** The summary of some peaks. */
interface PeakSummary {
  mean: number;
  standardDeviation: number;
  largest: number;
}

/** Summarizes the values from index `start` on. */
function summarize(values: Float32Array, start: number): PeakSummary {
  const count = values.length - start;
  let sum = 0;
  let largest = -Infinity;
  for (let i = start; i < values.length; i++) {
    sum += values[i];
    if (values[i] > largest) largest = values[i];
  }
  const mean = sum / count;
  let squaredDeviations = 0;
  for (let i = start; i < values.length; i++) squaredDeviations += (values[i] - mean) * (values[i] - mean);
  return { mean, standardDeviation: Math.sqrt(squaredDeviations / count), largest };
}

function addMargin({ largest, standardDeviation }: PeakSummary, margin: number): number {
  return largest + margin * standardDeviation;
}

/** The peaks of one channel, on one side of its range. */
export class ChannelPeaks {
  readonly mean: number;
  /** The standard deviation of the peaks. */
  readonly standardDeviation: number;
  /** The largest peak, or -Infinity if there are none. */
  readonly largest: number;
  /** The summary of all peaks but the largest. */
  readonly #withoutLargest: PeakSummary;

  /** @param values The peak on each sample. The array is reordered in place, so that the largest comes first. */
  constructor(readonly values: Float32Array) {
    let largestIndex = 0;
    for (let i = 1; i < values.length; i++) if (values[i] > values[largestIndex]) largestIndex = i;
    if (largestIndex > 0) [values[0], values[largestIndex]] = [values[largestIndex], values[0]];
    const { mean, standardDeviation, largest } = summarize(values, 0);
    this.mean = mean;
    this.standardDeviation = standardDeviation;
    this.largest = largest;
    this.#withoutLargest = summarize(values, 1);
  }

  /** Returns this side's bound of the channel's range: the largest peak plus `margin` standard deviations. */
  limitWithMargin(margin: number): number {
    return addMargin(this, margin);
  }

  /**
   * Estimates the squared clipping error on an unseen sample. It computes `limitWithMargin` without the largest peak,
   * and returns the square of how far the largest peak exceeds that bound.
   *
   * @param clamp Clamps a value to the interval outside which differences do not matter.
   */
  leaveOneOutClippingError(margin: number, clamp: (value: number) => number): number {
    if (this.values.length < 2) return 0;
    return Math.max(0, clamp(this.largest) - clamp(addMargin(this.#withoutLargest, margin))) ** 2;
  }
}

/** The peaks of one tensor, on one side of its range. */
export interface TensorPeaks {
  channels: ChannelPeaks[];
  /** The median, over the samples, of the whole tensor's peak. */
  median: number;
  /** The whole tensor's largest peak on any sample. */
  largest: number;
}

/**
 * Summarizes peaks that are given as [sample][channel]. -Infinity marks a value that was not finite, and is left out of
 * its channel.
 */
export function summarizePeaks(peaksBySample: readonly Float32Array[]): TensorPeaks {
  const sampleCount = peaksBySample.length;
  const channelCount = peaksBySample[0]?.length ?? 0;
  const tensorPeaks = new Float32Array(sampleCount).fill(-Infinity);
  const peaksByChannel = new Float32Array(channelCount * sampleCount);
  peaksBySample.forEach((peaks, sample) => {
    for (let c = 0; c < channelCount; c++) {
      peaksByChannel[c * sampleCount + sample] = peaks[c];
      if (peaks[c] > tensorPeaks[sample]) tensorPeaks[sample] = peaks[c];
    }
  });
  const channels = Array.from({ length: channelCount }, (_, c) => {
    const peaks = peaksByChannel.subarray(c * sampleCount, (c + 1) * sampleCount);
    return new ChannelPeaks(peaks.includes(-Infinity) ? peaks.filter((peak) => peak > -Infinity) : peaks);
  });
  tensorPeaks.sort();
  return { channels, median: tensorPeaks[Math.floor(sampleCount / 2)], largest: tensorPeaks[sampleCount - 1] };
}

/** Returns a tensor's statistics with every peak replaced by min(peak, `cap`). */
export function limitPeaksToValue({ channels, median, largest }: TensorPeaks, cap: number): TensorPeaks {
  return {
    channels: channels.map((peaks) =>
      peaks.largest > cap ? new ChannelPeaks(peaks.values.map((peak) => Math.min(cap, peak))) : peaks,
    ),
    median: Math.min(median, cap),
    largest: Math.min(largest, cap),
  };
}

/**
 * Returns each channel's peaks, capped at `clipFactor` times the tensor's median peak. If that median is not positive,
 * the peaks are unchanged.
 */
export function limitPeaksToMedianMultiple(peaks: TensorPeaks, clipFactor = Infinity): ChannelPeaks[] {
  return limitPeaksToValue(peaks, peaks.median > 0 ? peaks.median * clipFactor : Infinity).channels;
}
