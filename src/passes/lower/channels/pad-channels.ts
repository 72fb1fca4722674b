import { CHANNEL_MULTIPLES } from '../../../backends/targets/channel-multiples.js';
import { type Settings, usesLowerings } from '../../../backends/targets/settings.js';
import { roundUp } from '../../../common/math.js';
import { asAffine } from '../../../ir/graph/affine.js';
import { sameChannels, samplePixelCount, staticChannelCount } from '../../../ir/graph/dims.js';
import type { Graph } from '../../../ir/graph/graph.js';
import { asConv, biasOrZeros, createLazyTensor, isDepthwise, type Layer, setWeights } from '../../../ir/graph/layer.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { staysFloat } from '../../../ir/graph/precision.js';
import { dataInputs, POOLING_OPS } from '../../../ir/operators.js';
import { isRewriteEnabled } from '../../apply.js';
import { countingMatches } from '../../pass.js';
import type { Rewrite } from '../../rewrite.js';

const ELEMENTWISE = new Set(['Relu', 'Clip', 'LeakyRelu', 'Sigmoid', 'HardSigmoid', 'HardSwish', 'Add', 'Mul']);

/** Grows a Conv with zero weights. A depthwise one grows in groups. */
export function padConvChannels(graph: Graph, layer: Layer, outputs: number, groupInputs: number): void {
  const { node, weight, taps } = layer;
  const from = layer.groupInputs * taps;
  const to = groupInputs * taps;
  const grown = createLazyTensor([outputs, groupInputs, ...weight.dims.slice(2)], () => {
    const source = weight.floats();
    const result = new Float32Array(outputs * to);
    for (let o = 0; o < layer.outputs; o++) result.set(source.subarray(o * from, (o + 1) * from), o * to);
    // A helper's new channels take its first weight, so that one that treats all channels alike still does.
    return node.isElementwiseConv ? result.fill(source[0], layer.outputs * to) : result;
  });
  const bias = new Float32Array(outputs).fill(node.isElementwiseConv ? biasOrZeros(layer)[0] : 0);
  bias.set(biasOrZeros(layer));
  setWeights(graph, node, grown, bias);
  if (isDepthwise(layer)) node.set({ group: outputs });
}

/** Whether the node works on each channel by itself, and takes any number of them. */
function keepsChannels(node: Node): boolean {
  const conv = asConv(node);
  if (conv) return isDepthwise(conv);
  if (node.op === 'Resize') return !node.attributes.has('axes') && node.inputs[2]?.constant?.numbers()[1] === 1;
  const alike = (value: Value): boolean => sameChannels(value, node.output);
  return (
    (ELEMENTWISE.has(node.op) || POOLING_OPS.has(node.op)) && node.results.length === 1 && dataInputs(node).every(alike)
  );
}

/** The tensors that must have the same channels as `start`. Closed if only dense Convs lie around them. */
function channelGroup(start: Value, keeps: (node: Node) => boolean): { values: Set<Value>; closed: boolean } {
  const values = new Set([start]);
  const visited = new Set<Node>();
  let closed = true;
  for (const value of values) {
    closed &&= !value.pinned && value.producer !== undefined;
    for (const node of [...(value.producer ? [value.producer] : []), ...value.consumers]) {
      if (visited.has(node)) continue;
      visited.add(node);
      if (keeps(node))
        for (const joined of [...dataInputs(node), node.output].filter(({ constant }) => !constant)) values.add(joined);
      else closed &&= asConv(node)?.groups === 1;
    }
  }
  return { values, closed };
}

/** A helper on a pooled map is too small to widen the dense layers for. */
function needsDepthwiseKernel(value: Value): boolean {
  const { producer } = value;
  return (asConv(producer)?.groups ?? 1) > 1 && !(producer?.isElementwiseConv && samplePixelCount(value) === 1);
}

/** The count that suits the fastest kernels, unless that would more than double the work. */
function paddedChannels(channels: number, depthwise: boolean): number {
  const { output, outputBlock: leastOutput } = CHANNEL_MULTIPLES;
  const padded = depthwise
    ? roundUp(channels, CHANNEL_MULTIPLES.depthwise)
    : Math.max(leastOutput, roundUp(channels, output));
  return padded > 2 * channels ? channels : padded;
}

/** Each closed group of tensors, with the count of channels that it gets. */
function* paddedGroups(
  graph: Graph,
  keeps: (node: Node) => boolean,
): Generator<{ values: Set<Value>; padded: number }> {
  const seen = new Set<Value>();
  for (const start of graph.nodes()) {
    const channels = asConv(start)?.outputs;
    if (!channels || seen.has(start.output)) continue;
    const { values, closed } = channelGroup(start.output, keeps);
    for (const value of values) seen.add(value);
    const padded = paddedChannels(channels, [...values].some(needsDepthwiseKernel));
    if (closed && padded !== channels) yield { values, padded };
  }
}

/** How many channels a tensor will have in integers, asked before the lowerings. */
export type PaddedChannelCounts = (value: Value) => number;

export function predictPaddedChannels(graph: Graph, settings: Settings): PaddedChannelCounts {
  const widths = new Map<Value, number>();
  // By the time of padding, an affine step is a helper or a part of some weights.
  const willKeep = (node: Node): boolean => keepsChannels(node) || asAffine(node, 1) !== undefined;
  for (const { values, padded } of isRewriteEnabled(padChannels, settings) ? paddedGroups(graph, willKeep) : [])
    for (const value of values) widths.set(value, padded);
  return (value) => widths.get(value) ?? staticChannelCount(value) ?? 1;
}

/** Pads the channels between Convs with zeros, up to the multiples that the fastest kernels need. */
export const padChannels: Rewrite = {
  name: 'pad-channels',
  isEnabled: usesLowerings,
  apply(graph) {
    for (const { values, padded } of countingMatches(graph, paddedGroups(graph, keepsChannels))) {
      if ([...values].every(({ producer }) => staysFloat(producer))) continue;
      for (const value of values) {
        const producer = asConv(value.producer);
        if (producer) padConvChannels(graph, producer, padded, producer.groupInputs);
        for (const consumer of [...value.consumers].map(asConv)) {
          if (consumer?.groups === 1) padConvChannels(graph, consumer, consumer.outputs, padded);
        }
      }
    }
  },
};
