import { CHANNEL_MULTIPLES } from '../../../backends/targets/channel-multiples.js';
import { usesLoweringsWithUint8 } from '../../../backends/targets/settings.js';
import type { Rewrite } from '../../rewrite.js';
import { padConvChannels } from '../channels/pad-channels.js';
import { findFirstLayers } from './first-layer.js';

/** With more taps, the fast kernel's cost for each one outweighs what it saves on four channels. */
const MAX_TAPS = 25;

/** Pads an image's channels to four. Not if it is channels-last: a Pad on the last axis costs more than it saves. */
export const padFirstLayer: Rewrite = {
  name: 'pad-first-layer',
  isEnabled: usesLoweringsWithUint8,
  apply(graph) {
    const channels = CHANNEL_MULTIPLES.input;
    for (const { conv, channelsLast } of findFirstLayers(graph)) {
      if (channelsLast || conv.taps > MAX_TAPS || conv.groupInputs < channels - 1) continue;
      const { node } = conv;
      const rank = conv.weight.dims.length;
      const pads = new Array<number>(2 * rank).fill(0).with(rank + 1, channels - conv.groupInputs);
      node.setInput(0, graph.op('Pad', [node.input, graph.ints(pads)]));
      padConvChannels(graph, conv, conv.outputs, channels);
    }
  },
};
