import { findGatheredChannels } from '../../ir/graph/channel-order.js';
import { normalizeAxis, productOfDims, staticAxisSize, staticChannelCount } from '../../ir/graph/dims.js';
import { asLayer } from '../../ir/graph/layer.js';
import type { Node } from '../../ir/graph/node.js';
import { dataConsumers, isNegativePart, isReluLike, padsWithZero } from '../../ir/operators.js';

/** Which class each channel of a tensor is in. The channels of one class must be scaled alike. */
export interface ChannelClasses {
  axis: number;
  classes: Int32Array;
}

/** How a node that is blind to a positive scale on each channel passes its input's channels on. */
export interface ChannelFlow {
  outputs: ChannelClasses[];
  /** Whether it is blind to a shift of each channel too. */
  preservesOffsets: boolean;
}

/** The channels survive on an axis that has the same sizes before it, or the same after it. */
function reshaped(node: Node, { axis, classes }: ChannelClasses): ChannelClasses | undefined {
  const from = node.input.dims;
  const to = node.output.dims;
  if (!from || !to || classes.length === 1) return undefined;
  const before = productOfDims(from.slice(0, axis));
  const onward = productOfDims(from.slice(axis));
  const at = to.findIndex(
    (size, a) =>
      typeof size === 'number' &&
      size > 0 &&
      size % classes.length === 0 &&
      (productOfDims(to.slice(0, a)) === before || productOfDims(to.slice(a)) === onward),
  );
  if (at < 0) return undefined;
  const repeats = Number(to[at]) / classes.length;
  if (repeats > 1 && !asLayer(dataConsumers(node.output)[0])) return undefined;
  return { axis: at, classes: Int32Array.from({ length: Number(to[at]) }, (_, c) => classes[Math.floor(c / repeats)]) };
}

function split(node: Node, input: ChannelClasses, rank: number): ChannelClasses[] | undefined {
  if (normalizeAxis(node.number('axis', 0), rank) !== input.axis) return node.results.map(() => input);
  const counts = node.results.flatMap((part) => staticAxisSize(part, input.axis) ?? []);
  if (counts.length < node.outputs.length) return undefined;
  let end = 0;
  return counts.map((count) => {
    end += count;
    return { axis: input.axis, classes: input.classes.slice(end - count, end) };
  });
}

function sliced(node: Node, input: ChannelClasses, rank: number): ChannelClasses | undefined {
  const [starts, , axes, steps] = [1, 2, 3, 4].map((index) => node.inputs[index]?.constant?.numbers());
  const at = axes?.findIndex((axis) => (axis + rank) % rank === input.axis);
  if (at === -1) return input;
  const count = staticAxisSize(node.output, input.axis);
  const plain = node.inputs[2]?.constant && (!node.inputs[4] || steps?.[at ?? 0] === 1);
  if (at === undefined || !starts || !count || !plain) return undefined;
  return { axis: input.axis, classes: input.classes.slice(starts[at]).slice(0, count) };
}

/** For nodes with one data input. */
export function propagateChannels(node: Node, input: ChannelClasses): ChannelFlow | undefined {
  const rank = node.input.dims?.length ?? 0;
  const flow = (output: ChannelClasses | false | undefined, carriesShift = true): ChannelFlow | undefined =>
    output ? { outputs: [output], preservesOffsets: carriesShift } : undefined;
  const sameChannels =
    input.axis === 1 && staticChannelCount(node.output) === input.classes.length && node.results.length === 1;
  switch (node.op) {
    case 'Relu':
    case 'Clip':
    case 'LeakyRelu':
      return flow((node.op === 'LeakyRelu' || isReluLike(node) || isNegativePart(node)) && input, false);
    case 'MaxPool':
    case 'GlobalMaxPool':
    case 'GlobalAveragePool':
      return flow(sameChannels && input);
    case 'AveragePool':
      return flow(sameChannels && input, !node.number('count_include_pad', 0));
    case 'ReduceMean': {
      const axes = node.ints('axes') ?? node.inputs[1]?.constant?.numbers();
      return flow(sameChannels && axes?.length !== 0 && axes?.every((axis) => axis >= 2) && input);
    }
    case 'Resize':
      return flow(sameChannels && !node.text('coordinate_transformation_mode', '').startsWith('tf_crop') && input);
    case 'Pad': {
      const pads = node.inputs[3] ? undefined : node.inputs[1]?.constant?.numbers();
      const constant = node.text('mode', 'constant') === 'constant';
      return flow(
        pads && !pads[input.axis] && !pads[input.axis + rank] && (!constant || padsWithZero(node)) && input,
        !constant,
      );
    }
    case 'Transpose':
      return flow({ ...input, axis: node.ints('perm')?.indexOf(input.axis) ?? rank - 1 - input.axis });
    case 'Reshape':
    case 'Flatten':
    case 'Squeeze':
    case 'Unsqueeze':
      return flow(reshaped(node, input));
    case 'Gather': {
      const picked = input.axis === 1 ? findGatheredChannels(node) : undefined;
      return flow(picked && { axis: 1, classes: Int32Array.from(picked, (channel) => input.classes[channel]) });
    }
    case 'Slice':
      return flow(sliced(node, input, rank));
    case 'Split': {
      const outputs = split(node, input, rank);
      return outputs && { outputs, preservesOffsets: true };
    }
    default:
      return undefined;
  }
}

/** For nodes that deal several channels out to the pixels of one: how many channels result, and which each joins. */
export function findChannelMerge(
  node: Node,
  { axis, classes }: ChannelClasses,
): { count: number; of: (channel: number) => number } | undefined {
  const from = node.input.dims ?? [];
  const to = node.output.dims ?? [];
  const count = staticAxisSize(node.output, axis) ?? 0;
  if (from.length !== to.length || !count || count >= classes.length || classes.length % count) return undefined;
  if (node.op === 'DepthToSpace' && node.text('mode', 'DCR') === 'CRD') {
    return axis === 1 ? { count, of: (channel) => Math.floor((channel * count) / classes.length) } : undefined;
  }
  const fixedLast = node.op === 'Reshape' && axis === to.length - 1;
  return fixedLast || (node.op === 'DepthToSpace' && axis === 1)
    ? { count, of: (channel) => channel % count }
    : undefined;
}
