/**
 * Rewrites a BatchNormalization that no layer has absorbed as a 1×1 depthwise Conv, or as a Mul and an Add. ONNX Runtime's
 * QNN provider overflows when it requantizes the bias of a lone BatchNormalization.
 */

import { isNpuTarget } from '../../../backends/targets/settings.js';
import { addAffine, addAffineAsConv, asAffine } from '../../../ir/graph/affine.js';
import { CHANNEL_AXIS } from '../../axes.js';
import { isFeatureMap, iterateNodes, type Rewrite } from '../../rewrite.js';

/** Replaces each BatchNormalization whose parameters are constant. */
export const decomposeBatchNorm: Rewrite = {
  name: 'decompose-batch-norm',
  isEnabled: isNpuTarget,
  apply(graph) {
    for (const norm of iterateNodes(graph, 'BatchNormalization')) {
      const affine = asAffine(norm, CHANNEL_AXIS);
      if (!affine) continue;
      const x = norm.input;
      // A Conv has a scale for each channel and rounds only once, but the NPU has none for matrices.
      const normalized = isFeatureMap(x)
        ? addAffineAsConv(graph, x, affine, norm.id)
        : addAffine(graph, x, affine, CHANNEL_AXIS);
      graph.replace(norm.output, normalized);
    }
  },
};
