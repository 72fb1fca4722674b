import type { Dim, Value } from '../../../ir/graph/node.js';
import { liveNodes, type Rewrite } from '../../rewrite.js';

/** Each layer reads its batch and its length off its own input. The first reading serves all, and the runtime then merges what follows. */
export const deduplicateShapeReads: Rewrite = {
  name: 'deduplicate-shape-reads',
  apply(graph) {
    const firsts = new Map<Dim, Value>();
    for (const node of liveNodes(graph, 'Gather')) {
      const [shape, index] = [node.input.producer, node.inputs[1]];
      const isOneSize = shape?.op === 'Shape' && !shape.attributes.size && index?.constant?.dims.length === 0;
      const size = isOneSize ? shape.input.dims?.at(index.scalar ?? 0) : undefined;
      if (size === undefined || node.output.pinned) continue;
      const first = firsts.get(size);
      if (first) graph.replace(node.output, first);
      else firsts.set(size, node.output);
    }
  },
};
