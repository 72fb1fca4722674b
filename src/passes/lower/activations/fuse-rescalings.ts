import { usesLowerings } from '../../../backends/targets/settings.js';
import { addAffineAsConv, composeAffinesAfter } from '../../../ir/graph/affine.js';
import { staticChannelCount } from '../../../ir/graph/dims.js';
import { absorbAffines, asConv, isPadded, type Layer } from '../../../ir/graph/layer.js';
import type { Node } from '../../../ir/graph/node.js';
import { isReluLike } from '../../../ir/operators.js';
import { matchGatedActivation } from '../../patterns/gated-activations.js';
import { findInt8ConvRegion } from '../../patterns/int8-conv-region.js';
import { liveNodes, type Rewrite } from '../../rewrite.js';

/** A float depthwise Conv has its fast kernel for these. */
const CHANNEL_MULTIPLE = 4;

function activatesConv(node: Node): boolean {
  const x = isReluLike(node) || node.op === 'HardSwish' ? node.input : matchGatedActivation(node)?.x;
  return asConv(x?.producer) !== undefined;
}

/**
 * A scale and a shift after a Conv's activation go into the next Convs' weights, or become one helper. In float too,
 * since a Mul and an Add would take the map out of the Convs' layout and back.
 */
export const fuseRescalings: Rewrite = {
  name: 'fuse-rescalings',
  isEnabled: usesLowerings,
  apply(graph, { target }) {
    const inside = findInt8ConvRegion(graph, target);
    for (const activation of liveNodes(graph, 'Relu', 'Clip', 'HardSwish', 'Mul')) {
      if (!activatesConv(activation)) continue;
      const x = activation.output;
      const { affine, end } = composeAffinesAfter(x, 1);
      if (end === x || !end.producer || !inside.has(end.producer)) continue;
      const readers = [...end.consumers].map(asConv);
      if (!end.pinned && readers.every((conv): conv is Layer => conv !== undefined && !isPadded(conv))) {
        for (const conv of readers) absorbAffines(graph, conv, { before: affine });
        graph.replace(end, x);
      } else if ((staticChannelCount(x) ?? 1) % CHANNEL_MULTIPLE === 0) {
        graph.replace(end, addAffineAsConv(graph, x, affine, `${end.name}_affine`));
      }
    }
  },
};
