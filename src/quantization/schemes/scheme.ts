/**
 * The interface of a quantization *scheme*: one way to store a layer's weights and to compute with them.
 *
 * A plan gives each layer a scheme. The scheme's `weightStorage` decides who writes the layer:
 * - `fp32` and `fp16` layers stay as they are, and only their weights' type changes.
 * - `int8` layers are calibrated and written together, because Q/DQ placement and equalization must see their neighbours.
 * - A `custom` layer is written by its scheme's own `quantize`.
 *
 * To add a scheme, write a file like `w8-group.ts`, and list it in `registry.ts`. `--layer` then accepts it.
 */

import type { LinearAlgebra } from '../../backends/runtime/linear-algebra.js';
import type { RuntimeFeature } from '../../backends/targets/runtime-versions.js';
import { explainRuntimeTooOld } from '../../backends/targets/runtime-versions.js';
import type { Settings } from '../../backends/targets/settings.js';
import type { Target } from '../../backends/targets/targets.js';
import type { QuantizeOptions } from '../../common/api/options.js';
import type { LayerConfig } from '../../common/api/plan.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { WeightStorage } from '../../ir/graph/layer-tag.js';
import type { Node, Value } from '../../ir/graph/node.js';
import type { Tensor } from '../../ir/graph/tensor.js';
import type { TargetOpset } from '../../ir/onnx/raise-opset.js';
import type { ErrorModel } from '../allocation/estimates/error-model.js';
import type { LayerOption } from '../allocation/min-cut/problem.js';
import type { SensitivityMap } from '../allocation/sensitivity/tensor-sensitivity.js';
import type { WeightedNode } from '../plan/weighted-nodes.js';
import { isLookup } from '../plan/weighted-nodes.js';
import type { MatrixQuantizer } from './matmul/matrix-quantizer.js';
import type { MatrixQuantizationContext } from './matmul/quantize-matrices.js';

/** A node that computes one or more of the user's layers, in a simplified graph. */
export interface LayerNode extends WeightedNode {
  /** The names of those layers. There are several if a rewrite merged them. */
  names: readonly string[];
  /** The outermost graph, which holds the weights. */
  graph: Graph;
  /** The initializer of `graph` that holds the weight. Absent if a subgraph holds it. */
  storedValue?: Value;
  /** Whether the node is in a Loop, a Scan, or an If branch that too few samples take for calibration. */
  isNested: boolean;
}

/** A layer with the configuration that the plan gives it. */
export interface PlannedLayer extends LayerNode {
  config: LayerConfig;
}

/**
 * The statistics that a scheme needs.
 * - `ranges`: the calibration range of every activation around the layer.
 * - `input-rows`: a sample of the layer's input vectors.
 * - `hessians`: the second moments of those vectors, for GPTQ.
 */
export type ObserverKind = 'ranges' | 'input-rows' | 'hessians';

/** The data from which a scheme predicts a layer's time and error. */
export interface EstimateContext {
  /** The user's options for the layers, if they are pinned to this scheme. */
  pin?: LayerConfig;
  errorModel: ErrorModel;
  sensitivities: SensitivityMap;
  /** Samples each matrix's input rows on a few calibration samples, at the first call. */
  sampleInputRows(): Promise<MatrixQuantizationContext>;
  algebra: LinearAlgebra;
  target: Target;
}

/** The services with which a scheme transforms and rounds weights. */
export interface QuantizeContext {
  matrices: MatrixQuantizer;
  /** Whether the layers usually run on one token at a time, which makes each added node relatively slow. */
  isDecoding: boolean;
  target: Target;
}

/** The graph or subgraph into which a layer is written. */
export interface EmitScope {
  graph: Graph;
  /** Stores a tensor once for the whole model, and returns the value that refers to it in `graph`. */
  store(tensor: Tensor, nameHint: string): Value;
}

/**
 * Adds the nodes that compute one layer, and returns the value that replaces the layer's output. The node that reads the
 * weights must get the layer's tag, with `inheritNameAndPrecision`. Returning undefined leaves the layer in float.
 */
export type LayerEmitter = (node: Node, scope: EmitScope) => Value | undefined;

/** The test of one option of a `LayerConfig`, and the phrase that describes its valid values in an error. */
export type OptionRule = [isValid: (value: unknown) => boolean, expected: string];

/** A quantization scheme. */
export interface Scheme {
  /** The name that plans and `--layer` use. `wN` gives the weights' bits, and `aN` the activations'. */
  name: string;
  /** A noun phrase for messages and docs, such as "dynamic quantization". */
  description: string;
  weightStorage: WeightStorage;
  /** A lower bound on the stored bytes per weight, which rules out the schemes that cannot meet a size limit. */
  bytesPerWeight: number;
  /** Whether the layer's input gets a single 8-bit or 16-bit scale, for which the samples must be real. */
  quantizesActivations?: boolean;
  /** Whether it fits its calibration set so closely that only held-out samples can evaluate it. */
  overfits?: boolean;
  /** The options that its `LayerConfig` may have. */
  options?: Readonly<Record<string, OptionRule>>;
  /** The options that a layer gets by default in a graph where most layers have another scheme. */
  minorityOptions?: Omit<LayerConfig, 'scheme'>;
  /** The flags that have no effect on it, so that the user can be warned. */
  listIgnoredFlags(target: Target): (keyof QuantizeOptions)[];

  /** Whether the target can run it. */
  runsOn(target: Target): boolean;
  /** Whether this layer can take it. */
  supports(layer: LayerNode, settings: Settings): boolean;
  /** The fewest weights for which a layer gets it without being pinned. */
  getMinWeights?(target: Target): number;
  /** The feature of newer ONNX Runtime releases that a layer needs, if any. */
  getRuntimeFeature?(isLookup: boolean, target: Target): RuntimeFeature | undefined;
  /** The opset that a layer needs, if it is later than 13. */
  getOpset?(isLookup: boolean): TargetOpset | undefined;
  listObservers(settings: Settings): ObserverKind[];

  /**
   * Predicts the time and the error of each way to configure these layers, which read the same input or weight. The
   * allocation of static quantization weighs these against int8 and float.
   */
  estimate?(layers: readonly LayerNode[], context: EstimateContext): Promise<LayerOption[]>;
  /** Transforms and rounds the weights of a graph's layers, and returns what writes each. Only for `custom` storage. */
  quantize?(layers: readonly PlannedLayer[], context: QuantizeContext): Promise<LayerEmitter>;
  /** Whether a layer of a written model has this scheme. */
  recognizes(layer: WeightedNode): boolean;
}

/** The flags that apply only to static quantization with Q/DQ pairs. */
export const STATIC_QDQ_FLAGS = ['method', 'placement', 'activationType', 'activations'] as const;

/** Whether a scheme calibrates the ranges of activations. */
export const isStatic = (scheme: Scheme): boolean =>
  scheme.weightStorage === 'int8' && Boolean(scheme.quantizesActivations);

/** Whether a layer can take a scheme, on the target and on the oldest runtime that the user needs. */
export function canTakeScheme(layer: LayerNode, scheme: Scheme, settings: Settings): boolean {
  if (layer.isExcluded) return scheme.weightStorage === 'fp32';
  const feature = scheme.getRuntimeFeature?.(isLookup(layer.node), settings.target);
  const isRuntimeTooOld = feature !== undefined && explainRuntimeTooOld(settings, feature) !== undefined;
  return scheme.runsOn(settings.target) && !isRuntimeTooOld && scheme.supports(layer, settings);
}
