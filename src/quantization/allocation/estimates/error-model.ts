/**
 * Predicts how much quantizing each tensor and each weight adds to the *relative error* of a model's outputs: their
 * squared error divided by their squared signal.
 *
 * The predictions anticipate cross-layer equalization, which later scales narrow channels up to fill their tensor's
 * range. A tensor's *equalization exponent* says how far that goes: 1 gives all channels the same range, and 0 leaves
 * them as they are.
 */
import type { Target } from '../../../backends/targets/targets.js';
import type { Graph } from '../../../ir/graph/graph.js';
import { asLayer, isDepthwise } from '../../../ir/graph/layer.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { findSharedWeights } from '../../../ir/graph/shared-weights.js';
import { consumersExceptShapeOps, findFollowingActivation, WEIGHTED_OPS } from '../../../ir/operators.js';
import { getWeightLimit } from '../../rounding/limits.js';
import { ROUNDING_NOISE } from '../defaults.js';
import type { SensitivityMap, TensorSensitivity } from '../sensitivity/tensor-sensitivity.js';
import { predictActivationRoundingError, predictWeightRoundingError } from './rounding-noise.js';

/** The relative error that quantizing one activation to 8 bits is predicted to add. */
export interface TensorError {
  /** The error once the tensor's channels have been equalized. */
  rounding: number;
  /** The additional error if they are not equalized. */
  channelImbalance: number;
  /** The fraction of `rounding` that per-token scales would leave. Set only for a matrix with one row per token. */
  perTokenErrorRatio?: number;
}

/** The relative error that a layer's int8 weights are predicted to add. */
export interface WeightError {
  /** The error if the layer runs in int8. */
  inIntegerKernel: number;
  /** The error if the layer runs in float and only stores its weights as int8. */
  weightOnly: number;
}

/** Returns the factor by which rounding noise understates the error of static quantization at a tensor. */
const getStaticErrorFactor = ({ tokens }: TensorSensitivity): number =>
  tokens ? ROUNDING_NOISE.staticErrorFactorOnTokens : 1;

/**
 * The predicted quantization errors of one graph. A tensor that the sensitivity analysis did not reach has an error of
 * 0.
 */
export class ErrorModel {
  readonly #sensitivities: SensitivityMap;
  readonly #equalizationExponents = new Map<Value, number>();

  constructor(graph: Graph, sensitivities: SensitivityMap) {
    this.#sensitivities = sensitivities;
    const layersTiedToEmbeddings = new Set(
      findSharedWeights(graph).flatMap(({ layerIds, embeddingNames }) => (embeddingNames.length ? layerIds : [])),
    );
    // A tensor's exponent is the lowest that its consumers allow, so the graph is walked from its end.
    const reversedNodes = graph.nodes().toReversed();
    for (const value of [...reversedNodes.flatMap(({ results }) => results), ...graph.inputs]) {
      const exponentLimits = consumersExceptShapeOps(value).map((consumer) =>
        this.#getExponentLimit(consumer, layersTiedToEmbeddings),
      );
      const lowestExponentLimit = exponentLimits.reduce((a, b) => Math.min(a, b), 1);
      // The output of a Sigmoid or a HardSigmoid cannot be rescaled.
      const isSigmoidOutput = /Sigmoid$/.test(value.producer?.type ?? '');
      this.#equalizationExponents.set(value, isSigmoidOutput ? 0 : lowestExponentLimit);
    }
  }

  /** Returns the highest equalization exponent that a consumer allows on its input. */
  #getExponentLimit(consumer: Node, layersTiedToEmbeddings: ReadonlySet<string>): number {
    const layer = asLayer(consumer);
    // An operator without weights passes the equalization scales on to its outputs.
    if (!layer) return Math.min(1, ...consumer.results.map((result) => this.#equalizationExponents.get(result) ?? 1));
    // A weight that is also an embedding table cannot absorb the inverse scales.
    if (layersTiedToEmbeddings.has(consumer.id)) return 0;
    // The layer's weights absorb the inverse scales. That is free for a depthwise Conv, but makes other layers' weights
    // harder to quantize, so those layers take only half of the scaling, as in SmoothQuant.
    return isDepthwise(layer) ? 1 : 0.5;
  }

  /** Predicts the error of quantizing an activation. */
  predictTensorError(value: Value): TensorError {
    const sensitivity = this.#sensitivities.get(value.name);
    if (!sensitivity) return { rounding: 0, channelImbalance: 0 };
    const predict = (exponent: number): number =>
      getStaticErrorFactor(sensitivity) * predictActivationRoundingError(sensitivity, exponent);
    const rounding = predict(this.#equalizationExponents.get(value) ?? 0);
    const channelImbalance = Math.max(0, predict(0) - rounding);
    return { rounding, channelImbalance, perTokenErrorRatio: sensitivity.tokens?.perTokenErrorRatio };
  }

  /**
   * Predicts the error of quantizing a layer's weights. Returns undefined if the node is not a layer, or was not
   * analyzed.
   */
  predictWeightError(node: Node, target: Target): WeightError | undefined {
    const layer = asLayer(node);
    if (!layer) return undefined;
    const input = this.#sensitivities.get(node.input.name);
    // A node's `id` is the name of its first output.
    const output = this.#sensitivities.get((findFollowingActivation(node, ['Relu']) ?? node).id);
    if (!input || !output) return undefined;
    const inputExponent = this.#equalizationExponents.get(node.input) ?? 0;
    return {
      inIntegerKernel:
        getStaticErrorFactor(input) *
        predictWeightRoundingError(layer, input, output, inputExponent, getWeightLimit(layer, target)),
      // A float layer's input is not equalized, and no integer kernel restricts the range of its weights.
      weightOnly: predictWeightRoundingError(layer, input, output, 0, 'none'),
    };
  }
}

/** The most nodes that are searched for a layer. That is enough to cross an activation such as a decomposed GELU. */
const MAX_NODES_TO_LAYER = 8;

/**
 * Returns the display name of the nearest weighted layer before a tensor, following each node's first computed input.
 * Reports attribute the tensor's error to that layer.
 */
export function findPrecedingLayerLabel({ producer }: Value): string | undefined {
  let node = producer;
  for (let distance = 0; node && distance < MAX_NODES_TO_LAYER; distance++) {
    if (WEIGHTED_OPS.has(node.type)) return node.displayName;
    node = node.operands.find((operand) => operand.producer)?.producer;
  }
  return undefined;
}
