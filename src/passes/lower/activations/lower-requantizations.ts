import { allowsQuantizedValueRewrites } from '../../../backends/targets/settings.js';
import { addAffineAsConv, constantChannelAffine } from '../../../ir/graph/affine.js';
import { staticChannelCount } from '../../../ir/graph/dims.js';
import { findTrainedQuantizer } from '../../../ir/trained-quantizers.js';
import type { Rewrite } from '../../rewrite.js';
import { iterateNodes } from '../../rewrite.js';

/**
 * Puts a 1×1 depthwise Conv of ones between two trained quantizers that have different scales. Its int8 kernel converts
 * from one scale to the other in a single pass, which would otherwise take three passes through float.
 */

/** Inserts the Conv before each trained quantizer of a feature map that another has already rounded. */
export const lowerRequantizations: Rewrite = {
  name: 'lower-requantizations',
  isEnabled: (settings) => allowsQuantizedValueRewrites(settings) && settings.precision !== 'weights',
  apply(graph) {
    for (const node of iterateNodes(graph, 'Clip')) {
      const { input } = node;
      const channels = staticChannelCount(input);
      // A tensor of rank 3 may hold tokens, for which a Conv would need two Transposes.
      const isImage = input.dims?.length === 4;
      if (!node.trainedQuantizer || !findTrainedQuantizer(input) || !isImage || !channels) continue;
      node.setInput(0, addAffineAsConv(graph, input, constantChannelAffine(channels), `${input.name}_requantized`));
    }
  },
};
