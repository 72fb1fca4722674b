/**
 * Puts an Identity before each float32 graph output that a node computes.
 *
 * A graph output must keep its values. The tensor before the Identity may change, so cross-layer equalization may
 * rescale its channels like any other tensor's, and undo the scaling just before the output. The Identity is removed
 * before the model is written.
 */

import { iterateAndLogEditCount } from '../pass.js';
import type { Rewrite } from '../rewrite.js';

/** Separates each float32 output from the tensor that the graph's other nodes read. */
export const detachOutputs: Rewrite = {
  name: 'detach-outputs',
  apply(graph) {
    // The count of edited outputs is only for the log.
    for (const output of iterateAndLogEditCount(graph, graph.outputs)) {
      if (output.type !== 'float32' || !output.producer) continue;
      const consumers = [...output.consumers];
      graph.insertAfterProducer(output, (inner) => graph.op('Identity', [inner]), `${output.name}_inner`);
      // The output's producer is now the Identity, and the other consumers bypass it.
      for (const consumer of consumers) consumer.replaceInput(output, output.producer.input);
    }
  },
};
