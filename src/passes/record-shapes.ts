/**
 * Fills in each tensor's element type and its shape on one sample (`Value.observedDims`). Static shape inference gives
 * most of them, and the rest are read from a run on ONNX Runtime.
 *
 * A node's `results` are its outputs that are present. Its `operands` are its inputs that are present, and the outer
 * values that its subgraphs read.
 */

import { type NamedTensors, withSession } from '../backends/runtime/session.js';
import type { Graph } from '../ir/graph/graph.js';
import type { Node, Value } from '../ir/graph/node.js';
import { toElementType } from '../ir/onnx/tensors.js';
import { inferShapes } from '../ir/shapes/infer.js';

/**
 * Operators whose inputs and outputs may be sequences, optionals, strings or sub-byte types, which the runtime cannot
 * return as typed arrays.
 */
const MAYBE_UNFETCHABLE_OPS = /Sequence|Optional|String|^(If|Loop|Scan|Identity|Constant|Bitcast|QuantizeLinear)$/;

/** Returns whether a node may output an element type that has no typed array, such as int4 or string. */
function mayOutputUnsupportedType(node: Node, unsupportedTypeValues: ReadonlySet<Value>): boolean {
  if (node.isStandardDomain && node.type === 'Cast') return !toElementType(node.number('to', 0));
  return node.type !== 'DequantizeLinear' && node.operands.some((value) => unsupportedTypeValues.has(value));
}

/** Returns the non-constant values that are certain to be tensors of a type that the runtime can return. */
function findFetchableValues(graph: Graph): Set<Value> {
  const knownTensors = new Set<Value>(); // Values that cannot be sequences or optionals.
  const unsupportedTypeValues = new Set<Value>(graph.values().filter(({ constant }) => constant && !constant.type));
  for (const node of graph.nodes()) {
    if (mayOutputUnsupportedType(node, unsupportedTypeValues)) {
      for (const value of node.results) unsupportedTypeValues.add(value);
    } else if (node.isStandardDomain && !MAYBE_UNFETCHABLE_OPS.test(node.type)) {
      for (const value of [...node.inputs, ...node.outputs]) {
        if (value?.consumers.size || value?.isVisibleOutsideGraph) knownTensors.add(value);
      }
    } else if (node.type === 'Identity' && (node.input.type || knownTensors.has(node.input))) {
      knownTensors.add(node.output);
    }
  }
  return new Set([...knownTensors].filter((value) => !value.constant && !unsupportedTypeValues.has(value)));
}

/**
 * Infers all shapes in place. For the types and sample shapes that inference cannot derive, it runs the graph on
 * `feed`, which holds one sample's input tensors.
 */
export async function recordShapes(graph: Graph, feed: NamedTensors): Promise<void> {
  for (const input of graph.inputs) input.observedDims = feed[input.name]?.dims;
  inferShapes(graph);
  const unresolved = [...findFetchableValues(graph)].filter(({ observedDims, type }) => !observedDims || !type);
  if (!unresolved.length) return;

  // Each tensor's Shape gives its sizes and an empty slice of it gives its type, so no large tensor is fetched.
  const instrumented = graph.clone();
  const zero = instrumented.ints([0]);
  const flatShape = instrumented.ints([-1]);
  const queries = unresolved.map((value) => {
    const copy = instrumented.value(value.name);
    const emptySlice = instrumented.op('Slice', [instrumented.op('Reshape', [copy, flatShape]), zero, zero]);
    return { value, shapeOutput: instrumented.op('Shape', [copy]).name, typeOutput: emptySlice.name };
  });
  const queryGraph = instrumented.extractOutputs(
    queries.flatMap(({ shapeOutput, typeOutput }) => [shapeOutput, typeOutput]),
  );
  const queryOutputs = await withSession(queryGraph, { optimization: 'disabled' }, (session) => session.run(feed));
  for (const { value, shapeOutput, typeOutput } of queries) {
    value.observedDims = Array.from<number | bigint, number>(queryOutputs[shapeOutput].data, Number);
    value.type = queryOutputs[typeOutput]?.type;
  }
  inferShapes(graph);
}
