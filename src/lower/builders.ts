import type { Graph } from '../graph/graph.js';
import { setWeights } from '../graph/layer.js';
import type { Attributes, Value } from '../graph/node.js';
import { Tensor } from '../graph/tensor.js';

export function shaped(value: Value, shape: readonly number[]): Value {
  return Object.assign(value, { shape });
}

export function copying(value: Value): Value {
  if (value.producer) value.producer.copies = true;
  return value;
}

export function sliced(
  graph: Graph,
  x: Value,
  axes: number[],
  starts: number[],
  ends: number[],
  steps = axes.map(() => 1),
): Value {
  return copying(graph.op('Slice', [x, ...[starts, ends, axes, steps].map((list) => graph.ints(list))]));
}

export function concatenated(graph: Graph, parts: Value[], axis: number): Value {
  if (parts.length === 1) return parts[0];
  const joined = graph.op('Concat', parts, { axis });
  const size = parts.reduce((total, { shape }) => total + (shape?.[axis] ?? 0), 0);
  return joined.shape ? shaped(joined, joined.shape.with(axis, size)) : joined;
}

/** A helper: a depthwise Conv with the same taps in every channel. */
export function filtered(
  graph: Graph,
  x: Value,
  taps: number[],
  kernel: number[],
  window: Attributes,
  hint: string,
): Value {
  const channels = x.shape?.[1] ?? 0;
  const weights = new Float32Array(channels * taps.length).map((_, at) => taps[at % taps.length]);
  const node = graph.add('Conv', [x], { group: channels, kernel_shape: kernel, ...window }, hint);
  setWeights(graph, node, Tensor.from('float32', weights, [channels, 1, ...kernel]));
  return Object.assign(node, { helper: true, name: node.id }).output;
}
