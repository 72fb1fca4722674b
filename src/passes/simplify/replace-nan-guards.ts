import { LOWEST_FLOAT32, matchSoftmaxNaNGuard } from '../../ir/graph/masking.js';
import { liveNodes, type Rewrite } from '../rewrite.js';

/**
 * Replaces the IsNaN after an attention's Softmax by a test for rows whose scores are all -inf, which are the rows
 * that it makes NaN. WebGPU has no IsNaN, and would copy the attention weights to the CPU and back.
 */
export const replaceNanGuards: Rewrite = {
  name: 'replace-nan-guards',
  isEnabled: ({ target }) => target.arithmetic === 'float16' || target.qdqCoverage === 'none',
  apply(graph) {
    for (const guard of liveNodes(graph, 'Where')) {
      const scores = matchSoftmaxNaNGuard(guard)?.producer?.input;
      if (scores?.type !== 'float32') continue;
      const rowMax = graph.reduce('ReduceMax', scores, [-1], 1).output;
      guard.setInput(0, graph.op('Less', [rowMax, graph.scalar(LOWEST_FLOAT32)]));
    }
  },
};
