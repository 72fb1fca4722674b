/**
 * Rewrites Pad(x, fill) as Pad(x - fill, 0) + fill. On an NPU a Pad keeps its input's quantization parameters, whose range
 * always holds zero, but may not hold another fill.
 */

import { isNpuTarget } from '../../../backends/targets/settings.js';
import { mayBeAttentionMaskValue } from '../../../ir/graph/masking.js';
import { iterateNodes, type Rewrite } from '../../rewrite.js';

/** Rewrites each float Pad with a constant fill other than zero. */
export const decomposePadFill: Rewrite = {
  name: 'decompose-pad-fill',
  isEnabled: isNpuTarget,
  apply(graph) {
    for (const pad of iterateNodes(graph, 'Pad')) {
      const fill = pad.inputs[2]?.scalar;
      if (!fill || pad.text('mode', 'constant') !== 'constant' || pad.input.type !== 'float32') continue;
      // A huge fill, as before a MaxPool, only has to lose every comparison. The end of the range does that as well.
      if (mayBeAttentionMaskValue(-Math.abs(fill))) continue;
      pad.setInput(0, graph.op('Sub', [pad.input, graph.scalar(fill)]));
      pad.setInput(2, graph.scalar(0));
      graph.insertAfterProducer(pad.output, (padded) => graph.op('Add', [padded, graph.scalar(fill)]), pad.id);
    }
  },
};
