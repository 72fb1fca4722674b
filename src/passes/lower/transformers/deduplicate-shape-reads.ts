/**
 * Merges the Gather(Shape(x), axis) nodes that shape inference proves to give the same size.
 *
 * Each layer of an exported transformer reads the batch size and the sequence length from its input. Once all layers
 * share one reading, the runtime's common-subexpression elimination merges the shape arithmetic that follows.
 */

import type { Dim, Value } from '../../../ir/graph/node.js';
import { iterateNodes, type Rewrite } from '../../rewrite.js';

/** Replaces each reading of a size with the first reading of the same size. */
export const deduplicateShapeReads: Rewrite = {
  name: 'deduplicate-shape-reads',
  apply(graph) {
    const firstReadBySize = new Map<Dim, Value>();
    for (const gather of iterateNodes(graph, 'Gather')) {
      const shape = gather.input.producer;
      const index = gather.inputs[1];
      // A Shape with `start` or `end` gives only some of the axes.
      const readsOneAxis =
        shape?.typeUnlessExcluded === 'Shape' && !shape.attributes.size && index?.constant?.dims.length === 0;
      const size = readsOneAxis ? shape.input.dims?.at(index.scalar ?? 0) : undefined;
      if (size === undefined || gather.output.isVisibleOutsideGraph) continue;
      const firstRead = firstReadBySize.get(size);
      if (firstRead) graph.replace(gather.output, firstRead);
      else firstReadBySize.set(size, gather.output);
    }
  },
};
