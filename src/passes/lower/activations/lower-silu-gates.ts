/**
 * Rewrites a SiLU, x · Sigmoid(x), as x · Sigmoid(Conv(x)) with a 1×1 depthwise Conv that starts as the identity.
 *
 * Cross-layer equalization can then scale each channel of x, and undo that in the new Conv so that the Sigmoid still
 * sees the original values. The Conv costs a pass over the feature map, so the Conv is added only where the sensitivity
 * analysis, which estimates each tensor's effect on the output error, has marked x for scaling. Where that analysis has
 * made no decision, the Conv is added next to depthwise layers, whose channels tend to differ most in range.
 */

import { allowsInt8KernelRewrites } from '../../../backends/targets/settings.js';
import { addAffineAsConv, constantChannelAffine } from '../../../ir/graph/affine.js';
import { staticChannelCount } from '../../../ir/graph/dims.js';
import { asConv, isDepthwise } from '../../../ir/graph/layer.js';
import type { Node } from '../../../ir/graph/node.js';
import { isWorthScaling } from '../../../ir/graph/precision.js';
import { findInt8ConvRegion } from '../../patterns/int8-conv-region.js';
import { isFeatureMap, iterateNodes, type Rewrite } from '../../rewrite.js';

/** Returns whether a node is a depthwise Conv of the original model, as opposed to one that a rewrite added. */
function isOriginalDepthwiseConv(node: Node | undefined): boolean {
  const conv = asConv(node);
  // Rewrites add depthwise Convs in place of elementwise operators, and mark them so.
  return conv !== undefined && isDepthwise(conv) && !conv.node.isElementwiseOpAsConv;
}

/** Adds the Conv to each int8 SiLU whose input is worth equalizing. */
export const lowerSiluGates: Rewrite = {
  name: 'lower-silu-gates',
  isEnabled: allowsInt8KernelRewrites,
  apply(graph, { target }) {
    const int8Region = findInt8ConvRegion(graph, target);
    for (const sigmoid of iterateNodes(graph, 'Sigmoid')) {
      const x = sigmoid.input;
      const mul = sigmoid.output.soleConsumer;
      if (mul?.typeUnlessExcluded !== 'Mul' || !int8Region.has(mul) || !mul.inputs.includes(x) || !isFeatureMap(x))
        continue;
      const isNextToDepthwise = [x.producer, ...mul.output.consumers].some(isOriginalDepthwiseConv);
      // The second argument is the result for a tensor that the sensitivity analysis has not decided on.
      if (!isWorthScaling(x, isNextToDepthwise)) continue;
      const identity = constantChannelAffine(staticChannelCount(x) ?? 0);
      sigmoid.setInput(0, addAffineAsConv(graph, x, identity, `${sigmoid.displayName}_gate`));
    }
  },
};
