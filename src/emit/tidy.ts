import type { Graph } from '../graph/graph.js';

function reattachOutputs(graph: Graph): void {
  for (const output of graph.outputs) {
    const { producer } = output;
    if (producer?.op === 'Identity' && !producer.origin && !producer.input.pinned)
      graph.replace(output, producer.input);
  }
}

/** Shape inference loses the rank at a computed Reshape, and the runtime then transposes around every later Conv. */
function declareRanks(graph: Graph): void {
  for (const { op, inputs, results } of graph.nodes()) {
    const [output] = results;
    if (op !== 'Reshape' || inputs[1]?.constant || output.pinned || output.declared?.dims || !output.shape) continue;
    output.declared = { type: output.type, dims: output.shape.map(() => null) };
  }
}

/** The runtime refuses two nodes of one name. The user's keep theirs. */
function separateNames(graph: Graph): void {
  const nodes = graph.nodes();
  const taken = new Set<string>();
  for (const node of [...nodes.filter(({ origin }) => origin), ...nodes.filter(({ origin }) => !origin)]) {
    while (node.name && taken.has(node.name)) node.name += '_';
    taken.add(node.name);
  }
}

export function tidy(graph: Graph): void {
  reattachOutputs(graph);
  graph.prune();
  declareRanks(graph);
  separateNames(graph);
}
