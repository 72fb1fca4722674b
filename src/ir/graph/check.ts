/** The structural consistency check of a graph, which catches passes that leave it broken. */

import type { Graph } from './graph.js';
import type { Value } from './node.js';

/** Throws unless the graph is acyclic, every value has a source, and the links between nodes and values agree. */
export function checkGraph(graph: Graph): void {
  const inputs = new Set(graph.inputs);
  // `defaultTensor` is the initializer of an optional graph input.
  const hasSource = (value: Value): boolean =>
    value.producer
      ? graph.has(value.producer)
      : (value.constant ?? value.defaultTensor) !== undefined || inputs.has(value);
  // `nodes()` sorts topologically, and throws on a cycle.
  for (const node of graph.nodes()) {
    for (const value of node.operands) {
      if (!hasSource(value))
        throw new Error(`node "${node.displayName}" reads "${value.name}", which nothing produces`);
      if (!value.consumers.has(node))
        throw new Error(`"${value.name}" does not list its consumer "${node.displayName}"`);
    }
    for (const value of node.results) {
      if (value.producer !== node || value.constant) throw new Error(`"${value.name}" is produced twice`);
    }
  }
  for (const value of graph.outputs) {
    if (!hasSource(value)) throw new Error(`nothing produces the output "${value.name}"`);
  }
}
