import type { Graph } from './graph.js';
import type { Node, Value } from './node.js';

/** Before this opset, a Gelu node stands for its formula, and is spelled out whenever the graph leaves our hands. */
const FIRST_OPSET = 20;

export const GELU_CUBIC_COEFFICIENT = 0.044715;
export const GELU_TANH_SCALE = Math.sqrt(2 / Math.PI);

export function findGelusUnsupportedByOpset(graph: Graph): Node[] {
  return graph.opset < FIRST_OPSET ? graph.nodes().filter((node) => node.isStandardDomain && node.type === 'Gelu') : [];
}

/** In the orders that the runtime knows, and fuses into one kernel. */
function formulaOf(graph: Graph, { input: x }: Node, approximate: boolean): Value {
  const withNumber = (type: string, value: Value, number: number): Value =>
    graph.op(type, [value, graph.scalar(number)]);
  if (!approximate) {
    const gate = withNumber('Add', graph.op('Erf', [withNumber('Div', x, Math.SQRT2)]), 1);
    return withNumber('Mul', graph.op('Mul', [x, gate]), 0.5);
  }
  const cubic = graph.op('Add', [x, withNumber('Mul', withNumber('Pow', x, 3), GELU_CUBIC_COEFFICIENT)]);
  const gate = withNumber('Add', graph.op('Tanh', [withNumber('Mul', cubic, GELU_TANH_SCALE)]), 1);
  return graph.op('Mul', [withNumber('Mul', x, 0.5), gate]);
}

export function decomposeUnsupportedGelus(graph: Graph): void {
  for (const node of findGelusUnsupportedByOpset(graph))
    graph.replace(node.output, formulaOf(graph, node, node.text('approximate', 'none') === 'tanh'));
}
