import type { Graph } from '../../graph/graph.js';
import type { Node } from '../../graph/node.js';

/** The runtime multiplies by a vector one row at a time, and by a matrix of one column all at once. */
export function vectorToColumn(graph: Graph, node: Node): void {
  const vector = node.op === 'MatMul' ? node.inputs[1] : undefined;
  if (vector?.constant?.dims.length !== 1 || (node.input.dims?.length ?? 0) < 2) return;
  const last = graph.ints([-1]);
  node.setInput(1, graph.op('Unsqueeze', [vector, last]));
  graph.interpose(node.output, (column) => graph.op('Squeeze', [column, last]), `${node.id}_column`);
}
