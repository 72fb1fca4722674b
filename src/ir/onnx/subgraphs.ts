import type { onnx } from 'onnx-proto';
import type { Node } from '../graph/node.js';

function subgraphsOf(node: onnx.INodeProto): onnx.IGraphProto[] {
  return (node.attribute ?? []).flatMap(({ g, graphs }) => [...(g ? [g] : []), ...(graphs ?? [])]);
}

/** The graphs under these nodes, at any depth. */
export function listNestedGraphs(nodes: readonly onnx.INodeProto[]): onnx.IGraphProto[] {
  return nodes.flatMap(subgraphsOf).flatMap((graph) => [graph, ...listNestedGraphs(graph.node ?? [])]);
}

export function listDefinedNames(graph: onnx.IGraphProto): string[] {
  const sparse = (graph.sparseInitializer ?? []).map(({ values }) => values ?? {});
  const given = [...(graph.input ?? []), ...(graph.initializer ?? []), ...sparse].map(({ name }) => name ?? '');
  return [...given, ...(graph.node ?? []).flatMap(({ output }) => output ?? [])];
}

/** The outer names that a subgraph reads. */
export function listFreeNames(graph: onnx.IGraphProto): string[] {
  const local = new Set(listDefinedNames(graph));
  const read = (graph.node ?? []).flatMap((inner) => [...(inner.input ?? []), ...listCapturedNames(inner)]);
  const names = [...read, ...(graph.output ?? []).map(({ name }) => name ?? '')];
  return [...new Set(names.filter((name) => name && !local.has(name)))];
}

/** The outer names that a node's subgraphs read. */
export function listCapturedNames(node: onnx.INodeProto): string[] {
  return [...new Set(subgraphsOf(node).flatMap(listFreeNames))];
}

/** Makes names that nothing in the graph has, at any depth. */
export function createNameGenerator(graph: onnx.IGraphProto): (hint: string) => string {
  const taken = new Set([graph, ...listNestedGraphs(graph.node ?? [])].flatMap(listDefinedNames));
  let counter = 0;
  return (hint) => {
    let name = hint;
    while (taken.has(name)) name = `${hint}_${++counter}`;
    taken.add(name);
    return name;
  };
}

/** The name and the operator of each node in a node's subgraphs, or in the one that `attribute` names. */
export function listNestedNodes({ origin }: Node, attribute?: string): { label: string; type: string }[] {
  const proto: onnx.INodeProto = origin ?? {};
  const wanted = proto.attribute?.filter(({ name }) => !attribute || name === attribute);
  const nodes = listNestedGraphs([{ attribute: wanted }]).flatMap(({ node }) => node ?? []);
  return nodes.map(({ name, output, opType }) => ({ label: name || output?.[0] || '', type: opType ?? '' }));
}
