/**
 * GELU in opsets that have no Gelu operator.
 *
 * A graph may hold a Gelu node in any opset, so that passes see one node and not its formula. Such nodes are decomposed
 * into elementary operators before the graph is run or written.
 */

import type { Graph } from './graph.js';
import type { Node, Value } from './node.js';

/** The opset in which ONNX introduced Gelu. */
const FIRST_OPSET_WITH_GELU = 20;

/** The coefficient of x³ in the approximation 0.5·x·(1 + tanh(√(2/π)·(x + 0.044715·x³))). */
export const GELU_CUBIC_COEFFICIENT = 0.044715;
/** The factor inside the tanh of that approximation. */
export const GELU_TANH_SCALE = Math.sqrt(2 / Math.PI);

/** Returns the Gelu nodes of a graph whose opset predates the operator. */
export function findGelusUnsupportedByOpset(graph: Graph): Node[] {
  return graph.opset < FIRST_OPSET_WITH_GELU
    ? graph.nodes().filter((node) => node.isStandardDomain && node.type === 'Gelu')
    : [];
}

/** Adds the nodes that compute GELU, in the exact order that ONNX Runtime recognizes and fuses into one kernel. */
function addGeluFormula(graph: Graph, { input: x }: Node, usesTanh: boolean): Value {
  const addScalarOp = (type: string, value: Value, number: number): Value =>
    graph.op(type, [value, graph.scalar(number)]);
  if (!usesTanh) {
    const gate = addScalarOp('Add', graph.op('Erf', [addScalarOp('Div', x, Math.SQRT2)]), 1);
    return addScalarOp('Mul', graph.op('Mul', [x, gate]), 0.5);
  }
  const cubic = graph.op('Add', [x, addScalarOp('Mul', addScalarOp('Pow', x, 3), GELU_CUBIC_COEFFICIENT)]);
  const gate = addScalarOp('Add', graph.op('Tanh', [addScalarOp('Mul', cubic, GELU_TANH_SCALE)]), 1);
  return graph.op('Mul', [addScalarOp('Mul', x, 0.5), gate]);
}

/** Replaces each Gelu node that the graph's opset lacks with its formula. */
export function decomposeUnsupportedGelus(graph: Graph): void {
  for (const node of findGelusUnsupportedByOpset(graph))
    graph.replace(node.output, addGeluFormula(graph, node, node.text('approximate', 'none') === 'tanh'));
}
