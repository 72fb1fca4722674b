import type { onnx } from 'onnx-proto';
import { required } from '../../common/errors.js';
import type { Graph } from '../graph/graph.js';
import type { Declaration, Node, Value } from '../graph/node.js';
import { LARGE_CONSTANT_ELEMENTS } from '../graph/shared-weights.js';
import { NO_EXTERNAL_DATA, refreshPinned } from './bodies.js';
import { copyMessage } from './codec.js';
import { listDefinedNames, listFreeNames, listNestedGraphs } from './subgraphs.js';
import { readTensor, writeInlineTensor } from './tensors.js';
import { readNode } from './to-graph.js';
import { writeNode } from './write.js';

/** A branch of an If, once its nodes lie in the outer graph. */
export interface InlinedBranch {
  /** For each of its inputs there, the outer value that it stands for. */
  inputs: Map<string, string>;
  outputs: string[];
}

/** A graph in which an If has given way to the nodes of its branches. */
export interface FlattenedIf {
  /** Each branch has inputs and outputs of its own in it, and shares only constants with the rest. */
  graph: Graph;
  /** Nothing, for one that stays closed. */
  branches: (InlinedBranch | undefined)[];
  /** Puts the If back into a copy of that graph, however it has been rewritten. */
  restoreIf(graph: Graph): Graph;
}

/** In the order of an If's branches here, and of a condition that is false and then true. */
export const BRANCH_ATTRIBUTES = ['else_branch', 'then_branch'];

function renamed(graph: onnx.IGraphProto, names: ReadonlyMap<string, string>): onnx.IGraphProto {
  const nameFor = (name: string): string => names.get(name) ?? name;
  const entry = <T extends { name?: string | null }>(own: T): T =>
    copyMessage(own, { ...own, name: nameFor(own.name ?? '') });
  const node = (own: onnx.INodeProto): onnx.INodeProto =>
    copyMessage(own, {
      input: own.input?.map(nameFor),
      output: own.output?.map(nameFor),
      attribute: own.attribute?.map((held) => (held.g ? copyMessage(held, { g: renamed(held.g, names) }) : held)),
    });
  return copyMessage(graph, {
    input: graph.input?.map(entry),
    output: graph.output?.map(entry),
    initializer: graph.initializer?.map(entry),
    node: graph.node?.map(node),
    valueInfo: [],
  });
}

function branchOf(proto: onnx.INodeProto, name: string): onnx.IGraphProto {
  return required(proto.attribute?.find((attribute) => attribute.name === name)?.g ?? undefined, name);
}

/** The outer names that each branch reads. */
export function listCapturesByBranch(node: Node): string[][] {
  return BRANCH_ATTRIBUTES.map((name) => listFreeNames(branchOf(writeNode(node), name)));
}

/** Two branches are called on different samples, so a size that is open in both gets a name in each. */
function declarationOf({ type, dims }: Value, suffix: string): Declaration {
  return { type, dims: dims?.map((size) => (typeof size === 'number' ? size : `${size}${suffix}`)) };
}

function layBranch(graph: Graph, branch: onnx.IGraphProto, suffix: string): InlinedBranch {
  const captured = listFreeNames(branch).filter((name) => !graph.value(name).constant);
  const defined = [branch, ...listNestedGraphs(branch.node ?? [])].flatMap(listDefinedNames);
  const taken = [...captured, ...new Set(defined.filter((name) => graph.find(name)))];
  const names = new Map(taken.map((name) => [name, graph.createValue(`${name}${suffix}`).name]));
  const inputs = new Map(captured.map((name) => [required(names.get(name), name), name]));
  for (const [inner, outer] of inputs) graph.addInput(inner, declarationOf(graph.value(outer), suffix));

  const { initializer, node: nodes, output } = renamed(branch, names);
  for (const tensor of initializer ?? [])
    graph.define(tensor.name ?? '').setConstant(readTensor(tensor, NO_EXTERNAL_DATA));
  // The runtime refuses two nodes of one name in one graph.
  const labels = new Set(graph.nodes().map(({ name }) => name));
  for (const proto of nodes ?? []) {
    const node = graph.insert(readNode(proto, graph, NO_EXTERNAL_DATA));
    if (node.name && labels.has(node.name)) node.name += suffix;
  }
  const outputs = (output ?? []).map(({ name }) =>
    graph.addOutput(graph.op('Identity', [graph.value(name ?? '')], {}, `${name}_result`)),
  );
  return { inputs, outputs };
}

/** All the nodes that these values are computed from. */
function nodesBehind(graph: Graph, names: readonly string[]): Set<Node> {
  const nodes = new Set(names.flatMap((name) => graph.value(name).producer ?? []));
  for (const { operands } of nodes) for (const { producer } of operands) if (producer) nodes.add(producer);
  return nodes;
}

/** Large constants stay in the outer graph, where both branches find them and a data file can hold them. */
function gatherBranch(
  graph: Graph,
  laid: InlinedBranch,
  original: onnx.IGraphProto,
  outer: Set<Node>,
  closed: readonly string[],
): onnx.IGraphProto {
  const own = nodesBehind(graph, laid.outputs);
  const nodes = graph.nodes().filter((node) => own.has(node) && !outer.has(node));
  const read = new Set([
    ...nodes.flatMap(({ operands }) => operands),
    ...laid.outputs.map((name) => graph.value(name)),
  ]);
  const initializer = [...read].flatMap(({ name, constant, consumers }) => {
    const isOwn = [...consumers].every((node) => own.has(node) && !outer.has(node));
    const isSmall = constant?.type && constant.size < LARGE_CONSTANT_ELEMENTS;
    return isOwn && isSmall && !closed.includes(name) ? writeInlineTensor(constant, name) : [];
  });
  const output = original.output?.map((info, at) => copyMessage(info, { name: laid.outputs[at] }));
  return renamed(copyMessage(original, { node: nodes.map(writeNode), initializer, output }), laid.inputs);
}

/** Lays flat those branches of an If that `opens` marks. The types and sizes of its operands and results must be noted. */
export function flattenIf(source: Graph, id: string, opens: readonly boolean[]): FlattenedIf {
  const graph = source.clone();
  const node = graph.node(id);
  const proto = writeNode(node);
  const closed = listCapturesByBranch(node).flatMap((names, at) => (opens[at] ? [] : names));
  const results = node.results;
  graph.remove(node);

  // The If's results become inputs, and what it reads becomes outputs.
  graph.outputs.push(...graph.outputs.splice(0).filter((value) => !results.includes(value)));
  for (const value of results.filter(({ consumers }) => consumers.size))
    graph.addInput(value.name, declarationOf(value, ''));
  for (const value of node.operands) if (value.producer) graph.addOutput(value);
  const outerOutputs = graph.outputs.map(({ name }) => name);
  const branches = BRANCH_ATTRIBUTES.map((name, at) =>
    opens[at] ? layBranch(graph, branchOf(proto, name), `@${name}`) : undefined,
  );
  graph.inputs.push(...graph.inputs.splice(0).filter(({ consumers }) => consumers.size));
  refreshPinned(graph, [...node.operands, ...results]);
  // No node reads these constants now, and they must still be there to join.
  for (const value of [node.input, ...closed.map((name) => graph.value(name))]) if (value.constant) value.pinned = true;

  const join = (flat: Graph): Graph => {
    const outer = nodesBehind(flat, outerOutputs);
    const attribute = proto.attribute?.map((own) => {
      const laid = branches[BRANCH_ATTRIBUTES.indexOf(own.name ?? '')];
      return laid && own.g ? copyMessage(own, { g: gatherBranch(flat, laid, own.g, outer, closed) }) : own;
    });
    const joined = flat.clone();
    for (const inner of flat.nodes().filter((own) => !outer.has(own))) joined.remove(joined.node(inner.id));
    for (const side of ['inputs', 'outputs'] as const) {
      const edge = source[side].map(({ name, declared }) => Object.assign(joined.define(name), { declared }));
      joined[side].splice(0, Infinity, ...edge);
    }
    joined.insert(readNode(copyMessage(proto, { attribute }), joined, NO_EXTERNAL_DATA));
    refreshPinned(joined, joined.values());
    for (const { name } of flat.values()) joined.reserved.add(name);
    joined.prune();
    return joined;
  };
  return { graph, branches, restoreIf: join };
}
