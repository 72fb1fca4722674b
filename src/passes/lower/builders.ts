/** Adds the Slice, Concat and depthwise Conv nodes that several rewrites use to rearrange and filter feature maps. */

import type { Graph } from '../../ir/graph/graph.js';
import { setWeights } from '../../ir/graph/layer.js';
import type { Attributes, Value } from '../../ir/graph/node.js';
import { Tensor } from '../../ir/graph/tensor.js';

/**
 * Marks a value's producer as a node that only lays one tensor's values out anew, and returns the value. The tensor can
 * then be quantized before that node, so that the copy moves bytes instead of floats.
 */
export function markAsLayoutCopy(value: Value): Value {
  if (value.producer) value.producer.isLayoutCopy = true;
  return value;
}

/** Adds a Slice with constant bounds, marked as a layout copy, and returns its output. */
export function addSlice(
  graph: Graph,
  input: Value,
  axes: number[],
  starts: number[],
  ends: number[],
  steps = axes.map(() => 1),
): Value {
  const bounds = [starts, ends, axes, steps].map((list) => graph.ints(list));
  return markAsLayoutCopy(graph.op('Slice', [input, ...bounds]));
}

/** Concatenates tensors along an axis. A single tensor is returned as it is. */
export function addConcat(graph: Graph, tensors: Value[], axis: number): Value {
  return tensors.length === 1 ? tensors[0] : graph.op('Concat', tensors, { axis });
}

/**
 * Adds a depthwise Conv that applies one filter to every channel, and returns its output. It is marked as an
 * elementwise Conv, so it does not count as a layer of the user's model.
 *
 * @param filter `kernel` is the filter's spatial shape, and `taps` its coefficients in row-major order.
 * @param attributes The Conv's strides, dilations and pads.
 */
export function addDepthwiseFilter(
  graph: Graph,
  input: Value,
  filter: { channels: number; taps: number[]; kernel: number[] },
  attributes: Attributes,
  nameHint: string,
): Value {
  const { channels, taps, kernel } = filter;
  const weights = new Float32Array(channels * taps.length).map((_, index) => taps[index % taps.length]);
  const conv = graph.addNode('Conv', [input], { group: channels, kernel_shape: kernel, ...attributes }, nameHint);
  setWeights(graph, conv, Tensor.from('float32', weights, [channels, 1, ...kernel]));
  conv.isElementwiseOpAsConv = true;
  conv.name = conv.id;
  return conv.output;
}
