/**
 * Removes a per-channel scale and shift that follows a Conv's activation: Conv, activation, Mul, Add.
 *
 * The scale and shift fold into the next layers' weights if only unpadded Convs read the result. Otherwise they become
 * one 1×1 depthwise Conv, if the channel count suits the fast depthwise kernel. This helps in float too, where a Mul
 * and an Add would force the feature map out of ONNX Runtime's blocked layout (NCHWc) and back.
 */

import { allowsInt8KernelRewrites } from '../../../backends/targets/settings.js';
import { addAffineAsConv, composeAffinesAfter } from '../../../ir/graph/affine.js';
import { staticChannelCount } from '../../../ir/graph/dims.js';
import { absorbAffines, asConv, isPadded, type Layer } from '../../../ir/graph/layer.js';
import type { Node } from '../../../ir/graph/node.js';
import { isReluLike } from '../../../ir/operators.js';
import { CHANNEL_AXIS } from '../../axes.js';
import { matchGatedActivation } from '../../patterns/gated-activations.js';
import { findInt8ConvRegion } from '../../patterns/int8-conv-region.js';
import { iterateNodes, type Rewrite } from '../../rewrite.js';

/** The runtime's fast float depthwise kernel needs a channel count that is a multiple of this. */
const FLOAT_DEPTHWISE_CHANNEL_MULTIPLE = 4;

/** Returns whether a node ends a Relu, a Clip(0, M) or an x · gate(x) such as SiLU, whose input is a Conv's output. */
function isActivationOfConv(node: Node): boolean {
  const input =
    isReluLike(node) || node.typeUnlessExcluded === 'HardSwish' ? node.input : matchGatedActivation(node)?.input;
  return asConv(input?.producer) !== undefined;
}

/**
 * Folds or fuses the scale and shift after each Conv's activation, within the part of the network that is predicted to
 * run in int8.
 */
export const fuseRescalings: Rewrite = {
  name: 'fuse-rescalings',
  isEnabled: allowsInt8KernelRewrites,
  apply(graph, { target }) {
    const int8Region = findInt8ConvRegion(graph, target);
    for (const activation of iterateNodes(graph, 'Relu', 'Clip', 'HardSwish', 'Mul')) {
      if (!isActivationOfConv(activation)) continue;
      const activated = activation.output;
      const { affine, end: rescaled } = composeAffinesAfter(activated, CHANNEL_AXIS);
      if (rescaled === activated || !rescaled.producer || !int8Region.has(rescaled.producer)) continue;
      const consumers = [...rescaled.consumers].map(asConv);
      if (
        !rescaled.isVisibleOutsideGraph &&
        consumers.every((conv): conv is Layer => conv !== undefined && !isPadded(conv))
      ) {
        for (const conv of consumers) absorbAffines(graph, conv, { before: affine });
        graph.replace(rescaled, activated);
      } else if ((staticChannelCount(activated) ?? 1) % FLOAT_DEPTHWISE_CHANNEL_MULTIPLE === 0) {
        graph.replace(rescaled, addAffineAsConv(graph, activated, affine, `${rescaled.name}_affine`));
      }
    }
  },
};
