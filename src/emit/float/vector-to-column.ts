import type { Rewrite } from '../../rewrite/rewrite.js';
import { lowers } from '../../targets/settings.js';
import { floatNodes } from './float-nodes.js';

/** The runtime multiplies by a vector one row at a time, and by a matrix of one column all at once. */
export const vectorToColumn: Rewrite = {
  name: 'vector-to-column',
  suits: lowers,
  apply(graph) {
    for (const node of floatNodes(graph, 'MatMul')) {
      const vector = node.inputs[1];
      if (vector?.constant?.dims.length !== 1 || (node.input.dims?.length ?? 0) < 2) continue;
      const last = graph.ints([-1]);
      node.setInput(1, graph.op('Unsqueeze', [vector, last]));
      graph.interpose(node.output, (column) => graph.op('Squeeze', [column, last]), `${node.id}_column`);
    }
  },
};
