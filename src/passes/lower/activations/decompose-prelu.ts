/**
 * Rewrites PRelu(x, slope) as x + (slope - 1) · Min(x, 0), or as a LeakyRelu if all channels have the same slope.
 *
 * ONNX Runtime's PRelu takes about ten times as long as a Mul, and has no int8 kernel. The new form runs in int8 as a
 * Clip on the quantized values, a 1×1 depthwise Conv and an Add.
 */

import { allowsInt8KernelRewrites } from '../../../backends/targets/settings.js';
import { addPerChannelConstant, readPerChannelConstant } from '../../../ir/graph/affine.js';
import { CHANNEL_AXIS } from '../../axes.js';
import { inheritNameAndPrecision, isFeatureMap, iterateNodes, type Rewrite } from '../../rewrite.js';

/**
 * Replaces each PRelu whose slopes are a scalar or per-channel constant, and whose input is a *feature map*: a float32
 * tensor of [batch, channels, ...spatial] with a static channel count.
 */
export const decomposePrelu: Rewrite = {
  name: 'decompose-prelu',
  isEnabled: allowsInt8KernelRewrites,
  apply(graph) {
    for (const prelu of iterateNodes(graph, 'PRelu')) {
      const x = prelu.input;
      const slopes = readPerChannelConstant(prelu.inputs[1], x, CHANNEL_AXIS);
      if (!slopes || !isFeatureMap(x)) continue;
      if (slopes.every((slope) => slope === slopes[0])) {
        const leakyRelu = graph.addNode('LeakyRelu', [x], { alpha: { float: slopes[0] } });
        graph.replace(prelu.output, inheritNameAndPrecision(leakyRelu, prelu));
        continue;
      }
      // The last argument of `graph.op` names the new tensor: `_negatives` is Min(x, 0), and `_change` is what is added
      // to x.
      const negativePart = graph.op('Clip', [x, undefined, graph.scalar(0)], {}, `${prelu.id}_negatives`);
      const slopesMinusOne = slopes.map((slope) => slope - 1);
      const factors = addPerChannelConstant(graph, slopesMinusOne, x, CHANNEL_AXIS);
      const correction = graph.op('Mul', [negativePart, factors], {}, `${prelu.id}_change`);
      graph.replace(prelu.output, inheritNameAndPrecision(graph.addNode('Add', [x, correction]), prelu));
    }
  },
};
