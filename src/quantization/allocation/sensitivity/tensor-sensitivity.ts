import type { Feed } from '../../../backends/runtime/session.js';
import { required } from '../../../common/errors.js';
import { staticChannelCount } from '../../../ir/graph/dims.js';
import type { Graph } from '../../../ir/graph/graph.js';
import type { Value } from '../../../ir/graph/node.js';
import { asFloats } from '../../../ir/graph/tensor.js';
import { clipBounds } from '../../../ir/operators.js';
import { findSaturationBounds } from '../../../passes/patterns/gated-activations.js';
import { findObservedTensor } from '../../observers/calibration-ranges.js';
import { MinMaxObserver, type MinMaxStatistics } from '../../observers/min-max.js';
import { addTokenObserver, computeTokenStatistics, type TokenStatistics } from './token-sensitivity.js';

/** What the survey finds of one tensor, channel by channel. */
export interface TensorSensitivity {
  low: Float64Array;
  high: Float64Array;
  /** How far the values reach from zero on a typical sample. */
  typicalPeak: Float64Array;
  /** What white noise of variance 1 in this channel adds to the outputs' relative error. */
  sensitivity: Float64Array;
  tokens?: TokenStatistics;
}

/** By the tensor's name. */
export type SensitivityMap = ReadonlyMap<string, TensorSensitivity>;

function squaresByChannel(graph: Graph, gradient: Value, x: Value): Value {
  const channels = staticChannelCount(x);
  const stacked = graph.op('Reshape', [
    gradient,
    graph.ints(channels ? [x.sampleDims?.[0] ?? 1, channels, -1] : [1, 1, -1]),
  ]);
  const squares = graph.op('ReduceSum', [graph.op('Mul', [stacked, stacked]), graph.ints([2])], { keepdims: 0 });
  return graph.op('ReduceSum', [squares, graph.ints([0])], { keepdims: 0 });
}

function rangesOf(value: Value, { low, high }: MinMaxStatistics): Omit<TensorSensitivity, 'sensitivity'> {
  const [floor, ceiling] = clipBounds(value.producer) ?? [-Infinity, Infinity];
  const live = findSaturationBounds(value)();
  const within = (x: number | undefined): number =>
    Math.max(floor, live[0], Math.min(ceiling, live[1], Number.isFinite(x) ? Number(x) : 0));
  return {
    low: Float64Array.from(low.channels, ({ largest }) => within(-largest)),
    high: Float64Array.from(high.channels, ({ largest }) => within(largest)),
    typicalPeak: Float64Array.from(high.channels, ({ mean }, c) =>
      Math.max(within(mean), -within(-low.channels[c].mean)),
    ),
  };
}

/** An output of the probed graph, summed over the runs. */
interface Total {
  output: string;
  total: Float64Array;
}

/** Reduces some tensors and their gradients inside the graph, and sums the results over the runs. */
export class SensitivityObserver {
  readonly #extremes: MinMaxObserver;
  readonly #sensitivities = new Map<Value, Total>();
  readonly #tokens = new Map<Value, Total>();

  constructor(
    graph: Graph,
    private readonly points: readonly Value[],
    gradients: ReadonlyMap<Value, Value>,
    private readonly runs: number,
  ) {
    // A rectifier's zeros are exact on any grid, so its result's sensitivity is taken before it.
    const measured = [...new Set(points.map(findObservedTensor))].filter((value) => gradients.has(value));
    const axes = new Map(measured.map((value) => [value.name, staticChannelCount(value) ? 1 : undefined]));
    this.#extremes = new MinMaxObserver(graph, axes, [runs]);
    for (const value of measured) {
      const output = graph.addOutput(squaresByChannel(graph, required(gradients.get(value), 'gradient'), value));
      this.#sensitivities.set(value, { output, total: new Float64Array(staticChannelCount(value) ?? 1) });
    }
    for (const value of points) {
      const gradient = gradients.get(value);
      const output = gradient && addTokenObserver(graph, value, gradient);
      if (output) this.#tokens.set(value, { output, total: new Float64Array(2 + (staticChannelCount(value) ?? 0)) });
    }
  }

  get isEmpty(): boolean {
    return !this.#sensitivities.size;
  }

  take(results: Feed): void {
    this.#extremes.observe(results, 0);
    for (const { output, total } of [...this.#sensitivities.values(), ...this.#tokens.values()]) {
      for (const [c, squares] of asFloats(results[output]).entries()) if (Number.isFinite(squares)) total[c] += squares;
    }
  }

  results(): SensitivityMap {
    const peaks = this.#extremes.getStatistics();
    const surveyed = new Map<string, TensorSensitivity>();
    for (const value of this.points) {
      const extremes = peaks.get(findObservedTensor(value).name);
      const sensitivity = this.#sensitivities.get(findObservedTensor(value))?.total;
      if (!extremes || !sensitivity) continue;
      const totals = this.#tokens.get(value)?.total;
      const tokens = totals && computeTokenStatistics(totals, this.runs);
      surveyed.set(value.name, { ...rangesOf(value, extremes), sensitivity, tokens });
    }
    return surveyed;
  }
}
