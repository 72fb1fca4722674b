import type { onnx } from 'onnx-proto';
import type { Graph } from '../graph/graph.js';
import type { Node, Value } from '../graph/node.js';
import { copyMessage } from './codec.js';
import { ExternalData } from './external-data.js';
import { listFreeNames } from './subgraphs.js';
import { writeInlineTensor } from './tensors.js';
import { readNode, toGraph } from './to-graph.js';
import { writeDeclaration, writeNode } from './write.js';

/** Reading a model brings the tensors of its subgraphs into memory, so none points at a file. */
export const NO_EXTERNAL_DATA = new ExternalData(undefined);

const attributesOf = (node: Node): onnx.IAttributeProto[] => writeNode(node).attribute ?? [];

/** The runtime holds a model's inputs to their declarations, and no other value. */
function asInput(outer: Graph, name: string): onnx.IValueInfoProto {
  const value = outer.find(name);
  return value && outer.inputs.includes(value) ? writeDeclaration(value) : { name };
}

/** The subgraphs of an If, a Loop or a Scan, as new graphs. An outer constant that one reads is a constant in it too. */
export function openBodies(outer: Graph, node: Node): Graph[] {
  if (!node.opaque) return [];
  for (const { name } of outer.values()) outer.reserved.add(name);
  return attributesOf(node).flatMap(({ g }) => {
    if (!g) return [];
    const captured = listFreeNames(g);
    const input = [...(g.input ?? []), ...captured.map((name) => asInput(outer, name))];
    const graph = copyMessage(g, { input, valueInfo: [] });
    const body = toGraph(
      { graph, opsetImport: [{ domain: '', version: outer.opset }] },
      NO_EXTERNAL_DATA,
      outer.reserved,
    );
    for (const name of captured) {
      const constant = outer.find(name)?.constant;
      if (constant) body.value(name).setConstant(constant);
    }
    return [body];
  });
}

function writeBody(body: Graph, outer: Graph, original: onnx.IGraphProto): onnx.IGraphProto {
  body.prune();
  for (const { name } of body.values()) outer.reserved.add(name);
  const initializer = body
    .values()
    .flatMap(({ name, constant }) =>
      constant?.type && outer.find(name)?.constant !== constant ? writeInlineTensor(constant, name) : [],
    );
  const isKept = ({ name }: onnx.ITensorProto): boolean =>
    Boolean(body.find(name ?? '')?.constant) && !body.value(name ?? '').constant?.type;
  return copyMessage(original, {
    node: body.nodes().map(writeNode),
    initializer: [...initializer, ...(original.initializer ?? []).filter(isKept)],
    output: body.outputs.map(writeDeclaration),
    valueInfo: [],
  });
}

/** Leaves these values pinned only if something outside the graph's own nodes still names them. */
export function refreshPinned(graph: Graph, values: readonly Value[]): void {
  for (const value of values) {
    const isEdge = graph.outputs.includes(value) || (graph.inputs.includes(value) && !value.constant);
    const isCaptured = [...value.consumers].some(({ captures }) => captures.includes(value));
    value.pinned = isEdge || isCaptured || value.defaultTensor !== undefined;
  }
}

/** Puts these in place of a node's subgraphs. A name that one reads and does not define is that of an outer value. */
export function replaceBodies(outer: Graph, node: Node, bodies: readonly Graph[]): Node {
  const waiting = [...bodies];
  const attribute = attributesOf(node).map((own) => {
    const body = own.g && waiting.shift();
    return own.g && body ? copyMessage(own, { g: writeBody(body, outer, own.g) }) : own;
  });
  const proto = copyMessage(writeNode(node), { attribute });
  outer.remove(node);
  const made = outer.insert(readNode(proto, outer, NO_EXTERNAL_DATA));
  refreshPinned(outer, node.captures);
  return made;
}

/** Lets `edit` change the graph and each of its subgraphs, the innermost first. */
export function editAllScopes(graph: Graph, edit: (scope: Graph) => void): void {
  for (const node of graph.nodes()) {
    const bodies = node.excluded ? [] : openBodies(graph, node);
    for (const body of bodies) editAllScopes(body, edit);
    if (bodies.length) replaceBodies(graph, node, bodies);
  }
  edit(graph);
}

/** The graph and its subgraphs at any depth, to read. */
export function listScopes(graph: Graph): Graph[] {
  return [
    graph,
    ...graph.nodes().flatMap((node) => (node.excluded ? [] : openBodies(graph, node).flatMap(listScopes))),
  ];
}

const opened = new WeakMap<Node, Graph[]>();

/** As `bodiesOf`, only to read. A merged decoder has hundreds of weights to ask about, and is opened once for all. */
export function readCachedBodies(outer: Graph, node: Node): Graph[] {
  const bodies = opened.get(node) ?? openBodies(outer, node);
  opened.set(node, bodies);
  return bodies;
}

/** Whether an excluded node reads a value, in its own graph or in a subgraph. */
export function feedsExcludedNode(graph: Graph, { name, consumers }: Value): boolean {
  const isExcludedIn = (body: Graph): boolean => Boolean(body.find(name)) && feedsExcludedNode(body, body.value(name));
  return [...consumers].some((node) => node.excluded || readCachedBodies(graph, node).some(isExcludedIn));
}
