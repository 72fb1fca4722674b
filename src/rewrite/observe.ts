import type { Graph } from '../graph/graph.js';
import type { Dimension, Value } from '../graph/node.js';
import { bytesOf, elementsOf, type TensorData } from '../graph/tensor.js';
import { elementType } from '../onnx/tensors.js';
import { type Feed, RuntimeFailure, withSession } from '../runtime/session.js';

/** Their inputs and outputs may be sequences, optionals or narrow types, which cannot be observed. */
const OPAQUE = /Sequence|Optional|String|^(If|Loop|Scan|Identity|Constant|Bitcast|QuantizeLinear)$/;

/** Whether it is sure to be a tensor of a type that the runtime can hand back. */
function observable(graph: Graph): Set<Value> {
  const values = new Set<Value>();
  const unreadable = new Set<Value>(graph.values().filter(({ constant }) => constant && !constant.type));
  for (const node of graph.nodes()) {
    const casts = node.standard && node.type === 'Cast';
    if (casts ? !elementType(node.number('to', 0)) : node.operands.some((value) => unreadable.has(value))) {
      for (const value of node.results) unreadable.add(value);
    } else if (node.standard && !OPAQUE.test(node.type)) {
      for (const value of [...node.inputs, ...node.outputs])
        if (value?.consumers.size || value?.pinned) values.add(value);
    } else if (node.type === 'Identity' && (node.input.constant || values.has(node.input))) {
      values.add(node.output);
    }
  }
  return new Set([...values].filter((value) => !value.constant && !unreadable.has(value)));
}

/** The sample twice over, if the first axis is the only open one. */
function doubled({ inputs }: Graph, feed: Feed): Feed | undefined {
  const isOpen = (size: Dimension): boolean => typeof size !== 'number';
  const batched = inputs.filter(({ declared }) => declared?.dims?.slice(0, 1).some(isOpen));
  if (!batched.length || inputs.some(({ declared }) => declared?.dims?.slice(1).some(isOpen))) return undefined;
  const twice = ({ type, dims, data }: TensorData): TensorData => {
    const bytes = Buffer.concat([bytesOf(data), bytesOf(data)]);
    return { type, dims: dims.with(0, 2 * dims[0]), data: elementsOf(type, new Uint8Array(bytes)) };
  };
  return { ...feed, ...Object.fromEntries(batched.map(({ name }) => [name, twice(feed[name])])) };
}

/** A model that cannot take another batch size has that size built in somewhere. */
function refusedByModel(error: unknown): true {
  if (error instanceof RuntimeFailure) return true;
  throw error;
}

/** Runs one sample, notes each value's shape and type on the graph, and returns the graph's outputs. */
export async function observe(graph: Graph, feed: Feed): Promise<Feed> {
  const probe = graph.clone();
  const zero = probe.ints([0]);
  const flat = probe.ints([-1]);
  const readings = [...observable(graph)].map((value) => {
    const twin = probe.value(value.name);
    const empty = probe.op('Slice', [probe.op('Reshape', [twin, flat]), zero, zero]);
    return { value, shape: probe.addOutput(probe.op('Shape', [twin])), type: probe.addOutput(empty) };
  });
  const results = await withSession(probe, { optimization: 'disabled' }, async (session) => {
    const single = await session.run(feed);
    const twice = graph.batchLeaks === undefined ? doubled(graph, feed) : undefined;
    const sizes = (from: Feed): string => readings.map(({ shape }) => from[shape].data.slice(1)).join(';');
    if (twice)
      graph.batchLeaks = await session.run(twice).then((both) => sizes(both) !== sizes(single), refusedByModel);
    return single;
  });
  for (const { value, shape, type } of readings) {
    value.shape = Array.from<number | bigint, number>(results[shape].data, Number);
    value.type = results[type]?.type;
  }
  return Object.fromEntries(graph.outputs.flatMap(({ name }) => (results[name] ? [[name, results[name]]] : [])));
}
