import { usesLowerings } from '../../../backends/targets/settings.js';
import {
  addAffineAsConv,
  asAffine,
  composeAffines,
  composeAffinesAfter,
  soleVariableInput,
} from '../../../ir/graph/affine.js';
import { findInt8ConvRegion } from '../../patterns/int8-conv-region.js';
import { isFeatureMap, liveNodes, type Rewrite } from '../../rewrite.js';

/** Affine steps that no Conv absorbed become one 1×1 depthwise Conv, which fuses and takes in the Relu after it. */
export const lowerAffines: Rewrite = {
  name: 'lower-affines',
  isEnabled: usesLowerings,
  apply(graph, { target }) {
    const inside = findInt8ConvRegion(graph, target);
    for (const node of liveNodes(graph)) {
      const first = asAffine(node, 1);
      const x = soleVariableInput(node);
      if (!first || !x || !inside.has(node) || !isFeatureMap(x)) continue;
      const { affine, end } = composeAffinesAfter(node.output, 1);
      graph.replace(end, addAffineAsConv(graph, x, composeAffines(first, affine), `${node.label}_affine`));
    }
  },
};
