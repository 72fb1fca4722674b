/**
 * Pads a three-channel image with a fourth channel of zeros, and the first Conv's weights to match. ONNX Runtime's fast
 * int8 Conv kernel needs a multiple of four input channels.
 */

import { FAST_INT8_CONV_CHANNELS } from '../../../backends/targets/channel-multiples.js';
import { allowsQuantizedValueRewrites } from '../../../backends/targets/settings.js';
import type { Rewrite } from '../../rewrite.js';
import { padConvChannels } from '../channels/pad-channels.js';
import { PAD_FIRST_LAYER_DEFAULTS } from '../defaults.js';
import { findFirstLayers } from './first-layer.js';

/**
 * Pads each ungrouped int8 Conv that has three input channels, a small kernel, and an output channel count that suits
 * the fast int8 kernel. `findFirstLayers` checks the groups, the precision and the output channels.
 * A channels-last image is left alone: padding its last axis costs more than it saves.
 */
export const padFirstLayer: Rewrite = {
  name: 'pad-first-layer',
  isEnabled: allowsQuantizedValueRewrites,
  apply(graph, { target }) {
    const paddedChannels = FAST_INT8_CONV_CHANNELS.inputMultiple;
    for (const { conv, channelsLast } of findFirstLayers(graph, target.costs)) {
      const missingChannels = paddedChannels - conv.inputChannelsPerGroup;
      const hasLargeKernel = conv.kernelPositions > PAD_FIRST_LAYER_DEFAULTS.maxKernelPositions;
      if (channelsLast || hasLargeKernel || missingChannels > 1) continue;
      const { node } = conv;
      const rank = conv.weight.dims.length;
      // ONNX lists the padding before every axis and then after every axis, so index rank + 1 is the end of the
      // channels.
      const pads = new Array<number>(2 * rank).fill(0).with(rank + 1, missingChannels);
      node.setInput(0, graph.op('Pad', [node.input, graph.ints(pads)]));
      padConvChannels(graph, conv, conv.outputChannels, paddedChannels);
    }
  },
};
