import { addDepthwise, affinesAfter } from '../../graph/affine.js';
import { channelsOf } from '../../graph/dims.js';
import { absorbAffines, asConv, isPadded, type Layer } from '../../graph/layer.js';
import type { Node } from '../../graph/node.js';
import { asGate } from '../../plan/gates.js';
import { amidConvs } from '../../rewrite/amid-convs.js';
import { liveNodes, type Rewrite } from '../../rewrite/rewrite.js';
import { isRectifier } from '../../targets/operators.js';
import { lowers } from '../../targets/settings.js';

/** A float depthwise Conv has its fast kernel for these. */
const CHANNEL_MULTIPLE = 4;

function activatesConv(node: Node): boolean {
  const x = isRectifier(node) || node.op === 'HardSwish' ? node.input : asGate(node)?.x;
  return asConv(x?.producer) !== undefined;
}

/**
 * A scale and a shift after a Conv's activation go into the next Convs' weights, or become one helper. In float too,
 * since a Mul and an Add would take the map out of the Convs' layout and back.
 */
export const gatherRescalings: Rewrite = {
  name: 'gather-rescalings',
  suits: lowers,
  apply(graph, { target }) {
    const inside = amidConvs(graph, target);
    for (const activation of liveNodes(graph, 'Relu', 'Clip', 'HardSwish', 'Mul')) {
      if (!activatesConv(activation)) continue;
      const x = activation.output;
      const { affine, end } = affinesAfter(x, 1);
      if (end === x || !end.producer || !inside.has(end.producer)) continue;
      const readers = [...end.consumers].map(asConv);
      if (!end.pinned && readers.every((conv): conv is Layer => conv !== undefined && !isPadded(conv))) {
        for (const conv of readers) absorbAffines(graph, conv, { before: affine });
        graph.replace(end, x);
      } else if ((channelsOf(x) ?? 1) % CHANNEL_MULTIPLE === 0) {
        graph.replace(end, addDepthwise(graph, x, affine, `${end.name}_affine`));
      }
    }
  },
};
