/**
 * Flattens an If node into its graph, and restores it later, so that passes that know nothing of subgraphs can work on
 * the branches.
 *
 * The flattened graph has disconnected pieces that share only constants: the outer nodes, and each inlined branch.
 * Every value that crossed the If's boundary becomes a graph input or output. A branch *captures* the outer values that
 * it reads.
 */

import type { onnx } from 'onnx-proto';
import { required } from '../../common/errors.js';
import type { Graph } from '../graph/graph.js';
import type { Declaration, Node, Value } from '../graph/node.js';
import { LARGE_CONSTANT_ELEMENTS } from '../graph/shared-weights.js';
import { NO_EXTERNAL_DATA, refreshOutsideVisibility } from './bodies.js';
import { copyMessage } from './codec.js';
import { listDefinedNames, listFreeNames, listNestedGraphs } from './subgraphs.js';
import { readTensor, writeInlineTensor } from './tensors.js';
import { readNode } from './to-graph.js';
import { writeNode } from './write.js';

/** The interface of one branch, once its nodes are in the outer graph. */
export interface InlinedBranch {
  /** A map from each new graph input to the name of the captured value that it replaces. */
  inputs: Map<string, string>;
  /** The names of the new graph outputs that hold the branch's results. */
  outputs: string[];
}

/** A graph in which one If has been replaced with the nodes of its branches. */
export interface FlattenedIf {
  graph: Graph;
  /** The branches in the order of `BRANCH_ATTRIBUTES`. One that was not inlined is undefined. */
  branches: (InlinedBranch | undefined)[];
  /** Returns a copy of `graph`, or of any graph rewritten from it, with the If restored. */
  restoreIf(graph: Graph): Graph;
}

/** The attributes that hold an If's branches, indexed by its condition: 0 for false and 1 for true. */
export const BRANCH_ATTRIBUTES = ['else_branch', 'then_branch'];

/** Returns a copy of a graph message with values renamed, also in its subgraphs. Names that are not in the map stay. */
function renameValues(graph: onnx.IGraphProto, newNames: ReadonlyMap<string, string>): onnx.IGraphProto {
  const rename = (name: string): string => newNames.get(name) ?? name;
  const renameEntry = <T extends { name?: string | null }>(entry: T): T =>
    copyMessage(entry, { ...entry, name: rename(entry.name ?? '') });
  const renameInNode = (node: onnx.INodeProto): onnx.INodeProto =>
    copyMessage(node, {
      input: node.input?.map(rename),
      output: node.output?.map(rename),
      attribute: node.attribute?.map((attribute) =>
        attribute.g ? copyMessage(attribute, { g: renameValues(attribute.g, newNames) }) : attribute,
      ),
    });
  return copyMessage(graph, {
    input: graph.input?.map(renameEntry),
    output: graph.output?.map(renameEntry),
    initializer: graph.initializer?.map(renameEntry),
    node: graph.node?.map(renameInNode),
    valueInfo: [],
  });
}

function getBranch(ifProto: onnx.INodeProto, attributeName: string): onnx.IGraphProto {
  return required(ifProto.attribute?.find(({ name }) => name === attributeName)?.g ?? undefined, attributeName);
}

/** Lists the outer names that each branch reads, in the order of `BRANCH_ATTRIBUTES`. */
export function listCapturesByBranch(ifNode: Node): string[][] {
  return BRANCH_ATTRIBUTES.map((name) => listFreeNames(getBranch(writeNode(ifNode), name)));
}

/**
 * Returns a declaration with a value's type and shape, for a new graph input. The two branches run on different
 * samples, so their dynamic sizes may differ, and each dynamic axis's name gets the branch's suffix.
 */
function declareLike({ type, dims }: Value, suffix: string): Declaration {
  return { type, dims: dims?.map((size) => (typeof size === 'number' ? size : `${size}${suffix}`)) };
}

/**
 * Inserts a branch's nodes into the graph. The suffix is added to the names of its non-constant captured values, and to
 * any name that it defines and the graph already uses.
 */
function inlineBranch(graph: Graph, branch: onnx.IGraphProto, suffix: string): InlinedBranch {
  const capturedNames = listFreeNames(branch).filter((name) => !graph.value(name).constant);
  const definedNames = [branch, ...listNestedGraphs(branch.node ?? [])].flatMap(listDefinedNames);
  const collidingNames = new Set(definedNames.filter((name) => graph.find(name)));
  const newNames = new Map(
    [...capturedNames, ...collidingNames].map((name) => [name, graph.createValue(`${name}${suffix}`).name]),
  );
  const inputs = new Map(capturedNames.map((name) => [required(newNames.get(name), name), name]));
  for (const [inputName, outerName] of inputs) graph.addInput(inputName, declareLike(graph.value(outerName), suffix));

  const renamedBranch = renameValues(branch, newNames);
  for (const tensor of renamedBranch.initializer ?? [])
    graph.define(tensor.name ?? '').setConstant(readTensor(tensor, NO_EXTERNAL_DATA));
  // The runtime rejects a graph in which two nodes have the same name.
  const usedNodeNames = new Set(graph.nodes().map(({ name }) => name));
  for (const proto of renamedBranch.node ?? []) {
    const node = graph.insert(readNode(proto, graph, NO_EXTERNAL_DATA));
    if (node.name && usedNodeNames.has(node.name)) node.name += suffix;
  }
  const outputs = (renamedBranch.output ?? []).map(({ name }) =>
    graph.addOutput(graph.op('Identity', [graph.value(name ?? '')], {}, `${name}_result`)),
  );
  return { inputs, outputs };
}

/** Finds all the nodes from which these values are computed. */
function findUpstreamNodes(graph: Graph, names: readonly string[]): Set<Node> {
  const nodes = new Set(names.flatMap((name) => graph.value(name).producer ?? []));
  // Iterating over a Set also visits the entries added on the way.
  for (const { operands } of nodes) for (const { producer } of operands) if (producer) nodes.add(producer);
  return nodes;
}

/**
 * Rebuilds the subgraph message of an inlined branch. Small constants that only this branch reads move into it. Large
 * constants stay in the outer graph, where both branches can share them and an external data file can hold them.
 *
 * @param outerNodes The nodes that stay in the outer graph.
 * @param keptCaptures The outer names that a branch that was not inlined reads.
 */
function extractBranch(
  graph: Graph,
  branch: InlinedBranch,
  original: onnx.IGraphProto,
  outerNodes: Set<Node>,
  keptCaptures: readonly string[],
): onnx.IGraphProto {
  const upstreamNodes = findUpstreamNodes(graph, branch.outputs);
  const isInBranch = (node: Node): boolean => upstreamNodes.has(node) && !outerNodes.has(node);
  const nodes = graph.nodes().filter(isInBranch);
  const usedValues = new Set([
    ...nodes.flatMap(({ operands }) => operands),
    ...branch.outputs.map((name) => graph.value(name)),
  ]);
  const initializer = [...usedValues].flatMap(({ name, constant, consumers }) => {
    const isLocal = [...consumers].every(isInBranch) && !keptCaptures.includes(name);
    const isSmall = constant?.type && constant.size < LARGE_CONSTANT_ELEMENTS;
    return isLocal && isSmall ? writeInlineTensor(constant, name) : [];
  });
  const output = original.output?.map((info, index) => copyMessage(info, { name: branch.outputs[index] }));
  return renameValues(copyMessage(original, { node: nodes.map(writeNode), initializer, output }), branch.inputs);
}

/** Removes the values that fail a test from a list, in place. */
function retainInPlace(values: Value[], shouldKeep: (value: Value) => boolean): void {
  values.splice(0, values.length, ...values.filter(shouldKeep));
}

/**
 * Returns a copy of a graph with one If flattened. The types and shapes of the If's operands and results must be known.
 * @param shouldInline Whether to inline each branch, in the order of `BRANCH_ATTRIBUTES`. A branch that is not inlined
 *   is restored unchanged.
 */
export function flattenIf(source: Graph, ifId: string, shouldInline: readonly boolean[]): FlattenedIf {
  const graph = source.clone();
  const ifNode = graph.node(ifId);
  const ifProto = writeNode(ifNode);
  const keptCaptures = listCapturesByBranch(ifNode).flatMap((names, index) => (shouldInline[index] ? [] : names));
  const { results } = ifNode;
  graph.remove(ifNode);

  // The If's results become graph inputs, and its computed operands become graph outputs.
  retainInPlace(graph.outputs, (value) => !results.includes(value));
  for (const value of results.filter(({ consumers }) => consumers.size))
    graph.addInput(value.name, declareLike(value, ''));
  for (const value of ifNode.operands) if (value.producer) graph.addOutput(value);
  const outerOutputNames = graph.outputs.map(({ name }) => name);

  const branches = BRANCH_ATTRIBUTES.map((name, index) =>
    shouldInline[index] ? inlineBranch(graph, getBranch(ifProto, name), `@${name}`) : undefined,
  );
  retainInPlace(graph.inputs, ({ consumers }) => consumers.size > 0);
  refreshOutsideVisibility(graph, [...ifNode.operands, ...results]);
  // No node reads these constants now. Marking them as visible outside keeps them from being pruned before the If is
  // restored.
  for (const value of [ifNode.input, ...keptCaptures.map((name) => graph.value(name))])
    if (value.constant) value.isVisibleOutsideGraph = true;

  const restoreIf = (flatGraph: Graph): Graph => {
    const outerNodes = findUpstreamNodes(flatGraph, outerOutputNames);
    const attributes = ifProto.attribute?.map((attribute) => {
      const branch = branches[BRANCH_ATTRIBUTES.indexOf(attribute.name ?? '')];
      if (!branch || !attribute.g) return attribute;
      return copyMessage(attribute, { g: extractBranch(flatGraph, branch, attribute.g, outerNodes, keptCaptures) });
    });
    const restored = flatGraph.clone();
    for (const branchNode of flatGraph.nodes().filter((node) => !outerNodes.has(node)))
      restored.remove(restored.node(branchNode.id));
    for (const side of ['inputs', 'outputs'] as const) {
      const originalValues = source[side].map(({ name, declared }) =>
        Object.assign(restored.define(name), { declared }),
      );
      restored[side].splice(0, Infinity, ...originalValues);
    }
    restored.insert(readNode(copyMessage(ifProto, { attribute: attributes }), restored, NO_EXTERNAL_DATA));
    refreshOutsideVisibility(restored, restored.values());
    // Names that are created later must not collide with those that are now inside the branches.
    for (const { name } of flatGraph.values()) restored.reservedNames.add(name);
    restored.prune();
    return restored;
  };
  return { graph, branches, restoreIf };
}
