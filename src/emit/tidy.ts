import type { Graph } from '../graph/graph.js';
import { inferShapes } from '../shapes/infer.js';

/** Those that we put before the outputs, and those that are left of a Mul that got no gains. */
function removeOwnIdentities(graph: Graph): void {
  for (const node of graph.nodes()) {
    if (node.op === 'Identity' && !node.origin && !(node.output.pinned && node.input.pinned))
      graph.replace(node.output, node.input);
  }
}

/** The runtime's inference loses the rank at a computed Reshape, and it then transposes around every later Conv. */
function declareRanks(graph: Graph): void {
  const reshaped = graph
    .nodes()
    .flatMap((node) =>
      node.type === 'Reshape' && !node.inputs[1]?.constant && !node.output.pinned ? node.output : [],
    );
  if (reshaped.length) inferShapes(graph);
  for (const value of reshaped) {
    const dims = value.dims?.map((size) => (typeof size === 'number' ? size : null));
    if (dims && value.type) value.declared = { type: value.type, dims };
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
  removeOwnIdentities(graph);
  graph.prune();
  declareRanks(graph);
  separateNames(graph);
}
