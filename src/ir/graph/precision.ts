/**
 * What the choice of precision decided for a node or a tensor. The decisions ride on the graph because they must follow
 * each node through the lowerings, and only this file reads or writes them.
 */

/** Why a node that could run in integers does not. */
export type FloatReason =
  | 'speed'
  | 'accuracy'
  | 'accuracyTarget'
  | 'requested'
  | 'target'
  | 'size'
  | 'emptyInput'
  | 'exact'
  | 'durations'
  | 'masked'
  | 'anomalies';

/** How a node computes. Each further way to compute is one more member. */
export type Precision =
  /** In integers, wherever placement finds it a kernel. Every node starts so. */
  | { kind: 'int8' }
  /** In float. Unlike an excluded node, it may be rewritten, and its weights may be stored as int8. */
  | { kind: 'float'; reason: FloatReason; int8Weights: boolean };

export const INT8_PRECISION: Precision = { kind: 'int8' };

interface Computing {
  precision: Precision;
}

export function setPrecision(node: Computing, precision: Precision): void {
  node.precision = precision;
}

export function copyPrecision(to: Computing, from: Computing): void {
  to.precision = from.precision;
}

export function staysFloat(node: Computing | undefined): boolean {
  return node?.precision.kind === 'float';
}

export function getFloatReason({ precision }: Computing): FloatReason | undefined {
  return precision.kind === 'float' ? precision.reason : undefined;
}

/** Whether rounding its weights would do more harm than the choice allowed. */
export function needsFloatWeights({ precision }: Computing): boolean {
  return precision.kind === 'float' && !precision.int8Weights;
}

/** Whether a pass that scales each channel, or each row, of a tensor is worth its time. */
export type Scaling = 'undecided' | 'none' | 'channels' | 'rows';

interface Scalable {
  scaling: Scaling;
}

export function setScaling(value: Scalable, scaling: Scaling): void {
  value.scaling = scaling;
}

export function copyScaling(to: Scalable, from: Scalable): void {
  to.scaling = from.scaling;
}

export function isMarkedForScaling({ scaling }: Scalable, part: 'channels' | 'rows'): boolean {
  return scaling === part;
}

/** The survey's word where there is one, and otherwise the caller's guess. */
export function isWorthScaling({ scaling }: Scalable, guess: boolean): boolean {
  return scaling === 'undecided' ? guess : scaling !== 'none';
}
