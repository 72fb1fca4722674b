/**
 * Recognizes attention masking. A model hides a position by giving its score a large negative "mask value" before the
 * Softmax. Such values must be kept out of calibration ranges, because they would dwarf the real activations.
 *
 * A node's `typeUnlessExcluded` is its operator type, or '' if the user excluded the node or its domain is custom.
 */

import { MASK_DETECTION_DEFAULTS } from './defaults.js';
import type { Graph } from './graph.js';
import type { Node, Value } from './node.js';
import type { Tensor } from './tensor.js';

/** The highest number that can be a mask value. */
export const MASK_VALUE_THRESHOLD: number = MASK_DETECTION_DEFAULTS.threshold;
/** The most negative finite float32, which PyTorch exports often use as their mask value. */
export const LOWEST_FLOAT32 = -3.4028234663852886e38;

/** Whether a number is low enough to be a mask value. Given a whole tensor, prefer `findHighestMaskValue`. */
export const mayBeAttentionMaskValue = (value: number): boolean => value <= MASK_VALUE_THRESHOLD;

/**
 * Returns the highest mask value in a tensor, so that every element up to it is masked. Returns -Infinity unless some
 * elements are at or below `MASK_VALUE_THRESHOLD`, and those elements are far larger in magnitude than all the others.
 */
export function findHighestMaskValue(values: Float32Array): number {
  let highestMask = -Infinity;
  // This stays negative if every element is masked.
  let maxUnmaskedMagnitude = -1;
  for (let i = 0; i < values.length; i++) {
    if (values[i] <= MASK_VALUE_THRESHOLD) highestMask = Math.max(highestMask, values[i]);
    else if (Math.abs(values[i]) > maxUnmaskedMagnitude) maxUnmaskedMagnitude = Math.abs(values[i]);
  }
  const isWellSeparated =
    maxUnmaskedMagnitude >= 0 && -highestMask > MASK_DETECTION_DEFAULTS.minMagnitudeRatio * maxUnmaskedMagnitude;
  return isWellSeparated ? highestMask : -Infinity;
}

/**
 * Matches Where(IsNaN(p), 0, p), where p is a Softmax over the last axis, and returns p. PyTorch's attention exports
 * this guard because a fully masked row makes the Softmax return NaN.
 */
export function matchSoftmaxNaNGuard({
  typeUnlessExcluded: op,
  inputs: [condition, replacement, probabilities],
}: Node): Value | undefined {
  const nanTest = condition?.producer;
  const softmax = probabilities?.producer;
  const lastAxis = Number(probabilities?.dims?.length) - 1;
  const isLastAxisSoftmax =
    softmax?.typeUnlessExcluded === 'Softmax' && [-1, lastAxis].includes(softmax.number('axis', -1));
  const replacesNaNWithZero =
    op === 'Where' &&
    nanTest?.typeUnlessExcluded === 'IsNaN' &&
    nanTest.input === probabilities &&
    replacement?.scalar === 0;
  return replacesNaNWithZero && isLastAxisSoftmax ? probabilities : undefined;
}

/** Adds nodes that replace each NaN in `x` with zero. */
export const addNaNGuard = (graph: Graph, x: Value): Value =>
  graph.op('Where', [graph.op('IsNaN', [x]), graph.scalar(0), x]);

/** Operators that build an attention mask, or apply it to the scores. */
const MASK_OPERATORS =
  /^(Where|Mul|Add|Sub|Expand|ConstantOfShape|Max|Clip|Min|Equal|Trilu|Slice|Cast|Unsqueeze|Reshape)$/;

/** Whether the node is of a type that can build an attention mask or apply one. */
export const isMaskOperator = ({ typeUnlessExcluded: op }: Node): boolean => MASK_OPERATORS.test(op);

/** Lists the float32 constants that a node reads, including the `value` attribute of a ConstantOfShape. */
export function listFloatConstants(node: Node): Tensor[] {
  const fill = node.attributes.get('value');
  const tensors = [
    fill && 'tensor' in fill ? fill.tensor : undefined,
    ...node.operands.map(({ constant }) => constant),
  ];
  return tensors.filter((tensor): tensor is Tensor => tensor?.type === 'float32');
}
