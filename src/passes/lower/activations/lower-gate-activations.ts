/**
 * Decomposes HardSigmoid into Clip(alpha · x + beta, 0, 1), and HardSwish into x times that, since neither has an int8
 * kernel. The clipped factor is the *gate*.
 *
 * Later rewrites fold the Mul and the Add into a Conv, or turn the two into a depthwise Conv. The Clip then costs
 * nothing, because the quantization of that Conv's output saturates at the same bounds.
 */

import { allowsInt8KernelRewrites } from '../../../backends/targets/settings.js';
import { findInt8ConvRegion } from '../../patterns/int8-conv-region.js';
import { inheritNameAndPrecision, isFeatureMap, iterateNodes, type Rewrite } from '../../rewrite.js';

/** The constants of the HardSigmoid inside HardSwish, from the ONNX specification. */
const HARD_SWISH_ALPHA = 1 / 6;
const HARD_SWISH_BETA = 0.5;

/**
 * Decomposes each HardSigmoid and HardSwish of a feature map (a tensor that a Conv can read), within the part of the
 * network that is predicted to run in int8.
 */
export const lowerGateActivations: Rewrite = {
  name: 'lower-gate-activations',
  isEnabled: allowsInt8KernelRewrites,
  apply(graph, { target }) {
    const int8Region = findInt8ConvRegion(graph, target);
    for (const node of iterateNodes(graph, 'HardSigmoid', 'HardSwish')) {
      if (!int8Region.has(node) || !isFeatureMap(node.input)) continue;
      const isHardSwish = node.typeUnlessExcluded === 'HardSwish';
      const alpha = isHardSwish ? HARD_SWISH_ALPHA : node.number('alpha', 0.2);
      const beta = isHardSwish ? HARD_SWISH_BETA : node.number('beta', 0.5);
      const scaled = graph.op('Mul', [node.input, graph.scalar(alpha)]);
      // The last argument names the new tensor: `_line` is alpha · x + beta, and `_gate` is that clipped to [0, 1].
      const shifted = graph.op('Add', [scaled, graph.scalar(beta)], {}, `${node.id}_line`);
      const clip = graph.addNode('Clip', [shifted, graph.scalar(0), graph.scalar(1)], {}, `${node.id}_gate`);
      const lastNode = isHardSwish ? graph.addNode('Mul', [node.input, clip.output]) : clip;
      graph.replace(node.output, inheritNameAndPrecision(lastNode, node));
    }
  },
};
