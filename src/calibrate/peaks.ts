/** One side of one channel: its peak on each sample. */
export class Peaks {
  readonly mean: number;
  readonly spread: number;
  readonly #rest: { mean: number; spread: number };

  /** `sorted` has the largest first. */
  constructor(readonly sorted: Float32Array) {
    ({ mean: this.mean, spread: this.spread } = meanAndSpread(sorted));
    this.#rest = meanAndSpread(sorted.subarray(1));
  }

  /** The largest peak, plus `headroom` standard deviations. */
  reach(headroom: number): number {
    return Math.max(this.mean, this.sorted[0] + headroom * this.spread);
  }

  /**
   * The squared error of clipping at that reach, summed over the samples. The largest peak is judged by the reach
   * that the others give, as a new sample's would be. Values only count as far as `within` lets them.
   */
  clipped(headroom: number, within: (value: number) => number): number {
    const { sorted } = this;
    if (sorted.length < 2) return 0;
    const unseen = within(Math.max(this.#rest.mean, sorted[1] + headroom * this.#rest.spread));
    const reach = within(this.reach(headroom));
    let error = Math.max(0, within(sorted[0]) - unseen) ** 2;
    for (let i = 1; i < sorted.length && within(sorted[i]) > reach; i++) error += (within(sorted[i]) - reach) ** 2;
    return error;
  }
}

function meanAndSpread(values: Float32Array): { mean: number; spread: number } {
  let sum = 0;
  let squares = 0;
  for (let i = 0; i < values.length; i++) sum += values[i];
  for (let i = 0; i < values.length; i++) squares += (values[i] - sum / values.length) ** 2;
  return { mean: sum / values.length, spread: Math.sqrt(squares / values.length) };
}

/** One side of a tensor: each channel's peaks, and the whole tensor's on its median sample. */
export interface TensorPeaks {
  channels: Peaks[];
  typical: number;
  largest: number;
}

/** From one row for each sample, with -Infinity where a value was not finite. */
export function tensorPeaks(rows: readonly Float32Array[]): TensorPeaks {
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
    const column = columns
      .subarray(c * rows.length, (c + 1) * rows.length)
      .sort()
      .reverse();
    const finite = column.indexOf(-Infinity);
    return new Peaks(finite < 0 ? column : column.subarray(0, finite));
  });
  overall.sort();
  return { channels, typical: overall[rows.length >> 1], largest: overall[rows.length - 1] };
}

export function capped({ channels, typical, largest }: TensorPeaks, cap: number): TensorPeaks {
  return {
    channels: channels.map((peaks) =>
      peaks.sorted[0] > cap ? new Peaks(peaks.sorted.map((peak) => Math.min(cap, peak))) : peaks,
    ),
    typical: Math.min(typical, cap),
    largest: Math.min(largest, cap),
  };
}

/** Each channel's peaks, cut off at `trim` times the tensor's typical one. */
export function trimmed(peaks: TensorPeaks, trim = Infinity): Peaks[] {
  return capped(peaks, peaks.typical > 0 ? peaks.typical * trim : Infinity).channels;
}
