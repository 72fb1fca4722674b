/**
 * Puts an Identity before each int8 Sigmoid or LeakyRelu that follows an int8 Conv. OpenCV 5 would merge the activation's lookup
 * table into the Conv, and then read the result with the wrong scale. ONNX Runtime removes the Identity when it loads the model.
 */

import { allowsInt8KernelRewrites } from '../../../backends/targets/settings.js';
import { findDequantizeProducer } from '../../../ir/graph/qdq.js';
import { iterateNodes, type Rewrite } from '../../../passes/rewrite.js';
import { isBetweenQdqPairs } from './float/float-nodes.js';

/** Separates each such activation that is the Conv's only consumer. It must run after `cleanUpGraph`, which removes added Identities. */
export const separateLookups: Rewrite = {
  name: 'separate-lookups',
  isEnabled: allowsInt8KernelRewrites,
  apply(graph) {
    for (const activation of iterateNodes(graph, 'Sigmoid', 'LeakyRelu')) {
      const x = activation.input;
      const quantize = findDequantizeProducer(x)?.input.producer;
      const followsConv = quantize?.type === 'QuantizeLinear' && quantize.input.producer?.type === 'Conv';
      if (followsConv && x.soleConsumer && isBetweenQdqPairs(activation))
        activation.setInput(0, graph.op('Identity', [x], {}, `${x.name}_separated`));
    }
  },
};
