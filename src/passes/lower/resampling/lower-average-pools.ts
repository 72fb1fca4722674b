/**
 * Rewrites an AveragePool as a depthwise Conv with uniform weights, whose int8 kernel in ONNX Runtime is far faster.
 */

import { allowsInt8KernelRewrites } from '../../../backends/targets/settings.js';
import { staticAxisSize, staticChannelCount } from '../../../ir/graph/dims.js';
import type { Node } from '../../../ir/graph/node.js';
import { product } from '../../../ir/graph/tensor.js';
import { findInt8ConvRegion } from '../../patterns/int8-conv-region.js';
import { iterateNodes, type Rewrite } from '../../rewrite.js';
import { addDepthwiseFilter } from '../builders.js';

/**
 * Returns whether an AveragePool divides every window by the same count, and a Conv would accept every input that it
 * does.
 */
export function canLowerAveragePool(pool: Node): boolean {
  const kernel = pool.ints('kernel_shape') ?? [];
  const pads = pool.ints('pads') ?? new Array<number>(2 * kernel.length).fill(0);
  const excludesPadding = pads.some(Boolean) && !pool.number('count_include_pad', 0);
  const divisorVaries = excludesPadding || pool.number('ceil_mode', 0) || pool.text('auto_pad', '').startsWith('SAME');
  // The runtime's pools accept an input that is smaller than the window, and its Convs do not. A dynamic axis may have
  // size 1.
  const windowAlwaysFits = kernel.every((windowSize, axis) => {
    const smallestInput = staticAxisSize(pool.input, axis + 2) ?? 1;
    return smallestInput + pads[axis] + pads[axis + kernel.length] >= windowSize;
  });
  return windowAlwaysFits && !divisorVaries;
}

/** Lowers each such AveragePool within the region that will run in int8. */
export const lowerAveragePools: Rewrite = {
  name: 'lower-average-pools',
  isEnabled: allowsInt8KernelRewrites,
  apply(graph, { target }) {
    const int8Region = findInt8ConvRegion(graph, target);
    for (const pool of iterateNodes(graph, 'AveragePool')) {
      const kernel = pool.ints('kernel_shape') ?? [];
      const channels = staticChannelCount(pool.input);
      if (!channels || !canLowerAveragePool(pool) || !int8Region.has(pool)) continue;
      const attributes = Object.fromEntries(
        [...pool.attributes].filter(([name]) => name === 'strides' || name === 'pads'),
      );
      const windowElements = product(kernel);
      const filter = { channels, taps: new Array<number>(windowElements).fill(1 / windowElements), kernel };
      graph.replace(pool.output, addDepthwiseFilter(graph, pool.input, filter, attributes, `${pool.displayName}_pool`));
    }
  },
};
