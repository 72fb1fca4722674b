/**
 * Swaps a linear Resize that enlarges a feature map with the 1×1 Conv after it, so that the Conv runs on fewer pixels.
 * The two commute because each resized pixel is a weighted mean of input pixels.
 */

import { allowsInt8KernelRewrites } from '../../../backends/targets/settings.js';
import { observedElementCount, sameChannels } from '../../../ir/graph/dims.js';
import { asConv, isPointwise, type Layer } from '../../../ir/graph/layer.js';
import type { Node } from '../../../ir/graph/node.js';
import { isLinearResize } from '../../../ir/operators.js';
import { inheritNameAndPrecision, iterateNodes, type Rewrite } from '../../rewrite.js';

/**
 * Returns whether the Resize's `scales` or `sizes` are also valid for the Conv's output, and that output has no more
 * channels than the Conv's input.
 */
function canResizeConvOutput(resize: Node, conv: Layer): boolean {
  const [, , scales, sizes] = resize.inputs;
  // Explicit sizes include the channel count, which must then stay the same.
  if (sizes) return conv.outputChannels === conv.inputChannelsPerGroup;
  return conv.outputChannels <= conv.inputChannelsPerGroup && scales?.constant?.numbers()[1] === 1;
}

/** Moves each 1×1 Conv before the linear upsampling that feeds it, unless the Conv increases the channel count. */
export const pointwiseBeforeResize: Rewrite = {
  name: 'pointwise-before-resize',
  isEnabled: allowsInt8KernelRewrites,
  apply(graph) {
    for (const resize of iterateNodes(graph, 'Resize')) {
      const { input, output } = resize;
      const conv = asConv(output.soleConsumer);
      if (!conv || !isPointwise(conv) || !isLinearResize(resize) || !sameChannels(input, output)) continue;
      // The sizes may be dynamic, so those seen on one real sample tell whether the Resize enlarges its input.
      if (!canResizeConvOutput(resize, conv) || observedElementCount(input) >= observedElementCount(output)) continue;

      const { inputs, attributes, id } = conv.node;
      // The output is named `_small` because it has the size from before the Resize.
      const movedConv = graph.addNode('Conv', inputs.with(0, input), Object.fromEntries(attributes), `${id}_small`);
      const movedConvOutput = inheritNameAndPrecision(movedConv, conv.node);
      const movedResize = graph.addNode(
        'Resize',
        [movedConvOutput, ...resize.inputs.slice(1)],
        Object.fromEntries(resize.attributes),
      );
      graph.replace(conv.node.output, inheritNameAndPrecision(movedResize, resize));
    }
  },
};
