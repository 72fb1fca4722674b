/**
 * Follows a padding mask through a graph, and proves which value each tensor that derives from it has at padded positions.
 *
 * The mask is a [batch, tokens] input that is 0 at a padded position. For example, (1 - mask) · -10000 is -10000 there, a
 * score plus that is still very negative, and a Softmax over the tokens turns it into 0.
 */

import { normalizeAxis } from '../../../ir/graph/dims.js';
import type { Graph } from '../../../ir/graph/graph.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { DATA_TYPES } from '../../../ir/onnx/tensors.js';

/** The value that a tensor has at every padded position. The tensor's first axis is the batch. */
export interface PaddedValue {
  /** The tensor's token axis. */
  axis: number;
  /** The value. A boolean is 0 or 1. */
  value: number;
}

/** The tensors whose value at padded positions is known. */
export type PaddedValues = ReadonlyMap<Value, PaddedValue>;

/** The highest additive mask after which a Softmax gives exactly 0 in float32, whatever the scores of a trained model. */
const MAX_MASKING_VALUE = -9000;

/** Whether a Softmax along this axis gives the padded positions no weight. */
export const masksAxis = (padded: PaddedValue | undefined, axis: number): boolean =>
  padded?.axis === axis && padded.value <= MAX_MASKING_VALUE;

export const getRank = (value: Value | undefined): number => value?.dims?.length ?? NaN;

/** Returns the axes that a Slice cuts, if they are constant. */
export function getSliceAxes({ input, inputs }: Node): number[] | undefined {
  const axes = inputs[3] ? inputs[3].constant?.numbers() : inputs[1]?.constant?.numbers().map((_, axis) => axis);
  return axes?.map((axis) => normalizeAxis(axis, getRank(input)));
}

/** Whether a Slice keeps each element that it takes at its index. */
function takesPrefix({ inputs: [, starts, , , steps] }: Node): boolean {
  const hasOnly = (value: Value | undefined, wanted: number): boolean =>
    value?.constant?.numbers().every((element) => element === wanted) ?? false;
  return hasOnly(starts, 0) && (!steps || hasOnly(steps, 1));
}

/** Returns where a node that only rearranges its input puts the token axis, if it keeps the batch first. */
function moveTokenAxis(node: Node, axis: number): number | undefined {
  const { type, input, inputs, output } = node;
  if (type === 'Identity' || type === 'Expand') return getRank(input) === getRank(output) ? axis : undefined;
  if (type === 'Slice') return takesPrefix(node) ? axis : undefined;
  if (type === 'Unsqueeze') {
    const newAxes = inputs[1]?.constant?.numbers().map((newAxis) => normalizeAxis(newAxis, getRank(output)));
    const oldAxes = output.dims?.flatMap((_, index) => (newAxes?.includes(index) ? [] : index));
    return newAxes && oldAxes?.[0] === 0 ? oldAxes[axis] : undefined;
  }
  if (type !== 'Reshape' || !input.dims || !output.dims || input.dims[0] !== output.dims[0]) return undefined;
  // Only axes of size 1 may come and go.
  const [before, after] = [input.dims, output.dims].map((dims) =>
    dims.flatMap((size, index) => (index && size !== 1 ? index : [])),
  );
  const keepsSizes =
    String(before.map((index) => input.dims?.[index])) === String(after.map((index) => output.dims?.[index]));
  return keepsSizes ? after[before.indexOf(axis)] : undefined;
}

/** Computes an elementwise operator on operands of which some may be unknown. */
function evaluateElementwise(node: Node, [a, b, c]: readonly (number | undefined)[]): number | undefined {
  const { type } = node;
  if (type === 'Where') return a === undefined ? undefined : a ? b : c;
  if (type === 'And' && (a === 0 || b === 0)) return 0;
  if (type === 'Add' && (a === undefined || b === undefined)) {
    // A score or a position bias is small beside a mask.
    const known = a ?? b ?? 0;
    return known <= MAX_MASKING_VALUE ? known : undefined;
  }
  if (a === undefined) return undefined;
  if (type === 'Not') return Number(!a);
  if (type === 'Cast') {
    const to = node.number('to', 0);
    return to === DATA_TYPES.bool ? Number(a !== 0) : to === DATA_TYPES.float32 || a === 0 || a === 1 ? a : undefined;
  }
  if (b === undefined) return undefined;
  return { Add: a + b, Sub: a - b, Mul: a * b, Equal: Number(a === b), Greater: Number(a > b), Less: Number(a < b) }[
    type
  ];
}

/** Returns the value of a tensor whose elements are all one constant. */
function getUniformValue(value: Value): number | undefined {
  const { producer } = value;
  return producer?.type === 'Expand' ? getUniformValue(producer.input) : value.scalar;
}

function inferPaddedValue(node: Node, known: PaddedValues): PaddedValue | undefined {
  const { type, input, inputs, operands, output } = node;
  const first = known.get(input);
  if (type === 'Softmax') {
    const axis = normalizeAxis(node.number('axis', -1), getRank(input));
    return masksAxis(first, axis) ? { axis, value: 0 } : undefined;
  }
  // A guard such as Where(IsNaN(p), 0, p) leaves a 0 as it is.
  if (type === 'Where' && inputs[1]?.scalar === 0 && known.get(operands[2])?.value === 0 && !first)
    return getRank(operands[2]) === getRank(output) ? known.get(operands[2]) : undefined;
  const movedAxis = first && moveTokenAxis(node, first.axis);
  if (first && movedAxis !== undefined) return { ...first, axis: movedAxis };

  const aligned = operands.map((operand) => (getRank(operand) === getRank(output) ? known.get(operand) : undefined));
  const axis = aligned.find(Boolean)?.axis;
  const values = operands.map((operand, index) =>
    aligned[index]?.axis === axis ? aligned[index]?.value : getUniformValue(operand),
  );
  const value = axis === undefined ? undefined : evaluateElementwise(node, values);
  return axis === undefined || value === undefined ? undefined : { axis, value };
}

/** Returns the tensors whose value is known wherever `mask` is 0. */
export function inferPaddedValues(graph: Graph, mask: Value): PaddedValues {
  const known = new Map<Value, PaddedValue>([[mask, { axis: 1, value: 0 }]]);
  for (const node of graph.nodes()) {
    const isAffected = node.isStandardDomain && node.operands.some((operand) => known.has(operand));
    const padded = isAffected ? inferPaddedValue(node, known) : undefined;
    if (padded) known.set(node.output, padded);
  }
  return known;
}
