/** One side of one channel: its peak on each sample. */
export class ChannelPeaks {
  readonly mean: number;
  readonly spread: number;
  /** -Infinity, if there is no sample. */
  readonly largest: number;
  /** The same without the largest. */
  readonly #rest: Summary;

  /** It moves the largest value to the front. */
  constructor(readonly values: Float32Array) {
    let top = 0;
    for (let at = 1; at < values.length; at++) if (values[at] > values[top]) top = at;
    if (top) [values[0], values[top]] = [values[top], values[0]];
    ({ mean: this.mean, spread: this.spread, largest: this.largest } = summaryOf(values, 0));
    this.#rest = summaryOf(values, 1);
  }

  /** The largest peak, plus `headroom` standard deviations. */
  limitWithMargin(headroom: number): number {
    return reachOf(this, headroom);
  }

  /**
   * The squared error of clipping the largest peak at the reach that the others give, as a new sample's would be.
   * Values only count as far as `within` lets them.
   */
  leaveOneOutClippingError(headroom: number, within: (value: number) => number): number {
    if (this.values.length < 2) return 0;
    return Math.max(0, within(this.largest) - within(reachOf(this.#rest, headroom))) ** 2;
  }
}

interface Summary {
  mean: number;
  spread: number;
  largest: number;
}

function reachOf({ largest, spread }: Summary, headroom: number): number {
  return largest + headroom * spread;
}

function summaryOf(values: Float32Array, from: number): Summary {
  const count = values.length - from;
  let sum = 0;
  let squares = 0;
  let largest = -Infinity;
  for (let at = from; at < values.length; at++) {
    sum += values[at];
    if (values[at] > largest) largest = values[at];
  }
  const mean = sum / count;
  for (let at = from; at < values.length; at++) squares += (values[at] - mean) * (values[at] - mean);
  return { mean, spread: Math.sqrt(squares / count), largest };
}

/** One side of a tensor: each channel's peaks, and the whole tensor's on its median sample. */
export interface TensorPeaks {
  channels: ChannelPeaks[];
  median: number;
  largest: number;
}

/** From one row for each sample, with -Infinity where a value was not finite. */
export function summarizePeaks(rows: readonly Float32Array[]): TensorPeaks {
  const count = rows[0]?.length ?? 0;
  const overall = new Float32Array(rows.length).fill(-Infinity);
  const columns = new Float32Array(count * rows.length);
  rows.forEach((row, r) => {
    for (let c = 0; c < count; c++) {
      columns[c * rows.length + r] = row[c];
      if (row[c] > overall[r]) overall[r] = row[c];
    }
  });
  const channels = Array.from({ length: count }, (_, c) => {
    const column = columns.subarray(c * rows.length, (c + 1) * rows.length);
    return new ChannelPeaks(column.includes(-Infinity) ? column.filter((peak) => peak > -Infinity) : column);
  });
  overall.sort();
  return { channels, median: overall[rows.length >> 1], largest: overall[rows.length - 1] };
}

export function capPeaks({ channels, median: typical, largest }: TensorPeaks, cap: number): TensorPeaks {
  return {
    channels: channels.map((peaks) =>
      peaks.largest > cap ? new ChannelPeaks(peaks.values.map((peak) => Math.min(cap, peak))) : peaks,
    ),
    median: Math.min(typical, cap),
    largest: Math.min(largest, cap),
  };
}

/** Each channel's peaks, cut off at `trim` times the tensor's typical one. */
export function clipPeaks(peaks: TensorPeaks, trim = Infinity): ChannelPeaks[] {
  return capPeaks(peaks, peaks.median > 0 ? peaks.median * trim : Infinity).channels;
}
