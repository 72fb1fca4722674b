/**
 * Folds per-channel affine operations, x · scale + shift, into the weights and bias of a neighbouring layer. They are
 * BatchNormalization, and Add, Sub, Mul or Div with a constant. Each fold saves a pass over the tensor, and the
 * quantization of one intermediate result.
 */

import { asAffine, composeAffinesAfter, soleNonConstantInput } from '../../ir/graph/affine.js';
import { absorbAffines, asConv, asLayer, isPadded } from '../../ir/graph/layer.js';
import { CHANNEL_AXIS } from '../axes.js';
import { iterateAndLogEditCount } from '../pass.js';
import { findInt8ConvRegion } from '../patterns/int8-conv-region.js';
import { iterateNodes, type Rewrite } from '../rewrite.js';

/** Folds the chain of affine operations after a Conv or a Gemm into that layer. This includes BatchNorm folding. */
export const foldAffinesBack: Rewrite = {
  name: 'fold-affines-back',
  apply(graph) {
    for (const node of iterateNodes(graph, 'Conv', 'Gemm')) {
      const layer = asLayer(node);
      const { affine, end: chainOutput } = composeAffinesAfter(node.output, CHANNEL_AXIS);
      if (!layer || chainOutput === node.output) continue;
      absorbAffines(graph, layer, { after: affine });
      graph.replace(chainOutput, node.output);
    }
  },
};

/**
 * Folds an affine operation into the Convs after it. An operation with a non-zero `shift` cannot fold into a padded
 * Conv, because the padded zeros do not get that offset. Operations outside the part of the network that is predicted
 * to run in int8, such as an input's normalization, are not folded, because their output quantizes better than their
 * input.
 */
export const foldAffinesForward: Rewrite = {
  name: 'fold-affines-forward',
  apply(graph, { target }) {
    const int8Region = findInt8ConvRegion(graph, target);
    // In reverse order, a chain folds into its Conv one operation at a time.
    for (const node of iterateAndLogEditCount(graph, graph.nodes().reverse())) {
      const affine = asAffine(node, CHANNEL_AXIS);
      const input = soleNonConstantInput(node);
      if (!affine || !input || !int8Region.has(node)) continue;
      const hasShift = affine.shift.some((shift) => shift !== 0);
      for (const consumer of [...node.output.consumers]) {
        const conv = asConv(consumer);
        if (!conv || (hasShift && isPadded(conv))) continue;
        absorbAffines(graph, conv, { before: affine });
        consumer.setInput(0, input);
      }
      graph.removeIfUnused(node);
    }
  },
};
