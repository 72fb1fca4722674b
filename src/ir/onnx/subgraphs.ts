/**
 * Queries on the subgraphs of If, Loop and Scan nodes, made directly on the protobuf messages without converting them
 * to the graph IR.
 */

import type { onnx } from 'onnx-proto';
import type { LayerTag } from '../graph/layer-tag.js';
import type { Node } from '../graph/node.js';
import { readModulePath } from './module-path.js';

/**
 * A node message with a property that keeps the node's tag while it is stored inside a subgraph attribute. That is not a
 * protobuf field, so it is never written to a file.
 */
export type TaggedNodeProto = onnx.INodeProto & { layer?: LayerTag };

/** Returns the tag of the node from which a message was written. */
export const readLayerTag = ({ layer }: TaggedNodeProto): LayerTag | undefined => layer;

function listDirectSubgraphs(node: onnx.INodeProto): onnx.IGraphProto[] {
  return (node.attribute ?? []).flatMap(({ g, graphs }) => [...(g ? [g] : []), ...(graphs ?? [])]);
}

/** Lists the subgraphs of these nodes, at any depth. */
export function listNestedGraphs(nodes: readonly onnx.INodeProto[]): onnx.IGraphProto[] {
  return nodes.flatMap(listDirectSubgraphs).flatMap((graph) => [graph, ...listNestedGraphs(graph.node ?? [])]);
}

/** Lists the names of a graph's inputs, initializers and node outputs. Its subgraphs are not included. */
export function listDefinedNames(graph: onnx.IGraphProto): string[] {
  const sparseTensors = (graph.sparseInitializer ?? []).map(({ values }) => values ?? {});
  const declaredNames = [...(graph.input ?? []), ...(graph.initializer ?? []), ...sparseTensors].map(
    ({ name }) => name ?? '',
  );
  return [...declaredNames, ...(graph.node ?? []).flatMap(({ output }) => output ?? [])];
}

/** Lists the names that a subgraph reads but does not define. They refer to values of an enclosing graph. */
export function listFreeNames(graph: onnx.IGraphProto): string[] {
  const localNames = new Set(listDefinedNames(graph));
  const readNames = (graph.node ?? []).flatMap((inner) => [...(inner.input ?? []), ...listCapturedNames(inner)]);
  const names = [...readNames, ...(graph.output ?? []).map(({ name }) => name ?? '')];
  return [...new Set(names.filter((name) => name && !localNames.has(name)))];
}

/** Lists the names in enclosing graphs that any of a node's subgraphs reads. */
export function listCapturedNames(node: onnx.INodeProto): string[] {
  return [...new Set(listDirectSubgraphs(node).flatMap(listFreeNames))];
}

/** Returns a function that turns a hint into a name that is unused in the graph and in all its subgraphs. */
export function createNameGenerator(graph: onnx.IGraphProto): (hint: string) => string {
  const usedNames = new Set([graph, ...listNestedGraphs(graph.node ?? [])].flatMap(listDefinedNames));
  let counter = 0;
  return (hint) => {
    let name = hint;
    while (usedNames.has(name)) name = `${hint}_${++counter}`;
    usedNames.add(name);
    return name;
  };
}

/**
 * Lists the operator type and display name of each node in a node's subgraphs, at any depth. A node with no name is
 * shown under that of its first output. `origin` is the protobuf message that the node was read from.
 * @param attribute The name of one subgraph attribute to search, such as "then_branch". The default is all of them.
 */
export function listNestedNodes(
  { origin }: Node,
  attribute?: string,
): Pick<Node, 'displayName' | 'modulePath' | 'type'>[] {
  const proto: onnx.INodeProto = origin ?? {};
  const searchedAttributes = proto.attribute?.filter(({ name }) => !attribute || name === attribute);
  const nodes = listNestedGraphs([{ attribute: searchedAttributes }]).flatMap(({ node }) => node ?? []);
  return nodes.map((node) => ({
    displayName: readLayerTag(node)?.names[0] ?? (node.name || node.output?.[0] || ''),
    modulePath: readModulePath(node),
    type: node.opType ?? '',
  }));
}
