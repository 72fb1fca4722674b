import type { Feed } from '../../backends/runtime/session.js';
import type { Graph } from '../../ir/graph/graph.js';
import { DATA_TYPES } from '../../ir/onnx/tensors.js';
import type { Range } from '../qdq/qdq-plan.js';
import type { Observer } from './run-observers.js';

/** Enough that the bulk is still resolved beside an outlier a thousand times its size. */
export const HISTOGRAM_BINS = 2 ** 15;

/** Counts of the values nearest to `BINS + 1` evenly spaced levels from `low` to `high`. */
export interface Histogram extends Range {
  counts: Float64Array;
}

export class HistogramObserver implements Observer {
  readonly histograms = new Map<string, Histogram>();
  readonly #outputs = new Map<string, Float64Array>();

  constructor(graph: Graph, ranges: ReadonlyMap<string, Range>) {
    for (const [name, { low, high }] of ranges) {
      if (!(high - low > 1e-20)) continue;
      const counts = new Float64Array(HISTOGRAM_BINS + 1);
      const density = HISTOGRAM_BINS / (high - low);
      const scaled = graph.op('Mul', [graph.value(name), graph.scalar(density)]);
      const shifted = graph.op('Add', [scaled, graph.scalar(0.5 - low * density)]);
      const level = graph.op('Clip', [shifted, graph.scalar(0), graph.scalar(HISTOGRAM_BINS)]);
      this.histograms.set(name, { low, high, counts });
      this.#outputs.set(graph.addOutput(graph.op('Cast', [level], { to: DATA_TYPES.uint16 })), counts);
    }
  }

  observe(results: Feed): void {
    for (const [name, counts] of this.#outputs) {
      const levels = results[name].data;
      if (levels instanceof Uint16Array) for (let i = 0; i < levels.length; i++) counts[levels[i]]++;
    }
  }
}
