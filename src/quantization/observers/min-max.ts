import type { Feed } from '../../backends/runtime/session.js';
import { quantile } from '../../common/math.js';
import type { Graph } from '../../ir/graph/graph.js';
import { asFloats } from '../../ir/graph/tensor.js';
import { summarizePeaks, type TensorPeaks } from './peak-statistics.js';
import type { Observer } from './run-observers.js';

export interface MinMaxStatistics {
  high: TensorPeaks;
  /** Of the negated tensor. */
  low: TensorPeaks;
}

export type MinMaxByTensor = ReadonlyMap<string, MinMaxStatistics>;

/** For each sample, each channel's peak. */
type Rows = Record<keyof MinMaxStatistics, Float32Array[]>;

const MAX_ROWS = 100;

/**
 * So that memory stays flat, only evenly spread samples of a large part get a row to themselves. The others share
 * two rows, which keep their maxima: a channel's two largest peaks set its headroom.
 */
function rowFor(position: number, size: number): number {
  const stride = Math.ceil(size / MAX_ROWS);
  return position % stride ? MAX_ROWS + (Math.floor(position / stride) % 2) : position / stride;
}

/** Returns the largest. */
function record(rows: Float32Array[], index: number, values: Float32Array, sign: number): number {
  rows[index] ??= new Float32Array(values.length).fill(-Infinity);
  const row = rows[index];
  let largest = 0;
  for (let c = 0; c < row.length; c++) {
    const value = sign * values[c];
    if (value > row[c] && value < Infinity) row[c] = value;
    if (value > largest && value < Infinity) largest = value;
  }
  return largest;
}

/** Minima and maxima: for each channel of the tensors with an axis, and over all of the others. */
export class MinMaxObserver implements Observer {
  readonly #tensors = new Map<string, { min: string; max: string; parts: Rows[]; reaches: number[] }>();
  readonly #samples: (readonly string[])[] = [];
  readonly #counts: number[] = [];

  constructor(
    graph: Graph,
    axes: ReadonlyMap<string, number | undefined>,
    private readonly partSizes: readonly number[],
  ) {
    for (const [name, axis] of axes) {
      const value = graph.value(name);
      const all = value.dims?.map((_, a) => a) ?? [];
      const [min, max] = (['ReduceMin', 'ReduceMax'] as const).map((type) => {
        if (axis === undefined) return graph.addOutput(graph.op(type, [value], { keepdims: 0 }));
        // In two steps, each over neighbouring axes, which the runtime has fast kernels for.
        const isOneSample = value.dims?.slice(0, axis).every((size) => size === 1);
        const before = isOneSample ? [] : all.slice(0, axis);
        const after = all.slice(axis + 1);
        const inner = after.length ? graph.reduce(type, value, after, 0).output : value;
        if (before.length) return graph.addOutput(graph.reduce(type, inner, before, 0).output);
        return graph.addOutput(after.length ? inner : graph.op('Identity', [inner]));
      });
      this.#tensors.set(name, { min, max, parts: [], reaches: [] });
    }
  }

  observe(results: Feed, part: number, names: readonly string[] = []): void {
    this.#samples.push(names);
    const position = this.#counts[part] ?? 0;
    this.#counts[part] = position + 1;
    const row = rowFor(position, this.partSizes[part]);
    for (const { min, max, parts, reaches } of this.#tensors.values()) {
      parts[part] ??= { high: [], low: [] };
      const high = record(parts[part].high, row, asFloats(results[max]), 1);
      reaches.push(Math.max(high, record(parts[part].low, row, asFloats(results[min]), -1)));
    }
  }

  /** The names of the samples, from the one whose peaks lie furthest beyond the typical ones, over all the tensors. */
  rankSamplesByRarity(): string[] {
    const excess = new Float64Array(this.#samples.length);
    for (const { reaches } of this.#tensors.values()) {
      const typical = quantile(reaches, 0.5);
      for (const [sample, reach] of reaches.entries())
        if (typical > 0 && reach > typical) excess[sample] += (reach / typical - 1) ** 2;
    }
    return [...excess.keys()].sort((a, b) => excess[b] - excess[a]).flatMap((sample) => this.#samples[sample]);
  }

  /** Over the first `count` parts of the data. */
  getStatistics(count = Infinity): Map<string, MinMaxStatistics> {
    const entries = [...this.#tensors].map(([name, { parts }]): [string, MinMaxStatistics] => {
      const chosen = parts.slice(0, count);
      return [
        name,
        {
          high: summarizePeaks(chosen.flatMap(({ high }) => high)),
          low: summarizePeaks(chosen.flatMap(({ low }) => low)),
        },
      ];
    });
    return new Map(entries);
  }
}
