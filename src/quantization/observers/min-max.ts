/**
 * The min/max observer, per-channel or per-tensor.
 *
 * It keeps the *peaks* of each sample (a channel's maximum, and its negated minimum), and not only the overall
 * extremes. Their variation between samples shows how much margin a calibration range needs. A batch that is run at
 * once counts as one sample.
 */

import type { NamedTensors } from '../../backends/runtime/session.js';
import { quantile } from '../../common/math.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Value } from '../../ir/graph/node.js';
import { asFloats } from '../../ir/graph/tensor.js';
import { MIN_MAX } from './defaults.js';
import { summarizePeaks, type TensorPeaks } from './peak-statistics.js';
import type { Observer } from './run-observers.js';

/** The min/max statistics of one tensor. */
export interface MinMaxStatistics {
  /** The statistics of the maxima. */
  high: TensorPeaks;
  /** The statistics of the negated minima, so that larger is more extreme on both sides. */
  low: TensorPeaks;
}

/** The min/max statistics by tensor name. */
export type MinMaxByTensor = ReadonlyMap<string, MinMaxStatistics>;

/**
 * The recorded maxima (`high`) and negated minima (`low`), as [row][channel]. A *row* holds the peaks of one sample, or
 * of several as `getRowIndex` describes.
 */
type PeakRows = Record<keyof MinMaxStatistics, Float32Array[]>;

/** The observer's state for one tensor. */
interface ObservedTensor {
  /** The name of the graph output that holds the minima. */
  minOutput: string;
  /** The name of the graph output that holds the maxima. */
  maxOutput: string;
  rowsByDataset: PeakRows[];
  /** The whole tensor's largest magnitude on each sample. */
  absMaxBySample: number[];
}

/**
 * Returns the row in which a sample's peaks are recorded. To bound memory, only evenly spaced samples of a large
 * dataset get a row each. The others share two rows that keep each channel's running maximum: two, because the margin
 * depends on a channel's two largest peaks.
 */
function getRowIndex(sampleIndex: number, datasetSize: number): number {
  const stride = Math.ceil(datasetSize / MIN_MAX.maxStoredSamples);
  const sharesRow = sampleIndex % stride !== 0;
  return sharesRow ? MIN_MAX.maxStoredSamples + (Math.floor(sampleIndex / stride) % 2) : sampleIndex / stride;
}

/**
 * Sets each peak in a row to max(peak, sign · value), skipping values that are not finite. Returns the largest finite
 * sign · value, or 0 if none is positive.
 */
function recordPeaks(rows: Float32Array[], rowIndex: number, values: Float32Array, sign: 1 | -1): number {
  rows[rowIndex] ??= new Float32Array(values.length).fill(-Infinity);
  const row = rows[rowIndex];
  let largest = 0;
  for (let c = 0; c < row.length; c++) {
    const value = sign * values[c];
    if (value > row[c] && value < Infinity) row[c] = value;
    if (value > largest && value < Infinity) largest = value;
  }
  return largest;
}

/** Adds a graph output that reduces a tensor over all axes but `channelAxis`, and returns its name. */
function addReductionOutput(
  graph: Graph,
  op: 'ReduceMin' | 'ReduceMax',
  value: Value,
  channelAxis: number | undefined,
): string {
  if (channelAxis === undefined) return graph.addOutput(graph.op(op, [value], { keepdims: 0 }));
  // ONNX Runtime has fast kernels for reducing adjacent axes, so those after and before the channel axis are reduced
  // separately.
  const axes = value.dims?.map((_, axis) => axis) ?? [];
  const hasOnlyUnitLeadingAxes = value.dims?.slice(0, channelAxis).every((size) => size === 1);
  const leadingAxes = hasOnlyUnitLeadingAxes ? [] : axes.slice(0, channelAxis);
  const trailingAxes = axes.slice(channelAxis + 1);
  const reduced = trailingAxes.length ? graph.reduce(op, value, trailingAxes, 0).output : value;
  if (leadingAxes.length) return graph.addOutput(graph.reduce(op, reduced, leadingAxes, 0).output);
  return graph.addOutput(trailingAxes.length ? reduced : graph.op('Identity', [reduced]));
}

/** Records the minima and maxima of tensors on each sample of one or more datasets. */
export class MinMaxObserver implements Observer {
  readonly #tensors = new Map<string, ObservedTensor>();
  /** The names of the samples in each run so far. A run on a batch has several. */
  readonly #sampleNamesByRun: (readonly string[])[] = [];
  readonly #sampleCountByDataset: number[] = [];

  /**
   * @param channelAxes The tensors to observe, by name. Each has its channel axis, or undefined for per-tensor
   *   statistics.
   * @param datasetSizes The number of samples in each dataset that will be observed.
   */
  constructor(
    graph: Graph,
    channelAxes: ReadonlyMap<string, number | undefined>,
    private readonly datasetSizes: readonly number[],
  ) {
    for (const [name, axis] of channelAxes) {
      const value = graph.value(name);
      const minOutput = addReductionOutput(graph, 'ReduceMin', value, axis);
      const maxOutput = addReductionOutput(graph, 'ReduceMax', value, axis);
      this.#tensors.set(name, { minOutput, maxOutput, rowsByDataset: [], absMaxBySample: [] });
    }
  }

  observe(results: NamedTensors, datasetIndex: number, sampleNames: readonly string[] = []): void {
    this.#sampleNamesByRun.push(sampleNames);
    const sampleIndex = this.#sampleCountByDataset[datasetIndex] ?? 0;
    this.#sampleCountByDataset[datasetIndex] = sampleIndex + 1;
    const rowIndex = getRowIndex(sampleIndex, this.datasetSizes[datasetIndex]);
    for (const { minOutput, maxOutput, rowsByDataset, absMaxBySample } of this.#tensors.values()) {
      rowsByDataset[datasetIndex] ??= { high: [], low: [] };
      const rows = rowsByDataset[datasetIndex];
      const highPeak = recordPeaks(rows.high, rowIndex, asFloats(results[maxOutput]), 1);
      const lowPeak = recordPeaks(rows.low, rowIndex, asFloats(results[minOutput]), -1);
      absMaxBySample.push(Math.max(highPeak, lowPeak));
    }
  }

  /**
   * Returns the names of the samples by descending outlier score. The score is Σ max(0, absMax / median − 1)² over all
   * tensors, where absMax is a tensor's largest magnitude on the sample, and median is that of absMax over all samples.
   */
  rankSamplesByOutlierScore(): string[] {
    const outlierScores = new Float64Array(this.#sampleNamesByRun.length);
    for (const { absMaxBySample } of this.#tensors.values()) {
      const median = quantile(absMaxBySample, 0.5);
      for (const [sample, absMax] of absMaxBySample.entries())
        if (median > 0 && absMax > median) outlierScores[sample] += (absMax / median - 1) ** 2;
    }
    return [...outlierScores.keys()]
      .sort((a, b) => outlierScores[b] - outlierScores[a])
      .flatMap((sample) => this.#sampleNamesByRun[sample]);
  }

  /** Returns each tensor's statistics over the first `datasetCount` datasets. By default it covers all. */
  getStatistics(datasetCount = Infinity): Map<string, MinMaxStatistics> {
    const statistics = new Map<string, MinMaxStatistics>();
    for (const [name, { rowsByDataset }] of this.#tensors) {
      const included = rowsByDataset.slice(0, datasetCount);
      statistics.set(name, {
        high: summarizePeaks(included.flatMap(({ high }) => high)),
        low: summarizePeaks(included.flatMap(({ low }) => low)),
      });
    }
    return statistics;
  }
}
