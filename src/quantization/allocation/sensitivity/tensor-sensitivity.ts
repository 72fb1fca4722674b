/**
 * The observer of the sensitivity analysis. It collects each tensor's per-channel range, and the per-channel sum of the
 * squares of the random gradients that are backpropagated to it.
 */

import type { NamedTensors } from '../../../backends/runtime/session.js';
import { required } from '../../../common/errors.js';
import { staticChannelCount } from '../../../ir/graph/dims.js';
import type { Graph } from '../../../ir/graph/graph.js';
import type { Value } from '../../../ir/graph/node.js';
import { asFloats } from '../../../ir/graph/tensor.js';
import { clipBounds } from '../../../ir/operators.js';
import { findSaturationBounds } from '../../../passes/patterns/gated-activations.js';
import { findTensorToObserve } from '../../observers/calibration-ranges.js';
import { MinMaxObserver, type MinMaxStatistics } from '../../observers/min-max.js';
import type { Observer } from '../../observers/run-observers.js';
import type { TokenGradient } from './token-gradients.js';
import { TokenGradientObserver } from './token-gradients.js';
import {
  addTokenObserver,
  computeTokenStatistics,
  TOKEN_ERROR_COUNT,
  type TokenStatistics,
} from './token-sensitivity.js';

const CHANNEL_AXIS = 1;

/** What the analysis measures for one tensor. Each array has one entry per channel. */
export interface TensorSensitivity {
  /** The minimum over all samples. */
  low: Float64Array;
  /** The maximum over all samples. */
  high: Float64Array;
  /**
   * The typical largest magnitude: the larger of the per-sample maximum and the negated per-sample minimum, each
   * averaged over the samples.
   */
  meanAbsMax: Float64Array;
  /**
   * The squared error that white noise of variance 1 in the channel adds to the model's outputs, as a fraction of their
   * squared signal.
   */
  sensitivity: Float64Array;
  /** The statistics for per-token quantization. Set only for a matrix with one row per token. */
  tokens?: TokenStatistics;
  /** A sample of tokens with their gradients. Set only for the output of a Gemm that has one row per token. */
  tokenGradients?: readonly TokenGradient[];
}

/** The results of a sensitivity analysis, by tensor name. */
export type SensitivityMap = ReadonlyMap<string, TensorSensitivity>;

/**
 * Adds the nodes that sum the squares of a tensor's gradient per channel. A tensor with no channel axis counts as one
 * channel.
 */
function addSquaredGradientSums(graph: Graph, gradient: Value, tensor: Value): Value {
  const channels = staticChannelCount(tensor);
  // [batch, channels, all other axes]
  const shape = channels ? [tensor.observedDims?.[0] ?? 1, channels, -1] : [1, 1, -1];
  const reshaped = graph.op('Reshape', [gradient, graph.ints(shape)]);
  const squares = graph.op('Mul', [reshaped, reshaped]);
  const sumsPerBatchItem = graph.op('ReduceSum', [squares, graph.ints([2])], { keepdims: 0 });
  return graph.op('ReduceSum', [sumsPerBatchItem, graph.ints([0])], { keepdims: 0 });
}

/**
 * Returns a tensor's per-channel ranges. They are clamped to the bounds of a Relu or a Clip that produces it, and to
 * the interval outside which all its consumers saturate. The statistics in `low` are those of the negated tensor.
 * A channel's `largest` and `mean` are the maximum and the mean of its per-sample maxima.
 */
function computeChannelRanges(tensor: Value, { low, high }: MinMaxStatistics): Omit<TensorSensitivity, 'sensitivity'> {
  const [clipLow, clipHigh] = clipBounds(tensor.producer) ?? [-Infinity, Infinity];
  const getSaturationBounds = findSaturationBounds(tensor);
  // Without a channel index, the bounds hold for all channels.
  const [saturationLow, saturationHigh] = getSaturationBounds();
  const clamp = (value: number | undefined): number => {
    const finiteValue = Number.isFinite(value) ? Number(value) : 0;
    return Math.max(clipLow, saturationLow, Math.min(clipHigh, saturationHigh, finiteValue));
  };
  return {
    low: Float64Array.from(low.channels, ({ largest }) => clamp(-largest)),
    high: Float64Array.from(high.channels, ({ largest }) => clamp(largest)),
    meanAbsMax: Float64Array.from(high.channels, ({ mean }, channel) =>
      Math.max(clamp(mean), -clamp(-low.channels[channel].mean)),
    ),
  };
}

/** One graph output that the observer added, and its elementwise sum over the samples so far. */
interface OutputAccumulator {
  outputName: string;
  totals: Float64Array;
}

/**
 * Adds nodes to a graph that reduce some tensors and their gradients to per-channel statistics, and sums those over the
 * samples.
 */
export class SensitivityObserver implements Observer {
  readonly #minMaxObserver: MinMaxObserver;
  readonly #tokenGradientObserver: TokenGradientObserver;
  readonly #squaredGradients = new Map<Value, OutputAccumulator>();
  readonly #tokenStatistics = new Map<Value, OutputAccumulator>();

  /** Adds the observer's nodes and outputs to `graph`, which must already contain the `gradients`. */
  constructor(
    graph: Graph,
    private readonly tensors: readonly Value[],
    gradients: ReadonlyMap<Value, Value>,
    private readonly sampleCount: number,
  ) {
    // The output of a ReLU-like activation is observed at that activation's input. The gradient there is 0 wherever the
    // output is 0, which is right, because quantization represents 0 exactly.
    const observedTensors = [...new Set(tensors.map(findTensorToObserve))].filter((tensor) => gradients.has(tensor));
    const channelAxes = new Map(
      observedTensors.map((tensor) => [tensor.name, staticChannelCount(tensor) ? CHANNEL_AXIS : undefined]),
    );
    this.#minMaxObserver = new MinMaxObserver(graph, channelAxes, [sampleCount]);
    this.#tokenGradientObserver = new TokenGradientObserver(graph, tensors, gradients, sampleCount);
    for (const tensor of observedTensors) {
      const gradient = required(gradients.get(tensor), 'gradient');
      const outputName = graph.addOutput(addSquaredGradientSums(graph, gradient, tensor));
      this.#squaredGradients.set(tensor, { outputName, totals: new Float64Array(staticChannelCount(tensor) ?? 1) });
    }
    for (const tensor of tensors) {
      const gradient = gradients.get(tensor);
      const outputName = gradient && addTokenObserver(graph, tensor, gradient);
      if (!outputName) continue;
      // The output starts with `TOKEN_ERROR_COUNT` values, the errors of per-token and per-tensor quantization, and
      // then holds each channel's mean square.
      const totals = new Float64Array(TOKEN_ERROR_COUNT + (staticChannelCount(tensor) ?? 0));
      this.#tokenStatistics.set(tensor, { outputName, totals });
    }
  }

  /** Whether no gradient reaches any of the tensors. */
  get isEmpty(): boolean {
    return !this.#squaredGradients.size;
  }

  /** Accumulates the graph's outputs for one sample. Values that are not finite are ignored. */
  observe(outputs: NamedTensors): void {
    const datasetIndex = 0;
    this.#minMaxObserver.observe(outputs, datasetIndex);
    this.#tokenGradientObserver.observe(outputs);
    for (const { outputName, totals } of [...this.#squaredGradients.values(), ...this.#tokenStatistics.values()]) {
      for (const [index, value] of asFloats(outputs[outputName]).entries()) {
        if (Number.isFinite(value)) totals[index] += value;
      }
    }
  }

  /** Returns the statistics of every tensor that a gradient reached. */
  results(): SensitivityMap {
    const minMaxByName = this.#minMaxObserver.getStatistics();
    const sensitivities = new Map<string, TensorSensitivity>();
    for (const tensor of this.tensors) {
      const observedTensor = findTensorToObserve(tensor);
      const minMax = minMaxByName.get(observedTensor.name);
      const sensitivity = this.#squaredGradients.get(observedTensor)?.totals;
      if (!minMax || !sensitivity) continue;
      const tokenTotals = this.#tokenStatistics.get(tensor)?.totals;
      const tokens = tokenTotals && computeTokenStatistics(tokenTotals, this.sampleCount);
      const tokenGradients = this.#tokenGradientObserver.getTokens(tensor.name);
      sensitivities.set(tensor.name, { ...computeChannelRanges(tensor, minMax), sensitivity, tokens, tokenGradients });
    }
    return sensitivities;
  }
}
