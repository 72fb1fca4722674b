import type { onnx } from 'onnx-proto';

function subgraphsOf(node: onnx.INodeProto): onnx.IGraphProto[] {
  return (node.attribute ?? []).flatMap(({ g, graphs }) => [...(g ? [g] : []), ...(graphs ?? [])]);
}

/** The graphs under these nodes, at any depth. */
export function nestedGraphs(nodes: readonly onnx.INodeProto[]): onnx.IGraphProto[] {
  return nodes.flatMap(subgraphsOf).flatMap((graph) => [graph, ...nestedGraphs(graph.node ?? [])]);
}

export function namesDefinedIn(graph: onnx.IGraphProto): string[] {
  const sparse = (graph.sparseInitializer ?? []).map(({ values }) => values ?? {});
  const given = [...(graph.input ?? []), ...(graph.initializer ?? []), ...sparse].map(({ name }) => name ?? '');
  return [...given, ...(graph.node ?? []).flatMap(({ output }) => output ?? [])];
}

/** The outer names that a node's subgraphs read. */
export function capturedNames(node: onnx.INodeProto): string[] {
  const names = subgraphsOf(node).flatMap((graph) => {
    const local = new Set(namesDefinedIn(graph));
    const read = (graph.node ?? []).flatMap((inner) => [...(inner.input ?? []), ...capturedNames(inner)]);
    return [...read, ...(graph.output ?? []).map(({ name }) => name ?? '')].filter((name) => name && !local.has(name));
  });
  return [...new Set(names)];
}
