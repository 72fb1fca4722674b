import { CHANNEL_MULTIPLES } from '../../../backends/targets/channel-multiples.js';
import { usesLowerings } from '../../../backends/targets/settings.js';
import { sampleElementCount, staticSpatialDims } from '../../../ir/graph/dims.js';
import type { Graph } from '../../../ir/graph/graph.js';
import { asConv, computeConvGeometry, createLazyTensor, type Layer, setWeights } from '../../../ir/graph/layer.js';
import type { Value } from '../../../ir/graph/node.js';
import { staysFloat } from '../../../ir/graph/precision.js';
import type { Tensor } from '../../../ir/graph/tensor.js';
import { findValuesAfterAnyLayer } from '../../../ir/operators.js';
import { liveNodes, type Rewrite } from '../../rewrite.js';
import { findChannelsLastSource } from './first-layer.js';

/** A larger kernel does enough in each pass to hide the wait for memory. */
const MOST_TAPS = 9;
/** A smaller result stays in a core's cache from one pass to the next. */
const LEAST_VALUES = 2 ** 18;

/** The channels of a weight, dealt out between its rows (axis 0) or between its columns (axis 1). */
function joinedWeight(weight: Tensor, axis: 0 | 1): Tensor {
  const [outputs, channels, ...kernel] = weight.dims;
  const taps = kernel[0] * kernel[1];
  const run = axis ? 1 : kernel[1];
  return createLazyTensor([outputs, 1, ...kernel.with(axis, channels * kernel[axis])], () => {
    const source = weight.floats();
    return source.map((_, at) => {
      const within = at % (channels * taps);
      const channel = Math.floor(within / run) % channels;
      const tap = Math.floor(within / run / channels) * run + (within % run);
      return source[at - within + channel * taps + tap];
    });
  });
}

/** The picture as one plane, in the same order. */
function joinedPicture(graph: Graph, x: Value, channels: number, axis: 0 | 1): Value {
  const interleaved = findChannelsLastSource(x) ?? graph.op('Transpose', [x], { perm: [0, 2, 1, 3] });
  const map = staticSpatialDims(x);
  if (map) return graph.op('Reshape', [interleaved, graph.ints([-1, 1, ...map.with(axis, channels * map[axis])])]);
  const stretched = graph.op('Mul', [graph.op('Shape', [x]), graph.ints([1, 1, 1, 1].with(axis + 2, channels))]);
  return graph.op('Reshape', [interleaved, graph.op('Div', [stretched, graph.ints([1, channels, 1, 1])])]);
}

/** A channels-first picture must be copied, which pays only if its result has several blocks and outgrows the cache. */
function paysForCopy({ node, outputs }: Layer, floatBlock: number): boolean {
  return outputs > floatBlock && sampleElementCount(node.output) >= LEAST_VALUES;
}

function join(graph: Graph, conv: Layer, floatBlock: number): void {
  const { node, groupInputs: channels } = conv;
  const map = staticSpatialDims(node.input);
  if (!map && node.text('auto_pad', '').startsWith('SAME')) return;
  const { strides, dilations, padsBefore, padsAfter } = computeConvGeometry(conv, map ?? []);
  const axis = findChannelsLastSource(node.input) ? 1 : 0;
  if (dilations[axis] > 1 || (axis === 0 && !paysForCopy(conv, floatBlock))) return;

  const stretched = (sizes: number[]): number[] => sizes.with(axis, channels * sizes[axis]);
  node.unsetAll();
  node.set({ strides: stretched(strides), dilations, pads: [...stretched(padsBefore), ...stretched(padsAfter)] });
  node.setInput(0, joinedPicture(graph, node.input, channels, axis));
  setWeights(graph, node, joinedWeight(conv.weight, axis));
}

/**
 * The float kernel for a picture passes over its whole result once for each colour. With the colours joined into one
 * plane it passes once, and a channels-last picture needs no Transpose.
 */
export const interleaveInputChannels: Rewrite = {
  name: 'interleave-input-channels',
  isEnabled: (settings) => usesLowerings(settings) && settings.target.costs.floatBlock > 1,
  apply(graph, { target }) {
    const computed = findValuesAfterAnyLayer(graph.nodes());
    for (const node of liveNodes(graph, 'Conv')) {
      const conv = asConv(node);
      if (!staysFloat(node) || conv?.groups !== 1 || conv.weight.dims.length !== 4 || computed.has(node.input))
        continue;
      if (conv.groupInputs > 1 && conv.groupInputs < CHANNEL_MULTIPLES.input && conv.taps <= MOST_TAPS)
        join(graph, conv, target.costs.floatBlock);
    }
  },
};
