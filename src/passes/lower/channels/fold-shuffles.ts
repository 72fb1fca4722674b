import {
  type CostModel,
  estimateKernelTime,
  getConvSizes,
  selectFloatConvKernel,
} from '../../../backends/targets/costs.js';
import { usesLowerings } from '../../../backends/targets/settings.js';
import { findGatheredChannels } from '../../../ir/graph/channel-order.js';
import { sampleElementCount, staticChannelCount } from '../../../ir/graph/dims.js';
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
import { liveNodes, type Rewrite } from '../../rewrite.js';
import { buildBlockDiagonalWeights } from './merge-groups.js';

/** The Conv that alone makes a tensor, perhaps through its rectifier. */
function writerOf(x: Value): Layer | undefined {
  const raw = isReluLike(x.producer) ? x.producer?.input : x;
  const conv = x.soleConsumer && raw?.soleConsumer ? asConv(raw.producer) : undefined;
  return conv && !isDepthwise(conv) ? conv : undefined;
}

/** Whether a grouped Conv is no slower as a dense one, once the shuffle is spared. */
function mayBeDense(conv: Layer, costs: CostModel): boolean {
  const sizes = getConvSizes(conv);
  const [dense, own] = [{ ...sizes, groups: 1 }, sizes].map((form) =>
    estimateKernelTime(costs, ...selectFloatConvKernel(form, costs.floatBlock)),
  );
  return dense <= own + estimateKernelTime(costs, 'floatTranspose', sampleElementCount(conv.node.output));
}

/** A channel shuffle moves into the order of the weights of the Conv before it, or of the dense Convs after it. */
export const foldShuffles: Rewrite = {
  name: 'fold-shuffles',
  isEnabled: usesLowerings,
  apply(graph, { target }) {
    for (const node of liveNodes(graph, 'Gather')) {
      const x = node.input;
      const order = findGatheredChannels(node);
      if (!order || order.length !== staticChannelCount(x) || new Set(order).size < order.length) continue;
      const writer = writerOf(x);
      const readers = [...node.output.consumers].map(asConv);
      if (writer && mayBeDense(writer, target.costs)) {
        const bias = biasOrZeros(writer);
        const shuffled = order.map((c) => bias[c]);
        setWeights(
          graph,
          writer.node,
          selectWeightChannels(buildBlockDiagonalWeights(writer, 0, 1), 0, order),
          shuffled,
        );
        writer.node.set({ group: 1 });
      } else if (!node.output.pinned && readers.every((conv): conv is Layer => conv?.groups === 1)) {
        const places = order.map((_, c) => order.indexOf(c));
        for (const reader of readers) setWeights(graph, reader.node, selectWeightChannels(reader.weight, 1, places));
      } else continue;
      graph.replace(node.output, x);
    }
  },
};
