/**
 * Keeps discontinuous operators, such as TopK, ArgMax, NonMaxSuppression and Less, from failing the rewrites' numerical
 * check. The last output of such an operator is called its *decision* here.
 *
 * A rewrite reorders float arithmetic, which can flip a near tie and change everything downstream. So the original
 * graph exposes its decisions as outputs, the rewritten graph receives them as inputs, and the check compares the
 * operators' inputs instead.
 */

import type { NamedTensors } from '../backends/runtime/session.js';
import type { Graph } from '../ir/graph/graph.js';
import type { Node, Value } from '../ir/graph/node.js';
import { DISCONTINUOUS_OPS } from '../ir/operators.js';

/**
 * Returns the name of the graph input or output that carries a node's decision (if `port` is 'result'), or the node's
 * input at index `port`. The name is the same in the original and the rewritten graph, because `idInSourceFile`
 * identifies the node in the model file.
 */
function exposedName({ idInSourceFile }: Node, port: 'result' | number): string {
  return `<decision ${idInSourceFile} ${port}>`;
}

/** Returns the discontinuous operators that come from the model file, as opposed to those that a rewrite added. */
function findDecisionNodes(graph: Graph): Node[] {
  return graph
    .nodes()
    .filter((node) => node.isStandardDomain && DISCONTINUOUS_OPS.has(node.type) && node.idInSourceFile);
}

function exposeAsOutput(graph: Graph, value: Value, name: string): void {
  const identity = graph.addNode('Identity', [value]);
  identity.setOutput(0, graph.define(name));
  graph.addOutput(identity.output);
}

/** Makes graph outputs of those inputs of a node that other nodes compute. */
function exposeComputedInputs(graph: Graph, node: Node): void {
  for (const [index, value] of node.inputs.entries()) {
    if (value?.producer) exposeAsOutput(graph, value, exposedName(node, index));
  }
}

/** Returns a copy that also outputs each decision, and the tensors that it is computed from. */
export function withDecisionOutputs(source: Graph): Graph {
  const graph = source.clone();
  for (const node of findDecisionNodes(graph)) {
    exposeComputedInputs(graph, node);
    exposeAsOutput(graph, node.results[node.results.length - 1], exposedName(node, 'result'));
  }
  return graph;
}

/**
 * Returns a copy that takes each recorded decision as an input, and outputs the tensors that it would be computed from.
 * `recorded` holds the outputs of one run of a `withDecisionOutputs` graph. A node is left as it is if its decision was
 * not recorded, or was recorded with another element type.
 */
export function withDecisionInputs(source: Graph, recorded: NamedTensors): Graph {
  const graph = source.clone();
  for (const node of findDecisionNodes(graph)) {
    const name = exposedName(node, 'result');
    const decision = node.results[node.results.length - 1];
    if (!recorded[name] || recorded[name].type !== decision.type) continue;
    exposeComputedInputs(graph, node);
    graph.replace(decision, graph.op('Identity', [graph.addInput(name, { type: decision.type })]));
  }
  return graph;
}
