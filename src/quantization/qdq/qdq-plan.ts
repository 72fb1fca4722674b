import type { SharedWeight } from '../../ir/graph/shared-weights.js';

/** Plans name tensors, and name each node by its first output. */

export interface QdqPair {
  /** The tensor whose range sets this one's grid: itself, unless a mover carries the codes over. */
  paramsSource: string;
  /** Made by an integer kernel, so there is no float tensor left for anyone to read. */
  replacesFloat: boolean;
  /** Its grid may be offset: it lies on either side of a gated activation, or a Gemm reads it. */
  prefersAsymmetric: boolean;
  /** Only the naive placement has it. */
  naive: boolean;
}

/** Where the pairs go. It needs no calibration. */
export interface Placement {
  /** The layers that get int8 weights. */
  integerLayers: Set<string>;
  /** The layers that run in float, on weights that are stored as int8. */
  weightOnlyLayers: Set<string>;
  sharedWeights: SharedWeight[];
  /** Every node that reads integers, the layers included. */
  integerNodes: Set<string>;
  /** Those of them that are written directly on the integers, with no DQ before and no Q after. */
  directIntegerNodes: Set<string>;
  pairs: Map<string, QdqPair>;
  /** The activation behind each fusible Conv. */
  fusibleConvs: Map<string, string>;
}

export interface Range {
  low: number;
  high: number;
}

export interface QuantParams {
  type: 'uint8' | 'int8' | 'uint16';
  scale: number;
  zeroPoint: number;
}

export interface LayerWeights {
  quantized: Int8Array;
  /** One for each output channel, or one for the tensor. */
  scales: Float32Array;
  bias?: Float64Array;
}

/** A tensor that is another's codes, clipped. */
export interface DerivedGate {
  source: string;
  low: number;
  high: number;
}

export interface QdqPlan {
  placement: Placement;
  derivedGates: Map<string, DerivedGate>;
  quantParams: Map<string, QuantParams>;
  /** For each layer, and for each table that is tied to one. */
  weights: Map<string, LayerWeights>;
}
