/**
 * Reads and edits the *bodies* of control-flow nodes: the subgraphs of If, Loop and Scan. The graph IR keeps them as
 * protobuf messages, so each is converted to a `Graph` on demand and written back after an edit.
 *
 * A *scope* is a graph or one of its subgraphs. A body *captures* the outer values that it reads by name. An *excluded*
 * node is one that the user asked to leave exactly as it is.
 */

import type { onnx } from 'onnx-proto';
import type { Graph } from '../graph/graph.js';
import type { Node, Value } from '../graph/node.js';
import { copyMessage } from './codec.js';
import { ExternalData } from './external-data.js';
import { listFreeNames } from './subgraphs.js';
import { writeInlineTensor } from './tensors.js';
import { readNode, toGraph } from './to-graph.js';
import { writeDeclaration, writeNode } from './write.js';

/**
 * The external-data source for subgraphs. Reading a model loads all their tensors into memory, so none refers to a
 * file.
 */
export const NO_EXTERNAL_DATA = new ExternalData(undefined);

const listAttributeMessages = (node: Node): onnx.IAttributeProto[] => writeNode(node).attribute ?? [];

/**
 * Declares a captured value as an input of a body. The declared shape is kept only for an input of the outer graph,
 * because the runtime does not check the declared shapes of other values.
 */
function declareCapture(outer: Graph, name: string): onnx.IValueInfoProto {
  const value = outer.find(name);
  return value && outer.inputs.includes(value) ? writeDeclaration(value) : { name };
}

/**
 * Converts a node's subgraphs to new graphs. Captured values become inputs, and captured constants are constants there
 * too.
 */
export function parseBodies(outer: Graph, node: Node): Graph[] {
  if (!node.mayHaveSubgraphs) return [];
  // Names created in a body must not collide with outer ones.
  for (const { name } of outer.values()) outer.reservedNames.add(name);
  return listAttributeMessages(node).flatMap(({ g: subgraph }) => {
    if (!subgraph) return [];
    const capturedNames = listFreeNames(subgraph);
    const input = [...(subgraph.input ?? []), ...capturedNames.map((name) => declareCapture(outer, name))];
    const model = {
      graph: copyMessage(subgraph, { input, valueInfo: [] }),
      opsetImport: [{ domain: '', version: outer.opset }],
    };
    const body = toGraph(model, NO_EXTERNAL_DATA, outer.reservedNames);
    for (const name of capturedNames) {
      const constant = outer.find(name)?.constant;
      if (constant) body.value(name).setConstant(constant);
    }
    return [body];
  });
}

/** Converts an edited body back to a message. Constants that it captured stay in the outer graph. */
function writeBody(body: Graph, outer: Graph, original: onnx.IGraphProto): onnx.IGraphProto {
  body.prune();
  for (const { name } of body.values()) outer.reservedNames.add(name);
  const localInitializers = body
    .values()
    .flatMap(({ name, constant }) =>
      constant?.type && outer.find(name)?.constant !== constant ? writeInlineTensor(constant, name) : [],
    );
  // A tensor of an element type that the IR does not model, such as strings, is copied from the original message.
  const isUsedAndHasUnmodelledType = ({ name }: onnx.ITensorProto): boolean => {
    const constant = body.find(name ?? '')?.constant;
    return constant !== undefined && !constant.type;
  };
  return copyMessage(original, {
    node: body.nodes().map(writeNode),
    initializer: [...localInitializers, ...(original.initializer ?? []).filter(isUsedAndHasUnmodelledType)],
    output: body.outputs.map(writeDeclaration),
    valueInfo: [],
  });
}

/**
 * Recomputes the `isVisibleOutsideGraph` flag of these values. A value is visible outside, and so must keep its name,
 * if it is a graph input or output, is captured by a subgraph, or is an input with a default.
 */
export function refreshOutsideVisibility(graph: Graph, values: readonly Value[]): void {
  for (const value of values) {
    const isInputOrOutput = graph.outputs.includes(value) || (graph.inputs.includes(value) && !value.constant);
    const isCaptured = [...value.consumers].some(({ captures }) => captures.includes(value));
    value.isVisibleOutsideGraph = isInputOrOutput || isCaptured || value.defaultTensor !== undefined;
  }
}

/**
 * Replaces a node with a copy that has these bodies, in the order of `parseBodies`, and returns the copy. A name that a
 * body reads without defining it is captured from the outer graph.
 */
export function replaceBodies(outer: Graph, node: Node, bodies: readonly Graph[]): Node {
  const remainingBodies = [...bodies];
  const attributes = listAttributeMessages(node).map((attribute) => {
    if (!attribute.g) return attribute;
    const body = remainingBodies.shift();
    return body ? copyMessage(attribute, { g: writeBody(body, outer, attribute.g) }) : attribute;
  });
  const proto = copyMessage(writeNode(node), { attribute: attributes });
  outer.remove(node);
  const replacement = outer.insert(readNode(proto, outer, NO_EXTERNAL_DATA));
  refreshOutsideVisibility(outer, node.captures);
  return replacement;
}

/**
 * Calls `edit` on every subgraph, innermost first, and then on the graph itself. The subgraphs of excluded nodes are
 * skipped.
 */
export function editAllScopes(graph: Graph, edit: (scope: Graph) => void): void {
  for (const node of graph.nodes()) {
    const bodies = node.excluded ? [] : parseBodies(graph, node);
    for (const body of bodies) editAllScopes(body, edit);
    if (bodies.length) replaceBodies(graph, node, bodies);
  }
  edit(graph);
}

/**
 * Lists the graph and copies of its subgraphs at any depth, except those of excluded nodes. Edits to the copies are not
 * written back.
 */
export function listScopes(graph: Graph): Graph[] {
  const nestedScopes = graph
    .nodes()
    .flatMap((node) => (node.excluded ? [] : parseBodies(graph, node).flatMap(listScopes)));
  return [graph, ...nestedScopes];
}

const bodyCache = new WeakMap<Node, Graph[]>();

/**
 * Returns the result of `parseBodies` from a cache, so it must not be edited. Without the cache, a decoder whose layers
 * are all inside an If would be converted again for each of its hundreds of weights.
 */
export function readCachedBodies(outer: Graph, node: Node): Graph[] {
  const bodies = bodyCache.get(node) ?? parseBodies(outer, node);
  bodyCache.set(node, bodies);
  return bodies;
}

/** Whether a node that the user excluded from quantization reads a value, in this graph or in a subgraph. */
export function feedsExcludedNode(graph: Graph, { name, consumers }: Value): boolean {
  const feedsExcludedNodeIn = (body: Graph): boolean =>
    Boolean(body.find(name)) && feedsExcludedNode(body, body.value(name));
  return [...consumers].some((node) => node.excluded || readCachedBodies(graph, node).some(feedsExcludedNodeIn));
}
