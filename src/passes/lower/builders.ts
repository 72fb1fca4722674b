/** Adds the Slice, Concat and depthwise Conv nodes that several rewrites use to rearrange and filter feature maps. */

import type { Graph } from '../../ir/graph/graph.js';
import { setWeights } from '../../ir/graph/layer.js';
import type { Attributes, Value } from '../../ir/graph/node.js';
import { Tensor } from '../../ir/graph/tensor.js';

/**
 * Marks a value's producer as a *layout copy*, a node that only rearranges one tensor's elements, and returns the
 * value. The tensor can then be quantized before that node, so that the copy moves bytes instead of floats.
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
 * Adds a depthwise Conv that applies one filter to every channel, and returns its output. It is marked with
 * `isElementwiseOpAsConv`, so that it does not count as a layer of the user's model.
 *
 * @param filter The input's channel count, and the filter's spatial shape and its coefficients in row-major order.
 * @param attributes The Conv's strides, dilations and pads.
 * @param nameHint The name of the output tensor, which gets a suffix if it is taken.
 */
export function addDepthwiseFilter(
  graph: Graph,
  input: Value,
  filter: { channelCount: number; coefficients: number[]; kernelShape: number[] },
  attributes: Attributes,
  nameHint: string,
): Value {
  const { channelCount, coefficients, kernelShape } = filter;
  const weights = new Float32Array(channelCount * coefficients.length).map(
    (_, index) => coefficients[index % coefficients.length],
  );
  const conv = graph.addNode(
    'Conv',
    [input],
    { group: channelCount, kernel_shape: kernelShape, ...attributes },
    nameHint,
  );
  setWeights(graph, conv, Tensor.from('float32', weights, [channelCount, 1, ...kernelShape]));
  conv.isElementwiseOpAsConv = true;
  // A node's `id` is the name of its output tensor.
  conv.name = conv.id;
  return conv.output;
}
