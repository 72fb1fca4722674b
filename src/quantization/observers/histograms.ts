/**
 * The histogram observer, for the percentile, entropy and MSE calibration methods. It needs each tensor's range in
 * advance, so it runs after the min/max observer.
 */

import type { NamedTensors } from '../../backends/runtime/session.js';
import type { Graph } from '../../ir/graph/graph.js';
import { DATA_TYPES } from '../../ir/onnx/tensors.js';
import type { Range } from '../qdq/qdq-plan.js';
import { HISTOGRAM_METHODS } from './defaults.js';
import type { Observer } from './run-observers.js';

/** The index of the last bin, which is also the number of bin widths between a histogram's `low` and `high`. */
export const LAST_HISTOGRAM_BIN = HISTOGRAM_METHODS.bins;

/** A tensor whose range is no wider than this is constant, and gets no histogram. */
const MIN_RANGE_WIDTH = 1e-20;

/** The distribution of a tensor's values. */
export interface Histogram extends Range {
  /** The count in each of `LAST_HISTOGRAM_BIN + 1` bins, whose centers are evenly spaced from `low` to `high`. */
  counts: Float64Array;
}

/**
 * Collects a histogram of each tensor. Nodes added to the graph compute each value's bin index, and `observe` counts
 * the indices.
 */
export class HistogramObserver implements Observer {
  /** The histograms by tensor name. */
  readonly histograms = new Map<string, Histogram>();
  /** Each histogram's counts, by the name of the graph output that holds the bin indices. */
  readonly #countsByOutput = new Map<string, Float64Array>();

  /**
   * @param ranges The tensors to observe, by name, with the range that each histogram covers. Values outside it go into
   * the end bins.
   */
  constructor(graph: Graph, ranges: ReadonlyMap<string, Range>) {
    for (const [name, { low, high }] of ranges) {
      if (!(high - low > MIN_RANGE_WIDTH)) continue;
      const counts = new Float64Array(LAST_HISTOGRAM_BIN + 1);
      const binsPerUnit = LAST_HISTOGRAM_BIN / (high - low);
      const scaled = graph.op('Mul', [graph.value(name), graph.scalar(binsPerUnit)]);
      // The Cast truncates, so adding 0.5 rounds to the nearest bin.
      const shifted = graph.op('Add', [scaled, graph.scalar(0.5 - low * binsPerUnit)]);
      const clipped = graph.op('Clip', [shifted, graph.scalar(0), graph.scalar(LAST_HISTOGRAM_BIN)]);
      const bins = graph.op('Cast', [clipped], { to: DATA_TYPES.uint16 });
      this.histograms.set(name, { low, high, counts });
      this.#countsByOutput.set(graph.addOutput(bins), counts);
    }
  }

  observe(results: NamedTensors): void {
    for (const [output, counts] of this.#countsByOutput) {
      const bins = results[output].data;
      if (bins instanceof Uint16Array) for (let i = 0; i < bins.length; i++) counts[bins[i]]++;
    }
  }
}
