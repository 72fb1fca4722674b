import { asConv } from '../../ir/graph/layer.js';
import { padsWithZero } from '../../ir/operators.js';
import { liveNodes, type Rewrite } from '../rewrite.js';

/** A Pad of zeros around the map becomes the padding of the Conv after it. */
export const foldPads: Rewrite = {
  name: 'fold-pads',
  apply(graph) {
    for (const conv of liveNodes(graph, 'Conv')) {
      const pad = conv.input.producer;
      if (pad?.op !== 'Pad' || !asConv(conv) || !padsWithZero(pad) || pad.inputs[3]) continue;
      const pads = pad.inputs[1]?.constant?.numbers();
      if (!pads || conv.text('auto_pad', '').startsWith('SAME') || pads.some((size) => size < 0)) continue;
      const rank = pads.length / 2;
      if ([0, 1, rank, rank + 1].some((axis) => pads[axis])) continue;
      const own = conv.ints('pads');
      conv.unset('auto_pad');
      conv.set({ pads: [...pads.slice(2, rank), ...pads.slice(rank + 2)].map((size, i) => size + (own?.[i] ?? 0)) });
      conv.setInput(0, pad.input);
      graph.removeIfUnused(pad);
    }
  },
};
