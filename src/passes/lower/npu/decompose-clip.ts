/**
 * Rewrites a Clip as a Max and a Min. ONNX Runtime's QNN provider drops a Clip before a QuantizeLinear, and leaves the
 * clipping to that node's range. Only a Clip from zero, such as ReLU6, is given a range that does so.
 */

import { isNpuTarget } from '../../../backends/targets/settings.js';
import { isReluLike } from '../../../ir/operators.js';
import { iterateNodes, type Rewrite } from '../../rewrite.js';

/** A bound of at least this magnitude stands for no bound. Exporters write the largest float32. */
const MIN_UNBOUNDED_MAGNITUDE = 1e30;

/** Replaces each float Clip whose lower bound is not zero. */
export const decomposeClip: Rewrite = {
  name: 'decompose-clip',
  isEnabled: isNpuTarget,
  apply(graph) {
    for (const clip of iterateNodes(graph, 'Clip')) {
      if (isReluLike(clip) || clip.input.type !== 'float32') continue;
      const [min, max] = [1, 2]
        .map((index) => clip.inputs[index])
        .map((bound) => (Math.abs(bound?.scalar ?? 0) < MIN_UNBOUNDED_MAGNITUDE ? bound : undefined));
      const raised = min ? graph.op('Max', [clip.input, min]) : graph.op('Identity', [clip.input]);
      graph.replace(clip.output, max ? graph.op('Min', [raised, max]) : raised);
    }
  },
};
