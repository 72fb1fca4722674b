import type { Graph } from '../../ir/graph/graph.js';
import { setWeights } from '../../ir/graph/layer.js';
import type { Attributes, Value } from '../../ir/graph/node.js';
import { Tensor } from '../../ir/graph/tensor.js';

export function markAsCopy(value: Value): Value {
  if (value.producer) value.producer.isLayoutCopy = true;
  return value;
}

export function addSlice(
  graph: Graph,
  x: Value,
  axes: number[],
  starts: number[],
  ends: number[],
  steps = axes.map(() => 1),
): Value {
  return markAsCopy(graph.op('Slice', [x, ...[starts, ends, axes, steps].map((list) => graph.ints(list))]));
}

export function addConcat(graph: Graph, parts: Value[], axis: number): Value {
  return parts.length === 1 ? parts[0] : graph.op('Concat', parts, { axis });
}

/** A helper: a depthwise Conv with the same taps in every channel. */
export function addDepthwiseFilter(
  graph: Graph,
  x: Value,
  { channels, taps, kernel }: { channels: number; taps: number[]; kernel: number[] },
  window: Attributes,
  hint: string,
): Value {
  const weights = new Float32Array(channels * taps.length).map((_, at) => taps[at % taps.length]);
  const node = graph.add('Conv', [x], { group: channels, kernel_shape: kernel, ...window }, hint);
  setWeights(graph, node, Tensor.from('float32', weights, [channels, 1, ...kernel]));
  return Object.assign(node, { isElementwiseConv: true, name: node.id }).output;
}
