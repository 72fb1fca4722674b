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
 * Returns whether a depthwise Conv can replace an AveragePool. The pool must divide every window by the same count, and
 * its padded input must never be smaller than the window.
 */
export function canLowerAveragePool(pool: Node): boolean {
  const kernelShape = pool.ints('kernel_shape') ?? [];
  const pads = pool.ints('pads') ?? new Array<number>(2 * kernelShape.length).fill(0);
  const excludesPadding = pads.some(Boolean) && !pool.number('count_include_pad', 0);
  const divisorVaries = excludesPadding || pool.number('ceil_mode', 0) || pool.text('auto_pad', '').startsWith('SAME');
  // The runtime's pools accept an input that is smaller than the window, and its Convs do not. A dynamic axis may have
  // size 1.
  const windowAlwaysFits = kernelShape.every((windowSize, axis) => {
    const smallestInput = staticAxisSize(pool.input, axis + 2) ?? 1;
    return smallestInput + pads[axis] + pads[axis + kernelShape.length] >= windowSize;
  });
  return windowAlwaysFits && !divisorVaries;
}

/**
 * Replaces each AveragePool that passes `canLowerAveragePool` and has a static channel count, within the part of the
 * network that is predicted to run in int8.
 */
export const lowerAveragePools: Rewrite = {
  name: 'lower-average-pools',
  isEnabled: allowsInt8KernelRewrites,
  apply(graph, { target }) {
    const int8Region = findInt8ConvRegion(graph, target);
    for (const pool of iterateNodes(graph, 'AveragePool')) {
      const kernelShape = pool.ints('kernel_shape') ?? [];
      const channelCount = staticChannelCount(pool.input);
      if (!channelCount || !canLowerAveragePool(pool) || !int8Region.has(pool)) continue;
      const attributes = Object.fromEntries(
        [...pool.attributes].filter(([name]) => name === 'strides' || name === 'pads'),
      );
      const windowElements = product(kernelShape);
      const filter = {
        channelCount,
        coefficients: new Array<number>(windowElements).fill(1 / windowElements),
        kernelShape,
      };
      graph.replace(pool.output, addDepthwiseFilter(graph, pool.input, filter, attributes, `${pool.displayName}_pool`));
    }
  },
};
