/**
 * Converts a decoded ONNX model to the graph IR. Each graph, node and declaration keeps the protobuf message that it
 * came from as its `origin`, so that fields the IR does not model are written back. Graph inputs, graph outputs and
 * values that subgraphs read are marked `isVisibleOutsideGraph`, so that passes do not rename or remove them.
 *
 * `graph.define(name)` returns the value of that name, and creates it on first use.
 */

import type { onnx } from 'onnx-proto';
import { checkGraph } from '../graph/check.js';
import { Graph } from '../graph/graph.js';
import { type Declaration, Node, type Value } from '../graph/node.js';
import { Tensor } from '../graph/tensor.js';
import { readAttribute } from './attributes.js';
import { readOpset } from './codec.js';
import type { ExternalData } from './external-data.js';
import { readModulePath } from './module-path.js';
import { listCapturedNames, listDefinedNames, listNestedGraphs, readLayerTag } from './subgraphs.js';
import { readTensor, toElementType } from './tensors.js';

/**
 * The stand-in constant for a sparse initializer. The real initializer stays in the graph's `origin`, and is written
 * from there.
 */
export const SPARSE_PLACEHOLDER = new Tensor(undefined, [], () => new Uint8Array());

/**
 * A property that is spread into a node's message, so that `--exclude` survives while the node is stored inside a
 * subgraph attribute. It is not a protobuf field, so it is never written to a file.
 */
export const EXCLUDED_MARKER: object = { excluded: true };

/**
 * Reads a value's declared type and shape. A dimension is a number, the name of a dynamic axis, or null for an unnamed
 * one.
 */
function readDeclaration(info: onnx.IValueInfoProto): Declaration {
  const tensorType = info.type?.tensorType;
  const dims = tensorType?.shape?.dim?.map(({ dimValue, dimParam }) =>
    Number(dimValue) > 0 ? Number(dimValue) : dimParam || null,
  );
  return { type: toElementType(tensorType?.elemType), dims, origin: info };
}

/**
 * Converts a message to a node that is connected to the graph's values. The caller must still insert it into the graph.
 */
export function readNode(proto: onnx.INodeProto, graph: Graph, external: ExternalData): Node {
  const captures = listCapturedNames(proto).map((name) =>
    Object.assign(graph.define(name), { isVisibleOutsideGraph: true }),
  );
  const node = Object.assign(new Node(proto.opType ?? '', captures), {
    name: proto.name ?? '',
    domain: proto.domain ?? '',
    idInSourceFile: proto.output?.find((name) => name),
    excluded: 'excluded' in proto,
    modulePath: readModulePath(proto),
    layer: readLayerTag(proto),
    origin: proto,
  });
  // An empty name is an omitted optional input or output.
  const toValue = (name: string): Value | undefined => (name ? graph.define(name) : undefined);
  for (const [index, name] of (proto.input ?? []).entries()) node.setInput(index, toValue(name));
  for (const [index, name] of (proto.output ?? []).entries()) node.setOutput(index, toValue(name));
  for (const attribute of proto.attribute ?? []) {
    node.setAttributes({ [attribute.name ?? '']: readAttribute(attribute, external, node.displayName) });
  }
  return node;
}

/**
 * Converts a model message to a graph, and checks its structure.
 * @param reservedNames The names that new values must avoid. A subgraph shares this set with the graphs that enclose
 * it.
 */
export function toGraph(model: onnx.IModelProto, external: ExternalData, reservedNames?: Set<string>): Graph {
  const proto = model.graph ?? {};
  const graph = new Graph(
    readOpset(model),
    reservedNames ?? new Set(listNestedGraphs(proto.node ?? []).flatMap(listDefinedNames)),
  );
  const declare = (info: onnx.IValueInfoProto): Value =>
    Object.assign(graph.define(info.name ?? ''), { declared: readDeclaration(info) });
  graph.origin = model;
  for (const { key, value } of model.metadataProps ?? []) graph.metadata.set(key ?? '', value ?? '');
  for (const tensor of proto.initializer ?? [])
    graph.define(tensor.name ?? '').setConstant(readTensor(tensor, external));
  for (const { values } of proto.sparseInitializer ?? [])
    graph.define(values?.name ?? '').constant = SPARSE_PLACEHOLDER;
  for (const info of proto.valueInfo ?? []) declare(info);
  for (const value of (proto.input ?? []).map(declare)) {
    if (!value.constant) graph.inputs.push(Object.assign(value, { isVisibleOutsideGraph: true }));
  }
  for (const info of proto.output ?? []) graph.addOutput(declare(info));
  for (const node of proto.node ?? []) graph.insert(readNode(node, graph, external));
  checkGraph(graph);
  return graph;
}
