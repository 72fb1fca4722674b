/**
 * The types that describe a statically quantized model before it is written: where its QuantizeLinear/DequantizeLinear
 * (Q/DQ) pairs go, their scales and zero points, and its quantized weights.
 *
 * Tensors are referred to by name, and nodes by id, which is the name of their first output. A plan therefore applies
 * to any clone of the graph that it was made for.
 */

import type { TrainedQuantizer } from '../../ir/graph/node.js';
import type { SharedWeight } from '../../ir/graph/shared-weights.js';

/** The Q/DQ pair on one tensor. */
export interface QdqPair {
  /**
   * The tensor whose range sets this pair's scale and zero point. That is the paired tensor itself, unless it inherits
   * them through a data-movement operator such as Reshape.
   */
  paramsSource: string;
  /** Whether an integer kernel produces the tensor. No float version then exists, so every consumer reads the DQ. */
  replacesFloat: boolean;
  /**
   * Whether the tensor, if it has negative values, is quantized asymmetrically where neither the user nor the target
   * decides. This is true on either side of a HardSwish, SiLU or GELU, and before an int8 Gemm.
   */
  prefersAsymmetric: boolean;
  /**
   * Whether this pair lies between a Conv and its activation function. Only the naive placement has such pairs. That
   * placement exists for comparison, to measure the benefit of omitting the pairs.
   */
  naive: boolean;
  /** The trained quantizer that has rounded the tensor. It gives the parameters, so no range is calibrated. */
  trainedQuantizer?: TrainedQuantizer;
}

/** Which tensors get Q/DQ pairs, and which nodes run in int8. A placement does not depend on calibration. */
export interface Placement {
  /** The weighted layers that run in int8. */
  integerLayers: Set<string>;
  /** The weighted layers that run in float, on weights that are stored as int8. */
  weightOnlyLayers: Set<string>;
  /** The groups of layers and embedding tables that have the same weight. */
  sharedWeights: SharedWeight[];
  /** Every node that runs in int8, the layers included. */
  integerNodes: Set<string>;
  /** The integer nodes that are written directly on quantized values, with no DQ before them and no Q after them. */
  directIntegerNodes: Set<string>;
  /** The Q/DQ pair of each quantized tensor. */
  pairs: Map<string, QdqPair>;
  /** Maps the id of each Conv that needs no pair before its activation function to the id of that activation. */
  fusibleConvs: Map<string, string>;
}

/** The interval of real values that a quantized tensor must cover. */
export interface Range {
  low: number;
  high: number;
}

/** Per-tensor quantization parameters: real value = scale · (quantized value - zeroPoint). */
export interface QuantParams {
  type: 'uint8' | 'int8' | 'uint16';
  scale: number;
  zeroPoint: number;
}

/** The symmetrically quantized weights of one layer. */
export interface LayerWeights {
  quantized: Int8Array;
  /** One scale per output channel, or a single per-tensor scale. */
  scales: Float32Array;
  /** The float bias, after any bias correction. Absent if the layer needs none. */
  bias?: Float64Array;
  /** Why some weights from quantization-aware training were rounded again, if any were. */
  requantizedFor?: RequantizationCause;
}

/**
 * Why trained weights could not be stored exactly: they could overflow the int16 sums of a CPU without VNNI
 * (`saturation`), or are not int8 multiples of one scale per output channel (`levels`).
 */
export type RequantizationCause = 'saturation' | 'levels';

/**
 * A HardSwish is x · Clip(x / 6 + 0.5, 0, 1), and the second factor is its *gate*. A derived gate is computed by
 * clipping x's quantized values, and dequantizing them with another scale and zero point.
 */
export interface DerivedGate {
  /** The name of x, the HardSwish's input. */
  source: string;
  /** The Clip's lower bound, as a quantized value. */
  low: number;
  /** The Clip's upper bound, as a quantized value. */
  high: number;
}

/** Everything that is needed to turn a float graph into a Q/DQ graph. */
export interface QdqPlan {
  placement: Placement;
  /** The derived gates, by the name of the gate's tensor. */
  derivedGates: Map<string, DerivedGate>;
  /** The scale and zero point of every tensor that has a pair. */
  quantParams: Map<string, QuantParams>;
  /** The quantized weights of each layer, and of each embedding table that is tied to a layer. */
  weights: Map<string, LayerWeights>;
}
