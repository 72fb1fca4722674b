/**
 * The decisions of mixed-precision selection for each node and tensor.
 *
 * The decisions are stored on the graph so that they follow each node through later rewrites. Other code reads and
 * changes the decisions only through this file's functions.
 */

/** The reason why a node that could run in int8 stays in float. */
export type FloatReason =
  /** Int8 would be no faster. */
  | 'speed'
  /** Int8 would change the model's predictions. */
  | 'accuracy'
  /** The user's accuracy target requires float here. */
  | 'accuracyTarget'
  /** `--precision` asks for weight-only quantization. */
  | 'requested'
  /** `--layer` or `--plan` gives the layer a scheme with float arithmetic. */
  | 'pinned'
  /** The target runtime has no integer kernels. */
  | 'target'
  /** The model would exceed `--max-size` with static quantization. */
  | 'size'
  /** The node's input was empty on most samples, so its range is unknown. */
  | 'emptyInput'
  /**
   * The node must compute exactly what it did in FP32, so even its weights stay in float. Rounding errors near zero in
   * its output would be amplified downstream, as by a logarithm.
   */
  | 'exact'
  /**
   * The node helps predict phoneme durations in a text-to-speech model, where a small error changes the audio's length.
   */
  | 'durations'
  /**
   * The node reads or writes an attention mask's huge negative values, which no int8 range can hold beside real ones.
   */
  | 'masked'
  /** The model detects anomalies, which lie outside any calibrated range. */
  | 'anomalies'
  /** Quantization-aware training left the layer's weights in float. */
  | 'untrained'
  /** Quantization-aware training gave the node's input or output no scale, and none was calibrated. */
  | 'missingScale';

/** The arithmetic that a node runs in. */
export type Precision =
  /** The node runs in int8 if Q/DQ placement finds an integer kernel for it. This is the initial state. */
  | { kind: 'int8' }
  /**
   * The node runs in float, but it may be rewritten, unlike a node that the user named in `--exclude`. With
   * `int8Weights`, its weights may still be stored as int8.
   */
  | { kind: 'float'; reason: FloatReason; int8Weights: boolean };

/** The precision that every node starts with. */
export const INT8_PRECISION: Precision = { kind: 'int8' };

/** The members of `Node` that this file needs. Importing `Node` itself would form a cycle. */
interface HasPrecision {
  precision: Precision;
  trainedQuantizer?: object;
}

/** Records the precision that was chosen for a node. A trained quantizer rounds in any plan, so it is never marked. */
export function setPrecision(node: HasPrecision, precision: Precision): void {
  if (!node.trainedQuantizer) node.precision = precision;
}

/** Gives a new node the precision of the node that it replaces. */
export function copyPrecision(to: HasPrecision, from: HasPrecision): void {
  to.precision = from.precision;
}

/** Whether the node was chosen to run in float. */
export function staysFloat(node: HasPrecision | undefined): boolean {
  return node?.precision.kind === 'float';
}

/** Returns why the node was chosen to run in float, or undefined if it may run in int8. */
export function getFloatReason({ precision }: HasPrecision): FloatReason | undefined {
  return precision.kind === 'float' ? precision.reason : undefined;
}

/** Whether the node runs in float and its weights must not be stored as int8 either. */
export function needsFloatWeights({ precision }: HasPrecision): boolean {
  return precision.kind === 'float' && !precision.int8Weights;
}

/**
 * How a tensor's range is evened out before it is quantized with one scale: by dividing each channel by its own factor
 * ('channels', as in equalization), by dividing each token's vector by its own ('rows'), or not at all. Rescaling
 * lowers the quantization error but costs time, so sensitivity analysis decides. Until then it is 'undecided'.
 */
export type Scaling = 'undecided' | 'none' | 'channels' | 'rows';

/** The one member of `Value` that this file needs. */
interface HasScaling {
  scaling: Scaling;
}

/** Records the rescaling that was chosen for a tensor. */
export function setScaling(value: HasScaling, scaling: Scaling): void {
  value.scaling = scaling;
}

/** Gives a new tensor the rescaling decision of the tensor that it replaces. */
export function copyScaling(to: HasScaling, from: HasScaling): void {
  to.scaling = from.scaling;
}

/** Whether the tensor was chosen to be rescaled at this granularity. */
export function isMarkedForScaling({ scaling }: HasScaling, granularity: 'channels' | 'rows'): boolean {
  return scaling === granularity;
}

/** Whether any rescaling was chosen for the tensor. Returns `ifUndecided` if no decision has been made. */
export function isWorthScaling({ scaling }: HasScaling, ifUndecided: boolean): boolean {
  return scaling === 'undecided' ? ifUndecided : scaling !== 'none';
}
