import { required } from '../../common/errors.js';
import { staticAxisSize } from './dims.js';
import type { Graph } from './graph.js';
import { mayBeMaskValue } from './masking.js';
import type { Node, Value } from './node.js';
import { Tensor } from './tensor.js';

/** x ↦ scale · x + shift, with one entry for each channel. */
export interface Affine {
  scale: Float64Array;
  shift: Float64Array;
}

export function uniformAffine(channels: number, scale = 1, shift = 0): Affine {
  return { scale: new Float64Array(channels).fill(scale), shift: new Float64Array(channels).fill(shift) };
}

export function composeAffines(first: Affine, then: Affine): Affine {
  return {
    scale: first.scale.map((scale, c) => scale * then.scale[c]),
    shift: first.shift.map((shift, c) => shift * then.scale[c] + then.shift[c]),
  };
}

export function invertAffine({ scale, shift }: Affine): Affine {
  return { scale: scale.map((s) => 1 / s), shift: shift.map((b, c) => -b / scale[c]) };
}

export function isIdentityAffine({ scale, shift }: Affine): boolean {
  return scale.every((s) => s === 1) && shift.every((b) => b === 0);
}

/** A constant operand as one value for each channel of `x`, if it varies along no other axis. */
export function readPerChannelConstant(operand: Value | undefined, x: Value, axis: number): Float64Array | undefined {
  const tensor = operand?.constant;
  const channels = staticAxisSize(x, axis);
  const rank = x.dims?.length ?? 0;
  if (tensor?.type !== 'float32' || !channels || tensor.dims.length > rank) return undefined;
  if (tensor.size === 1) return new Float64Array(channels).fill(tensor.floats()[0]);
  const along = tensor.dims[axis - (rank - tensor.dims.length)];
  return along === tensor.size && along === channels ? Float64Array.from(tensor.floats()) : undefined;
}

export function addPerChannelConstant(graph: Graph, values: ArrayLike<number>, x: Value, axis: number): Value {
  const dims = required(x.dims, `rank of ${x.name}`)
    .slice(axis)
    .map((_, index) => (index ? 1 : values.length));
  return graph.constant(Tensor.from('float32', values, dims), 'channels');
}

/** The input of an elementwise node that is not a constant, if there is just one. */
export function soleVariableInput(node: Node): Value | undefined {
  const variables = node.operands.filter((value) => !value.constant);
  return variables.length === 1 ? variables[0] : undefined;
}

function batchNormalization(node: Node, channels: number): Affine | undefined {
  const constants = node.inputs.slice(1).flatMap((value) => (value?.constant?.size === channels ? value.constant : []));
  if (constants.length !== 4 || node.results.length > 1 || node.number('training_mode', 0)) return undefined;
  const [gain, bias, mean, variance] = constants.map((tensor) => Float64Array.from(tensor.floats()));
  const scale = gain.map((g, c) => g / Math.sqrt(variance[c] + node.number('epsilon', 1e-5)));
  return { scale, shift: bias.map((b, c) => b - mean[c] * scale[c]) };
}

function arithmetic(node: Node, x: Value, axis: number): Affine | undefined {
  const xFirst = node.input === x;
  const values = readPerChannelConstant(node.inputs[xFirst ? 1 : 0], x, axis);
  if (!values) return undefined;
  const { scale, shift } = uniformAffine(values.length);
  if (node.op === 'Add') return { scale, shift: values };
  if (node.op === 'Mul') return { scale: values, shift };
  if (node.op === 'Sub')
    return xFirst ? { scale, shift: values.map((v) => -v) } : { scale: scale.fill(-1), shift: values };
  return node.op === 'Div' && xFirst ? { scale: values.map((v) => 1 / v), shift } : undefined;
}

/** What a BatchNormalization, or arithmetic with a constant, does to each channel along `axis`. */
export function asAffine(node: Node | undefined, axis: number): Affine | undefined {
  const x = node && soleVariableInput(node);
  const channels = staticAxisSize(x, axis);
  if (!node || x?.type !== 'float32' || !channels) return undefined;
  let affine: Affine | undefined;
  if (node.op === 'BatchNormalization' && axis === 1) affine = batchNormalization(node, channels);
  if (['Add', 'Sub', 'Mul', 'Div'].includes(node.op)) affine = arithmetic(node, x, axis);
  if (node.op === 'Neg') affine = uniformAffine(channels, -1);

  // Folded into a bias, a mask would swamp the layer's range.
  const masks = node.op !== 'BatchNormalization' && affine?.shift.some(mayBeMaskValue);
  return !masks && affine?.scale.every(Number.isFinite) && affine.shift.every(Number.isFinite) ? affine : undefined;
}

/** The unbranched run of affine steps that starts at a value, as one, and the value that it ends in. */
export function composeAffinesAfter(start: Value, axis: number): { affine: Affine; end: Value } {
  let affine = uniformAffine(staticAxisSize(start, axis) ?? 0);
  let end = start;
  for (let node = end.soleConsumer; node; node = end.soleConsumer) {
    const step = asAffine(node, axis);
    if (!step) break;
    affine = composeAffines(affine, step);
    end = node.output;
  }
  return { affine, end };
}

/** Applies an affine step in float, with as few nodes as it needs. */
export function addAffine(graph: Graph, x: Value, { scale, shift }: Affine, axis: number): Value {
  const scaled = scale.every((s) => s === 1) ? x : graph.op('Mul', [x, addPerChannelConstant(graph, scale, x, axis)]);
  return shift.every((b) => b === 0) ? scaled : graph.op('Add', [scaled, addPerChannelConstant(graph, shift, x, axis)]);
}

/** Applies an affine step as a 1×1 depthwise Conv, which has an integer kernel. */
export function addAffineAsConv(graph: Graph, x: Value, { scale, shift }: Affine, hint: string): Value {
  const kernel = required(x.dims, `rank of ${x.name}`)
    .slice(2)
    .map(() => 1);
  const weight = graph.constant(Tensor.from('float32', scale, [scale.length, 1, ...kernel]), `${hint}_weight`);
  const bias = graph.constant(Tensor.from('float32', shift), `${hint}_bias`);
  const node = graph.add('Conv', [x, weight, bias], { group: scale.length, kernel_shape: kernel }, hint);
  return Object.assign(node, { isElementwiseConv: true, name: node.id }).output;
}
