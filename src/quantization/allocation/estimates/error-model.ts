import type { Target } from '../../../backends/targets/targets.js';
import type { Graph } from '../../../ir/graph/graph.js';
import { asLayer, isDepthwise } from '../../../ir/graph/layer.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { findSharedWeights } from '../../../ir/graph/shared-weights.js';
import { dataConsumers, findFollowingActivation, WEIGHTED_OPS } from '../../../ir/operators.js';
import { getWeightLimit } from '../../rounding/limits.js';
import type { SensitivityMap } from '../sensitivity/tensor-sensitivity.js';
import { predictActivationRoundingError, predictWeightRoundingError } from './rounding-noise.js';

/** What rounding a tensor to eight bits would add to the outputs' relative error. */
export interface TensorError {
  /** With the gains that its channels will get. */
  rounding: number;
  /** What comes on top of that if they get none. */
  channelImbalance: number;
  /** The share of `rounding` that a scale for each row would leave. Only a matrix of tokens has it. */
  perTokenErrorRatio?: number;
}

/** The predicted errors of one graph. Whatever the survey did not reach has none. */
export class ErrorModel {
  /** The power of the gains that each tensor will get: 1 fills the grid with every channel, and 0 is no gains. */
  readonly #powers = new Map<Value, number>();

  constructor(
    graph: Graph,
    private readonly surveyed: SensitivityMap,
  ) {
    const tied = new Set(findSharedWeights(graph).flatMap(({ layers, tables }) => (tables.length ? layers : [])));
    const lastFirst = graph.nodes().toReversed();
    const readersFirst = [...lastFirst.flatMap(({ results }) => results), ...graph.inputs];
    for (const value of readersFirst) {
      const allowed = dataConsumers(value).map((reader) => this.#powerAllowedBy(reader, tied));
      const isGate = /Sigmoid$/.test(value.producer?.type ?? '');
      this.#powers.set(value, isGate ? 0 : allowed.reduce((a, b) => Math.min(a, b), 1));
    }
  }

  #powerAllowedBy(reader: Node, tied: ReadonlySet<string>): number {
    const layer = asLayer(reader);
    if (!layer) return Math.min(1, ...reader.results.map((result) => this.#powers.get(result) ?? 1));
    // A weight that is a table too can undo no gains.
    if (tied.has(reader.id)) return 0;
    // A dense layer pays for them in the resolution of its weights, so it takes their square root.
    return isDepthwise(layer) ? 1 : 0.5;
  }

  predictTensorError(value: Value): TensorError {
    const tensor = this.surveyed.get(value.name);
    if (!tensor) return { rounding: 0, channelImbalance: 0 };
    const rounding = predictActivationRoundingError(tensor, this.#powers.get(value) ?? 0);
    const unevenness = Math.max(0, predictActivationRoundingError(tensor, 0) - rounding);
    return { rounding, channelImbalance: unevenness, perTokenErrorRatio: tensor.tokens?.perTokenErrorRatio };
  }

  /** Of a layer's int8 weights: where it runs in integers, and where it only stores them so. */
  predictWeightError(node: Node, target: Target): { inIntegers: number; stored: number } | undefined {
    const layer = asLayer(node);
    if (!layer) return undefined;
    const input = this.surveyed.get(node.input.name);
    const output = this.surveyed.get((findFollowingActivation(node, ['Relu']) ?? node).id);
    if (!input || !output) return undefined;
    return {
      inIntegers: predictWeightRoundingError(
        layer,
        input,
        output,
        this.#powers.get(node.input) ?? 0,
        getWeightLimit(layer, target),
      ),
      stored: predictWeightRoundingError(layer, input, output, 0, 'none'),
    };
  }
}

/** Far enough to pass an activation that is spelled out. */
const MOST_STEPS = 8;

/** The label of the layer that a tensor's error counts toward. */
export function findPrecedingLayerLabel({ producer }: Value): string | undefined {
  let node = producer;
  for (let step = 0; node && step < MOST_STEPS; step++) {
    if (WEIGHTED_OPS.has(node.type)) return node.label;
    node = node.operands.find((x) => x.producer)?.producer;
  }
  return undefined;
}
