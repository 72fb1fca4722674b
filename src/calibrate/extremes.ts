import type { Graph } from '../graph/graph.js';
import { asFloats } from '../graph/tensor.js';
import type { Feed } from '../runtime/session.js';
import type { Probe } from './gather.js';

/** Each channel's largest value, and how much that varies from one sample to the next. */
export class Peaks {
  readonly largest: Float64Array;
  readonly #count: Float64Array;
  readonly #sum: Float64Array;
  readonly #squares: Float64Array;

  constructor(channels: number) {
    this.largest = new Float64Array(channels).fill(-Infinity);
    [this.#count, this.#sum, this.#squares] = [0, 1, 2].map(() => new Float64Array(channels));
  }

  static merge(parts: readonly Peaks[]): Peaks {
    const all = new Peaks(parts[0].largest.length);
    for (const part of parts) {
      for (let c = 0; c < all.largest.length; c++) {
        all.largest[c] = Math.max(all.largest[c], part.largest[c]);
        all.#count[c] += part.#count[c];
        all.#sum[c] += part.#sum[c];
        all.#squares[c] += part.#squares[c];
      }
    }
    return all;
  }

  add(values: Float32Array, sign: number): void {
    for (let c = 0; c < this.largest.length; c++) {
      const value = values[c] * sign;
      if (!Number.isFinite(value)) continue;
      if (value > this.largest[c]) this.largest[c] = value;
      this.#count[c]++;
      this.#sum[c] += value;
      this.#squares[c] += value * value;
    }
  }

  mean(c: number): number {
    return this.#sum[c] / this.#count[c];
  }

  spread(c: number): number {
    return Math.sqrt(Math.max(0, this.#squares[c] / this.#count[c] - this.mean(c) ** 2));
  }
}

export interface Extremes {
  high: Peaks;
  /** Of the negated tensor. */
  low: Peaks;
}

/** Minima and maxima: for each channel of the tensors with an axis, and over all of the others. */
export class ExtremesProbe implements Probe {
  readonly #tensors = new Map<string, { min: string; max: string; parts: Extremes[] }>();

  constructor(graph: Graph, axes: ReadonlyMap<string, number | undefined>, parts: number) {
    for (const [name, axis] of axes) {
      const value = graph.value(name);
      const shape = value.shape ?? [];
      const channels = axis === undefined ? 1 : shape[axis];
      const [min, max] = (['ReduceMin', 'ReduceMax'] as const).map((type) => {
        if (axis === undefined) return graph.addOutput(graph.op(type, [value], { keepdims: 0 }));
        // In two steps, each over neighbouring axes, which the runtime has fast kernels for.
        const [before, after] = [shape.map((_, a) => a).slice(0, axis), shape.map((_, a) => a).slice(axis + 1)];
        const inner = after.length ? graph.reduce(type, value, after, 0).output : value;
        return graph.addOutput(
          before.length ? graph.reduce(type, inner, before, 0).output : graph.op('Identity', [inner]),
        );
      });
      const empty = (): Extremes => ({ high: new Peaks(channels), low: new Peaks(channels) });
      this.#tensors.set(name, { min, max, parts: Array.from({ length: parts }, empty) });
    }
  }

  take(results: Feed, part: number): void {
    for (const { min, max, parts } of this.#tensors.values()) {
      parts[part].high.add(asFloats(results[max]), 1);
      parts[part].low.add(asFloats(results[min]), -1);
    }
  }

  /** Over the first `count` parts of the data. */
  over(count = Infinity): Map<string, Extremes> {
    const entries = [...this.#tensors].map(([name, { parts }]): [string, Extremes] => {
      const chosen = parts.slice(0, count);
      return [
        name,
        { high: Peaks.merge(chosen.map(({ high }) => high)), low: Peaks.merge(chosen.map(({ low }) => low)) },
      ];
    });
    return new Map(entries);
  }
}
