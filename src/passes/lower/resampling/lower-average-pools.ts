import { usesLowerings } from '../../../backends/targets/settings.js';
import { staticAxisSize, staticChannelCount } from '../../../ir/graph/dims.js';
import type { Node } from '../../../ir/graph/node.js';
import { product } from '../../../ir/graph/tensor.js';
import { findInt8ConvRegion } from '../../patterns/int8-conv-region.js';
import { liveNodes, type Rewrite } from '../../rewrite.js';
import { addDepthwiseFilter } from '../builders.js';

/** Whether it divides every window by the same count, and a Conv would take every size that it takes. */
export function canLowerAveragePool(node: Node): boolean {
  const kernel = node.ints('kernel_shape') ?? [];
  const pads = node.ints('pads') ?? [...kernel, ...kernel].fill(0);
  const skipsPadding = pads.some(Boolean) && !node.number('count_include_pad', 0);
  const uneven = skipsPadding || node.number('ceil_mode', 0) || node.text('auto_pad', '').startsWith('SAME');
  // The runtime's pools accept a map that is smaller than their window, and its Convs do not.
  const fits = kernel.every(
    (taps, axis) => (staticAxisSize(node.input, axis + 2) ?? 1) + pads[axis] + pads[axis + kernel.length] >= taps,
  );
  return fits && !uneven;
}

/** Such an AveragePool becomes a depthwise Conv, whose kernel is far faster. */
export const lowerAveragePools: Rewrite = {
  name: 'lower-average-pools',
  isEnabled: usesLowerings,
  apply(graph, { target }) {
    const inside = findInt8ConvRegion(graph, target);
    for (const node of liveNodes(graph, 'AveragePool')) {
      const kernel = node.ints('kernel_shape') ?? [];
      const channels = staticChannelCount(node.input);
      if (!channels || !canLowerAveragePool(node) || !inside.has(node)) continue;
      const window = Object.fromEntries([...node.attributes].filter(([name]) => name === 'strides' || name === 'pads'));
      const taps = new Array<number>(product(kernel)).fill(1 / product(kernel));
      graph.replace(
        node.output,
        addDepthwiseFilter(graph, node.input, { channels, taps, kernel }, window, `${node.label}_pool`),
      );
    }
  },
};
