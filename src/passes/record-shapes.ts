import { type Feed, withSession } from '../backends/runtime/session.js';
import type { Graph } from '../ir/graph/graph.js';
import type { Value } from '../ir/graph/node.js';
import { toElementType } from '../ir/onnx/tensors.js';
import { inferShapes } from '../ir/shapes/infer.js';

/** Their inputs and outputs may be sequences, optionals or narrow types, which cannot be observed. */
const OPAQUE = /Sequence|Optional|String|^(If|Loop|Scan|Identity|Constant|Bitcast|QuantizeLinear)$/;

/** Whether it is sure to be a tensor of a type that the runtime can hand back. */
function observable(graph: Graph): Set<Value> {
  const values = new Set<Value>();
  const unreadable = new Set<Value>(graph.values().filter(({ constant }) => constant && !constant.type));
  for (const node of graph.nodes()) {
    const casts = node.isStandardDomain && node.type === 'Cast';
    if (
      casts
        ? !toElementType(node.number('to', 0))
        : node.type !== 'DequantizeLinear' && node.operands.some((value) => unreadable.has(value))
    ) {
      for (const value of node.results) unreadable.add(value);
    } else if (node.isStandardDomain && !OPAQUE.test(node.type)) {
      for (const value of [...node.inputs, ...node.outputs])
        if (value?.consumers.size || value?.pinned) values.add(value);
    } else if (node.type === 'Identity' && (node.input.type || values.has(node.input))) {
      values.add(node.output);
    }
  }
  return new Set([...values].filter((value) => !value.constant && !unreadable.has(value)));
}

/** Infers the shapes, and runs the sample for the types and the seen sizes that inference cannot reach. */
export async function recordShapes(graph: Graph, feed: Feed): Promise<void> {
  for (const input of graph.inputs) input.sampleDims = feed[input.name]?.dims;
  inferShapes(graph);
  const unknown = [...observable(graph)].filter(({ sampleDims: seen, type }) => !seen || !type);
  if (!unknown.length) return;
  const probe = graph.clone();
  const zero = probe.ints([0]);
  const flat = probe.ints([-1]);
  const readings = unknown.map((value) => {
    const twin = probe.value(value.name);
    const empty = probe.op('Slice', [probe.op('Reshape', [twin, flat]), zero, zero]);
    return { value, shape: probe.op('Shape', [twin]).name, type: empty.name };
  });
  const excerpt = probe.extractOutputs(readings.flatMap(({ shape, type }) => [shape, type]));
  const results = await withSession(excerpt, { optimization: 'disabled' }, (session) => session.run(feed));
  for (const { value, shape, type } of readings) {
    value.sampleDims = Array.from<number | bigint, number>(results[shape].data, Number);
    value.type = results[type]?.type;
  }
  inferShapes(graph);
}
