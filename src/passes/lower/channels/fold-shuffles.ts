/**
 * Removes a channel shuffle, in the form of a Gather that permutes the channels, by permuting weights instead: the
 * output channels of the Conv before it, or else the input channels of the Convs after it. That saves a copy of the
 * feature map.
 *
 * A *dense* Conv has one group. A grouped Conv must become dense before its output channels can be permuted.
 */

import {
  type ConvSizes,
  type CostModel,
  estimateKernelTime,
  getConvSizes,
  selectFloatConvKernel,
} from '../../../backends/targets/costs.js';
import { allowsInt8KernelRewrites } from '../../../backends/targets/settings.js';
import { findGatheredChannels } from '../../../ir/graph/channel-order.js';
import { observedElementCount, staticChannelCount } from '../../../ir/graph/dims.js';
import {
  asConv,
  biasOrZeros,
  isDepthwise,
  type Layer,
  selectWeightChannels,
  setWeights,
} from '../../../ir/graph/layer.js';
import type { Value } from '../../../ir/graph/node.js';
import { isReluLike } from '../../../ir/operators.js';
import { WEIGHT_INPUT_AXIS, WEIGHT_OUTPUT_AXIS } from '../../axes.js';
import { iterateNodes, type Rewrite } from '../../rewrite.js';
import { buildBlockDiagonalWeights } from './merge-groups.js';

/**
 * Returns the non-depthwise Conv that produces a tensor, directly or through a Relu or a Clip(0, M), along an
 * unbranched path.
 */
function findProducingConv(tensor: Value): Layer | undefined {
  const convOutput = isReluLike(tensor.producer) ? tensor.producer?.input : tensor;
  const conv = tensor.soleConsumer && convOutput?.soleConsumer ? asConv(convOutput.producer) : undefined;
  return conv && !isDepthwise(conv) ? conv : undefined;
}

/**
 * Returns whether the cost model predicts that a Conv's dense form is no slower than the Conv as it is plus the
 * shuffle.
 */
function isDenseNoSlower(conv: Layer, costs: CostModel): boolean {
  // `floatBlock` is the number of channels in a block of the runtime's NCHWc layout.
  const estimateTime = (sizes: ConvSizes): number =>
    estimateKernelTime(costs, ...selectFloatConvKernel(sizes, costs.floatBlock));
  const sizes = getConvSizes(conv);
  const shuffleTime = estimateKernelTime(costs, 'floatTranspose', observedElementCount(conv.node.output));
  return estimateTime({ ...sizes, groups: 1 }) <= estimateTime(sizes) + shuffleTime;
}

/**
 * Folds a channel permutation into the Conv before it if that is no slower, or else into its consumers if all are dense
 * Convs. Any other permutation stays.
 */
export const foldShuffles: Rewrite = {
  name: 'fold-shuffles',
  isEnabled: allowsInt8KernelRewrites,
  apply(graph, { target }) {
    for (const gather of iterateNodes(graph, 'Gather')) {
      const { input, output } = gather;
      const order = findGatheredChannels(gather);
      const isPermutation = order && order.length === staticChannelCount(input) && new Set(order).size === order.length;
      if (!isPermutation) continue;
      const producer = findProducingConv(input);
      const consumers = [...output.consumers].map(asConv);
      if (producer && isDenseNoSlower(producer, target.costs)) {
        const bias = biasOrZeros(producer);
        const permutedBias = order.map((channel) => bias[channel]);
        // Part 0 of 1 is the whole Conv, with all its groups in one dense weight.
        const denseWeight = buildBlockDiagonalWeights(producer, 0, 1);
        setWeights(graph, producer.node, selectWeightChannels(denseWeight, WEIGHT_OUTPUT_AXIS, order), permutedBias);
        producer.node.setAttributes({ group: 1 });
        graph.replace(output, input);
      } else if (!output.isVisibleOutsideGraph && consumers.every((conv): conv is Layer => conv?.groups === 1)) {
        const inverseOrder = order.map((_, channel) => order.indexOf(channel));
        for (const { node, weight } of consumers)
          setWeights(graph, node, selectWeightChannels(weight, WEIGHT_INPUT_AXIS, inverseOrder));
        graph.replace(output, input);
      }
    }
  },
};
