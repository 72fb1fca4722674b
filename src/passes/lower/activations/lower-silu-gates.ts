import { usesLowerings } from '../../../backends/targets/settings.js';
import { addAffineAsConv, uniformAffine } from '../../../ir/graph/affine.js';
import { staticChannelCount } from '../../../ir/graph/dims.js';
import { asConv, isDepthwise } from '../../../ir/graph/layer.js';
import type { Node } from '../../../ir/graph/node.js';
import { isWorthScaling } from '../../../ir/graph/precision.js';
import { findInt8ConvRegion } from '../../patterns/int8-conv-region.js';
import { isFeatureMap, liveNodes, type Rewrite } from '../../rewrite.js';

function isDepthwiseLayer(node: Node | undefined): boolean {
  const conv = asConv(node);
  return conv !== undefined && isDepthwise(conv) && !conv.node.isElementwiseConv;
}

/**
 * Puts a 1×1 depthwise Conv before the Sigmoid of a SiLU, so that each channel of x can have its own scale.
 * It costs a pass over the map, so only where the survey says that it pays, or else beside a depthwise layer.
 */
export const lowerSiluGates: Rewrite = {
  name: 'lower-silu-gates',
  isEnabled: usesLowerings,
  apply(graph, { target }) {
    const inside = findInt8ConvRegion(graph, target);
    for (const sigmoid of liveNodes(graph, 'Sigmoid')) {
      const x = sigmoid.input;
      const mul = sigmoid.output.soleConsumer;
      if (mul?.op !== 'Mul' || !inside.has(mul) || !mul.inputs.includes(x) || !isFeatureMap(x)) continue;
      if (!isWorthScaling(x, [x.producer, ...mul.output.consumers].some(isDepthwiseLayer))) continue;
      sigmoid.setInput(
        0,
        addAffineAsConv(graph, x, uniformAffine(staticChannelCount(x) ?? 0), `${sigmoid.label}_gate`),
      );
    }
  },
};
