import type { Graph } from '../../graph/graph.js';
import type { Node, Value } from '../../graph/node.js';
import { REARRANGERS, WEIGHTED } from '../../targets/operators.js';

/** They have no result below zero, and are steepest just above it. */
function needsPositive(node: Node): boolean {
  return (
    ['Log', 'Sqrt', 'Reciprocal'].includes(node.type) ||
    (node.type === 'Pow' && !Number.isInteger(node.inputs[1]?.scalar))
  );
}

/** A small error near zero stays one after these. */
function passesErrorsOn(node: Node): boolean {
  const withConstant =
    ['Add', 'Mul', 'Div', 'Max', 'Clip'].includes(node.type) && node.operands.some(({ constant }) => constant);
  return withConstant || REARRANGERS.has(node.type);
}

/** The layers whose results near zero must stay exact, as a mel filter bank's must before its logarithm. */
export function exactLayers(graph: Graph): Set<Node> {
  const delicate = new Set<Value>();
  const layers = new Set<Node>();
  for (const node of graph.nodes().reverse()) {
    const isDelicate = node.results.some((value) => delicate.has(value));
    if (needsPositive(node)) delicate.add(node.input);
    else if (isDelicate && WEIGHTED.has(node.type)) layers.add(node);
    else if (isDelicate && passesErrorsOn(node)) for (const value of node.operands) delicate.add(value);
  }
  return layers;
}
