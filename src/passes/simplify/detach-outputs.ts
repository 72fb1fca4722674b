import { countingMatches } from '../pass.js';
import type { Rewrite } from '../rewrite.js';

/**
 * Puts an Identity before each output. The tensor behind it can then be rescaled like any other, and restored on
 * its way out. `emit` takes the Identity away again.
 */
export const detachOutputs: Rewrite = {
  name: 'detach-outputs',
  apply(graph) {
    for (const output of countingMatches(graph, graph.outputs)) {
      if (output.type !== 'float32' || !output.producer) continue;
      const readers = [...output.consumers];
      graph.insertAfterProducer(output, (inner) => graph.op('Identity', [inner]), `${output.name}_inner`);
      for (const reader of readers) reader.replaceInput(output, output.producer.input);
    }
  },
};
