/**
 * The min/max observer, per-channel or per-tensor.
 *
 * `StreamingMinMaxObserver` measures the minima and maxima of each run. `MinMaxObserver` builds on it for calibration,
 * and keeps the *peaks* of each sample (a channel's maximum, and its negated minimum), and not only the overall
 * extremes. Their variation between samples shows how much margin a calibration range needs. A batch that is run at
 * once counts as one sample.
 */

import type { NamedTensors } from '../../backends/runtime/session.js';
import { required } from '../../common/errors.js';
import { quantile } from '../../common/math.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Value } from '../../ir/graph/node.js';
import { asFloats } from '../../ir/graph/tensor.js';
import { MIN_MAX } from './defaults.js';
import { exposeBranchValues } from './if-branches.js';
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

/** Adds the nodes that reduce a tensor over all axes but `channelAxis`. */
function addReduction(graph: Graph, op: 'ReduceMin' | 'ReduceMax', value: Value, channelAxis?: number): Value {
  if (channelAxis === undefined) return graph.op(op, [value], { keepdims: 0 });
  // ONNX Runtime has fast kernels for reducing adjacent axes, so those after and before the channel axis are reduced
  // separately.
  const axes = value.dims?.map((_, axis) => axis) ?? [];
  const hasOnlyUnitLeadingAxes = value.dims?.slice(0, channelAxis).every((size) => size === 1);
  const leadingAxes = hasOnlyUnitLeadingAxes ? [] : axes.slice(0, channelAxis);
  const trailingAxes = axes.slice(channelAxis + 1);
  const reduced = trailingAxes.length ? graph.reduce(op, value, trailingAxes, 0).output : value;
  if (leadingAxes.length) return graph.reduce(op, reduced, leadingAxes, 0).output;
  return trailingAxes.length ? reduced : graph.op('Identity', [reduced]);
}

/**
 * Adds a vector to an If branch that holds the minimum and then the maximum of each tensor in `names` that the branch
 * computes. A single vector keeps the If's outputs few, where a branch has thousands of tensors.
 */
function addBranchMinMaxVector(branch: Graph, names: ReadonlySet<string>): { value: Value; names: string[] }[] {
  const tensors = branch.nodes().flatMap(({ results }) => results.filter(({ name }) => names.has(name)));
  if (!tensors.length) return [];
  const scalars = tensors.flatMap((x) => [addReduction(branch, 'ReduceMin', x), addReduction(branch, 'ReduceMax', x)]);
  // ONNX Runtime runs these Reshapes in the reverse of their order in the graph. Creating them in reverse lets it free
  // each tensor as early as possible.
  const shape = branch.ints([-1]);
  const vectors = scalars.toReversed().map((scalar) => branch.op('Reshape', [scalar, shape]));
  const value = branch.op('Concat', vectors.toReversed(), { axis: 0 }, 'min_max');
  return [{ value, names: tensors.map(({ name }) => name) }];
}

/**
 * Passes the minima and maxima of tensors to a callback on every run, and stores nothing. They may be infinite or NaN,
 * and an empty tensor's minimum exceeds its maximum.
 */
export class StreamingMinMaxObserver implements Observer {
  readonly #outputs: { name: string; minOutput: string; maxOutput: string }[];
  readonly #branchOutputs: { names: string[]; output: string }[];

  /**
   * @param channelAxes The tensors of `graph` to observe, by name. Each has its channel axis, or undefined for
   *   per-tensor statistics.
   * @param record Receives one tensor's minima and maxima on one run, with an entry for each channel.
   * @param namesInBranches The tensors to observe inside If branches, per tensor, on the runs that take their branch.
   */
  constructor(
    graph: Graph,
    channelAxes: ReadonlyMap<string, number | undefined>,
    private readonly record: (name: string, min: Float32Array, max: Float32Array, datasetIndex: number) => void,
    namesInBranches?: ReadonlySet<string>,
  ) {
    this.#outputs = [...channelAxes].map(([name, axis]) => ({
      name,
      minOutput: graph.addOutput(addReduction(graph, 'ReduceMin', graph.value(name), axis)),
      maxOutput: graph.addOutput(addReduction(graph, 'ReduceMax', graph.value(name), axis)),
    }));
    const vectors = namesInBranches
      ? exposeBranchValues(graph, (branch) => addBranchMinMaxVector(branch, namesInBranches))
      : [];
    this.#branchOutputs = vectors.map(({ names, value }) => ({ names, output: graph.addOutput(value) }));
  }

  observe(results: NamedTensors, datasetIndex: number): void {
    for (const { name, minOutput, maxOutput } of this.#outputs)
      this.record(name, asFloats(results[minOutput]), asFloats(results[maxOutput]), datasetIndex);
    for (const { names, output } of this.#branchOutputs) {
      const vector = asFloats(results[output]);
      for (let i = 0; i < vector.length; i += 2)
        this.record(names[i / 2], vector.subarray(i, i + 1), vector.subarray(i + 1, i + 2), datasetIndex);
    }
  }
}

/** Records the finite minima and maxima of tensors on each sample of one or more datasets. */
export class MinMaxObserver implements Observer {
  readonly #stream: StreamingMinMaxObserver;
  readonly #tensors = new Map<string, ObservedTensor>();
  /** The names of the samples in each run so far. A run on a batch has several. */
  readonly #sampleNamesByRun: (readonly string[])[] = [];
  readonly #sampleCountByDataset: number[] = [];

  /**
   * @param channelAxes The tensors to observe, by name. Each has its channel axis, or undefined for per-tensor
   *   statistics.
   * @param datasetSizes The number of samples in each dataset that will be observed.
   */
  constructor(graph: Graph, channelAxes: ReadonlyMap<string, number | undefined>, datasetSizes: readonly number[]) {
    for (const name of channelAxes.keys()) this.#tensors.set(name, { rowsByDataset: [], absMaxBySample: [] });
    this.#stream = new StreamingMinMaxObserver(graph, channelAxes, (name, min, max, datasetIndex) => {
      const { rowsByDataset, absMaxBySample } = required(this.#tensors.get(name), name);
      const rowIndex = getRowIndex(this.#sampleCountByDataset[datasetIndex], datasetSizes[datasetIndex]);
      rowsByDataset[datasetIndex] ??= { high: [], low: [] };
      const { high, low } = rowsByDataset[datasetIndex];
      absMaxBySample.push(Math.max(recordPeaks(high, rowIndex, max, 1), recordPeaks(low, rowIndex, min, -1)));
    });
  }

  observe(results: NamedTensors, datasetIndex: number, sampleNames: readonly string[] = []): void {
    this.#sampleNamesByRun.push(sampleNames);
    this.#sampleCountByDataset[datasetIndex] ??= 0;
    this.#stream.observe(results, datasetIndex);
    this.#sampleCountByDataset[datasetIndex]++;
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
