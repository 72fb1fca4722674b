/**
 * Per-channel affine transforms (scale · x + shift): their algebra, how to recognize them in BatchNormalization and in
 * arithmetic with constants, and how to add them to a graph.
 */

import { required } from '../../common/errors.js';
import { staticAxisSize } from './dims.js';
import type { Graph } from './graph.js';
import { mayBeAttentionMaskValue } from './masking.js';
import type { Node, Value } from './node.js';
import { Tensor } from './tensor.js';

/** The transform x ↦ scale · x + shift, with one scale and one shift for each channel. */
export interface Affine {
  scale: Float64Array;
  shift: Float64Array;
}

/** Creates a transform with the same scale and shift in every channel. The default is the identity. */
export function constantChannelAffine(channels: number, scale = 1, shift = 0): Affine {
  return { scale: new Float64Array(channels).fill(scale), shift: new Float64Array(channels).fill(shift) };
}

/** Returns the single transform that equals applying `first` and then `second`. */
export function composeAffines(first: Affine, second: Affine): Affine {
  return {
    scale: first.scale.map((scale, c) => scale * second.scale[c]),
    shift: first.shift.map((shift, c) => shift * second.scale[c] + second.shift[c]),
  };
}

/** Returns the transform that undoes the given one. No scale may be zero. */
export function invertAffine({ scale, shift }: Affine): Affine {
  return { scale: scale.map((s) => 1 / s), shift: shift.map((b, c) => -b / scale[c]) };
}

/** Whether the transform leaves every channel unchanged. */
export function isIdentityAffine({ scale, shift }: Affine): boolean {
  return scale.every((s) => s === 1) && shift.every((b) => b === 0);
}

/**
 * Returns a float32 constant operand as one value for each channel of `x`, where `axis` is the channel axis. Returns
 * undefined if the operand varies along any other axis.
 */
export function readPerChannelConstant(operand: Value | undefined, x: Value, axis: number): Float64Array | undefined {
  const tensor = operand?.constant;
  const channels = staticAxisSize(x, axis);
  const rank = x.dims?.length ?? 0;
  if (tensor?.type !== 'float32' || !channels || tensor.dims.length > rank) return undefined;
  if (tensor.size === 1) return new Float64Array(channels).fill(tensor.floats()[0]);
  const sizeOnChannelAxis = tensor.dims[axis - (rank - tensor.dims.length)];
  return sizeOnChannelAxis === tensor.size && sizeOnChannelAxis === channels
    ? Float64Array.from(tensor.floats())
    : undefined;
}

/** Adds a constant with one value per channel, shaped to broadcast along `axis` of `x`. */
export function addPerChannelConstant(graph: Graph, values: ArrayLike<number>, x: Value, axis: number): Value {
  const dims = required(x.dims, `rank of ${x.name}`)
    .slice(axis)
    .map((_, index) => (index ? 1 : values.length));
  return graph.constant(Tensor.from('float32', values, dims), 'channels');
}

/** Returns the node's only non-constant input, or undefined if it has none or several. */
export function soleNonConstantInput(node: Node): Value | undefined {
  const variables = node.operands.filter((value) => !value.constant);
  return variables.length === 1 ? variables[0] : undefined;
}

/** Returns the transform of an inference-mode BatchNormalization whose parameters are constant. */
function batchNormalizationAsAffine(node: Node, channels: number): Affine | undefined {
  const constants = node.inputs.slice(1).flatMap((value) => (value?.constant?.size === channels ? value.constant : []));
  if (constants.length !== 4 || node.results.length > 1 || node.number('training_mode', 0)) return undefined;
  const [gamma, beta, mean, variance] = constants.map((tensor) => Float64Array.from(tensor.floats()));
  const scale = gamma.map((g, c) => g / Math.sqrt(variance[c] + node.number('epsilon', 1e-5)));
  return { scale, shift: beta.map((b, c) => b - mean[c] * scale[c]) };
}

/** Returns the transform of an Add, Sub, Mul or Div between `x` and a per-channel constant. */
function arithmeticAsAffine(node: Node, x: Value, axis: number): Affine | undefined {
  const isXFirstOperand = node.input === x;
  const values = readPerChannelConstant(node.inputs[isXFirstOperand ? 1 : 0], x, axis);
  if (!values) return undefined;
  const { scale, shift } = constantChannelAffine(values.length);
  if (node.typeUnlessExcluded === 'Add') return { scale, shift: values };
  if (node.typeUnlessExcluded === 'Mul') return { scale: values, shift };
  if (node.typeUnlessExcluded === 'Sub')
    return isXFirstOperand ? { scale, shift: values.map((v) => -v) } : { scale: scale.fill(-1), shift: values };
  return node.typeUnlessExcluded === 'Div' && isXFirstOperand ? { scale: values.map((v) => 1 / v), shift } : undefined;
}

/**
 * Returns the transform that a BatchNormalization, a Neg, or arithmetic with a constant applies to each channel along
 * `axis`. Returns undefined for any other node, for a transform that is not finite, and for the addition of an
 * attention mask.
 */
export function asAffine(node: Node | undefined, axis: number): Affine | undefined {
  const x = node && soleNonConstantInput(node);
  const channels = staticAxisSize(x, axis);
  if (!node || x?.type !== 'float32' || !channels) return undefined;
  let affine: Affine | undefined;
  if (node.typeUnlessExcluded === 'BatchNormalization' && axis === 1)
    affine = batchNormalizationAsAffine(node, channels);
  if (['Add', 'Sub', 'Mul', 'Div'].includes(node.typeUnlessExcluded)) affine = arithmeticAsAffine(node, x, axis);
  if (node.typeUnlessExcluded === 'Neg') affine = constantChannelAffine(channels, -1);

  // An added attention mask is not treated as a shift: folded into a bias, it would dominate the layer's output range.
  const addsMask = node.typeUnlessExcluded !== 'BatchNormalization' && affine?.shift.some(mayBeAttentionMaskValue);
  return !addsMask && affine?.scale.every(Number.isFinite) && affine.shift.every(Number.isFinite) ? affine : undefined;
}

/**
 * Composes the unbranched chain of affine nodes that follows `start`. Returns the combined transform and the chain's
 * last value, which is `start` itself if no such node follows.
 */
export function composeAffinesAfter(start: Value, axis: number): { affine: Affine; end: Value } {
  let affine = constantChannelAffine(staticAxisSize(start, axis) ?? 0);
  let end = start;
  for (let node = end.soleConsumer; node; node = end.soleConsumer) {
    const step = asAffine(node, axis);
    if (!step) break;
    affine = composeAffines(affine, step);
    end = node.output;
  }
  return { affine, end };
}

/** Adds a float Mul and Add that apply the transform to `x`, omitting either one if it would change nothing. */
export function addAffine(graph: Graph, x: Value, { scale, shift }: Affine, axis: number): Value {
  const scaled = scale.every((s) => s === 1) ? x : graph.op('Mul', [x, addPerChannelConstant(graph, scale, x, axis)]);
  return shift.every((b) => b === 0) ? scaled : graph.op('Add', [scaled, addPerChannelConstant(graph, shift, x, axis)]);
}

/**
 * Adds a 1×1 depthwise Conv that applies the transform to `x`. Unlike a Mul and an Add, it runs as one integer kernel.
 * `nameHint` is the prefix of the new tensors' names.
 */
export function addAffineAsConv(graph: Graph, x: Value, { scale, shift }: Affine, nameHint: string): Value {
  const kernel = required(x.dims, `rank of ${x.name}`)
    .slice(2)
    .map(() => 1);
  const weight = graph.constant(Tensor.from('float32', scale, [scale.length, 1, ...kernel]), `${nameHint}_weight`);
  const bias = graph.constant(Tensor.from('float32', shift), `${nameHint}_bias`);
  const node = graph.addNode('Conv', [x, weight, bias], { group: scale.length, kernel_shape: kernel }, nameHint);
  return Object.assign(node, { isElementwiseOpAsConv: true, name: node.id }).output;
}
