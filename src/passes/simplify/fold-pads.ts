/**
 * Folds a Pad that adds zeros on the spatial axes into the `pads` attribute of the Conv after it, which saves a copy.
 */

import { asConv } from '../../ir/graph/layer.js';
import { padsWithZero } from '../../ir/operators.js';
import { iterateNodes, type Rewrite } from '../rewrite.js';

/** Rewrites Conv(Pad(x)) as one padded Conv. */
export const foldPads: Rewrite = {
  name: 'fold-pads',
  apply(graph) {
    for (const conv of iterateNodes(graph, 'Conv')) {
      const pad = conv.input.producer;
      if (pad?.typeUnlessExcluded !== 'Pad' || !asConv(conv) || !padsWithZero(pad)) continue;
      const [, padsInput, , axesInput] = pad.inputs;
      if (axesInput) continue;
      // ONNX lists the padding before every axis, and then the padding after every axis.
      const pads = padsInput?.constant?.numbers();
      if (!pads || conv.text('auto_pad', '').startsWith('SAME') || pads.some((size) => size < 0)) continue;
      const rank = pads.length / 2;
      const padsBatchOrChannels = [0, 1, rank, rank + 1].some((index) => pads[index]);
      if (padsBatchOrChannels) continue;

      const spatialPads = [...pads.slice(2, rank), ...pads.slice(rank + 2)];
      const convPads = conv.ints('pads');
      conv.removeAttribute('auto_pad');
      conv.setAttributes({ pads: spatialPads.map((size, index) => size + (convPads?.[index] ?? 0)) });
      conv.setInput(0, pad.input);
      graph.removeIfUnused(pad);
    }
  },
};
