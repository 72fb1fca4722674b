/**
 * Removes the IsNaN from the guard that PyTorch exports after an attention's Softmax: Where(IsNaN(p), 0, p). The
 * Softmax gives NaN for a row whose scores are all -inf, so the guard can test the row's largest score instead. WebGPU
 * has no IsNaN kernel, and would copy the attention probabilities to the CPU and back.
 */

import { LOWEST_FLOAT32, matchSoftmaxNaNGuard } from '../../ir/graph/masking.js';
import { iterateNodes, type Rewrite } from '../rewrite.js';

/** Replaces each guard's condition with ReduceMax(scores) < the lowest finite float32. */
export const replaceNanGuards: Rewrite = {
  name: 'replace-nan-guards',
  // These are the GPU-style targets, which compute in fp16 or get no Q/DQ pairs.
  isEnabled: ({ target }) => target.floatType === 'float16' || target.qdqCoverage === 'none',
  apply(graph) {
    for (const guard of iterateNodes(graph, 'Where')) {
      const probabilities = matchSoftmaxNaNGuard(guard);
      const scores = probabilities?.producer?.input;
      if (scores?.type !== 'float32') continue;
      const rowMax = graph.reduce('ReduceMax', scores, [-1], 1).output;
      guard.setInput(0, graph.op('Less', [rowMax, graph.scalar(LOWEST_FLOAT32)]));
    }
  },
};
