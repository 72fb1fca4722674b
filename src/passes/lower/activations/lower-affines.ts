/**
 * Rewrites a chain of per-channel affine operations (BatchNormalization, or arithmetic with a constant) that could not
 * be folded into any layer as one 1×1 depthwise Conv. A Conv has an int8 kernel, which also fuses the Relu after it, so
 * the tensor need not go through float.
 */

import { allowsInt8KernelRewrites } from '../../../backends/targets/settings.js';
import {
  addAffineAsConv,
  asAffine,
  composeAffines,
  composeAffinesAfter,
  soleNonConstantInput,
} from '../../../ir/graph/affine.js';
import { CHANNEL_AXIS } from '../../axes.js';
import { findInt8ConvRegion } from '../../patterns/int8-conv-region.js';
import { isFeatureMap, iterateNodes, type Rewrite } from '../../rewrite.js';

/**
 * Replaces each affine chain on a feature map with a depthwise Conv, within the part of the network that is predicted
 * to run in int8.
 */
export const lowerAffines: Rewrite = {
  name: 'lower-affines',
  isEnabled: allowsInt8KernelRewrites,
  apply(graph, { target }) {
    const int8Region = findInt8ConvRegion(graph, target);
    for (const node of iterateNodes(graph)) {
      const firstAffine = asAffine(node, CHANNEL_AXIS);
      const input = soleNonConstantInput(node);
      if (!firstAffine || !input || !int8Region.has(node) || !isFeatureMap(input)) continue;
      const { affine: restOfChainAffine, end: chainOutput } = composeAffinesAfter(node.output, CHANNEL_AXIS);
      const affine = composeAffines(firstAffine, restOfChainAffine);
      graph.replace(chainOutput, addAffineAsConv(graph, input, affine, `${node.displayName}_affine`));
    }
  },
};
