import { asAffine, composeAffinesAfter, soleVariableInput } from '../../ir/graph/affine.js';
import { absorbAffines, asConv, asLayer, isPadded } from '../../ir/graph/layer.js';
import { countingMatches } from '../pass.js';
import { findInt8ConvRegion } from '../patterns/int8-conv-region.js';
import { liveNodes, type Rewrite } from '../rewrite.js';

/** A layer absorbs the BatchNormalization and the constant arithmetic after it. */
export const foldAffinesBack: Rewrite = {
  name: 'fold-affines-back',
  apply(graph) {
    for (const node of liveNodes(graph, 'Conv', 'Gemm')) {
      const layer = asLayer(node);
      const { affine, end } = composeAffinesAfter(node.output, 1);
      if (!layer || end === node.output) continue;
      absorbAffines(graph, layer, { after: affine });
      graph.replace(end, node.output);
    }
  },
};

/**
 * A Conv absorbs the affine steps before it, unless its padding would then miss a shift. Steps on a float tensor,
 * such as an input's normalization, stay: what they produce is the better tensor to quantize.
 */
export const foldAffinesForward: Rewrite = {
  name: 'fold-affines-forward',
  apply(graph, { target }) {
    const inside = findInt8ConvRegion(graph, target);
    for (const node of countingMatches(graph, graph.nodes().reverse())) {
      const affine = asAffine(node, 1);
      const x = soleVariableInput(node);
      if (!affine || !x || !inside.has(node)) continue;
      const shifts = affine.shift.some((shift) => shift !== 0);
      for (const consumer of [...node.output.consumers]) {
        const conv = asConv(consumer);
        if (!conv || (shifts && isPadded(conv))) continue;
        absorbAffines(graph, conv, { before: affine });
        consumer.setInput(0, x);
      }
      graph.removeIfUnused(node);
    }
  },
};
