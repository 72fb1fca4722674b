/**
 * Merges sibling Convs, which read the same tensor, into one Conv and a Split.
 *
 * An object detector's output layers are such Convs, with a few output channels each. The runtime's kernels compute the
 * output channels in tiles of a fixed size, so one Conv for all of them costs little more than each did alone.
 */

import { FAST_INT8_CONV_CHANNELS } from '../../../backends/targets/channel-multiples.js';
import {
  type ConvSizes,
  type CostModel,
  estimateKernelTime,
  getConvSizes,
  selectFloatConvKernel,
} from '../../../backends/targets/costs.js';
import { allowsInt8KernelRewrites } from '../../../backends/targets/settings.js';
import { sum } from '../../../common/math.js';
import { observedElementCount } from '../../../ir/graph/dims.js';
import type { Graph } from '../../../ir/graph/graph.js';
import { asConv, biasOrZeros, createLazyTensor, type Layer, setWeights } from '../../../ir/graph/layer.js';
import { getConfigKey, mergeLayerTags } from '../../../ir/graph/layer-tag.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { CHANNEL_AXIS } from '../../axes.js';
import { iterateAndLogEditCount } from '../../pass.js';
import { inheritNameAndPrecision, type Rewrite } from '../../rewrite.js';

/** Returns a key that is equal for Convs with the same kernel shape, strides, dilations, padding and pinned scheme. */
function computeGeometryKey({ node, weight }: Layer): string {
  const attributes = ['strides', 'dilations', 'pads'].map((name) => node.ints(name));
  return JSON.stringify([weight.dims.slice(1), attributes, node.text('auto_pad', 'NOTSET'), getConfigKey(node)]);
}

/** `costs.floatBlock` is the channel block size of the runtime's NCHWc layout, which decides the kernel. */
function estimateFloatConvTime(sizes: ConvSizes, costs: CostModel): number {
  return estimateKernelTime(costs, ...selectFloatConvKernel(sizes, costs.floatBlock));
}

const countOutputChannels = (convs: readonly Layer[]): number => sum(convs.map(({ outputChannels }) => outputChannels));

/** Returns whether the cost model predicts that, in float, the merged Conv and its Split beat the separate Convs. */
function isMergeFaster(convs: readonly Layer[], costs: CostModel): boolean {
  const separateTime = sum(convs.map((conv) => estimateFloatConvTime(getConvSizes(conv), costs)));
  const mergedTime = estimateFloatConvTime(
    { ...getConvSizes(convs[0]), outputChannels: countOutputChannels(convs) },
    costs,
  );
  const splitTime = estimateKernelTime(
    costs,
    'floatCopy',
    sum(convs.map(({ node }) => observedElementCount(node.output))),
  );
  return mergedTime + splitTime < separateTime;
}

/** Adds one Conv with the output channels of all these Convs, in order. `group` is its group count. */
function addStackedConv(graph: Graph, input: Value, convs: readonly Layer[], group: number): Value {
  const [{ node, weight }] = convs;
  const stacked = graph.addNode(
    'Conv',
    [input],
    { ...Object.fromEntries(node.attributes), group },
    `${node.id}_siblings`,
  );
  const weights = createLazyTensor(weight.dims.with(0, countOutputChannels(convs)), () =>
    Float32Array.from(convs.flatMap((conv) => [...conv.weight.floats()])),
  );
  const biases = convs.flatMap((conv) => [...biasOrZeros(conv)]);
  setWeights(graph, stacked, weights, biases);
  inheritNameAndPrecision(stacked, node);
  stacked.layer = mergeLayerTags(convs.map((conv) => conv.node));
  return stacked.output;
}

/**
 * Returns the depthwise Conv after each of these Convs, if every one has such a sole consumer and all share their
 * geometry.
 */
function findFollowingDepthwiseConvs(convs: readonly Layer[]): Layer[] | undefined {
  const following = convs.flatMap(({ node, outputChannels }) => {
    const next = asConv(node.output.soleConsumer);
    return next?.groups === outputChannels && next.outputChannels === outputChannels ? [next] : [];
  });
  const shareGeometry = new Set(following.map(computeGeometryKey)).size === 1;
  return following.length === convs.length && shareGeometry ? following : undefined;
}

/** Replaces siblings with one Conv and a Split. Depthwise Convs after all of them are merged too, before the Split. */
function mergeSiblings(graph: Graph, convs: readonly Layer[]): void {
  const channelCounts = convs.map(({ outputChannels }) => outputChannels);
  const depthwiseConvs = findFollowingDepthwiseConvs(convs);
  let merged = addStackedConv(graph, convs[0].node.input, convs, 1);
  if (depthwiseConvs) merged = addStackedConv(graph, merged, depthwiseConvs, sum(channelCounts));
  const splitOutputs = graph.split(merged, channelCounts, CHANNEL_AXIS);
  for (const [index, { node }] of (depthwiseConvs ?? convs).entries()) graph.replace(node.output, splitOutputs[index]);
}

/**
 * Returns sets of two or more ungrouped Convs with the same geometry, whose output channels are not a multiple of
 * `outputTileSize`, the number that the kernel computes at once.
 */
function findMergeableSets(consumers: Iterable<Node>, outputTileSize: number): Layer[][] {
  const convsByGeometry = new Map<string, Layer[]>();
  for (const consumer of consumers) {
    const conv = asConv(consumer);
    if (conv?.groups !== 1 || conv.outputChannels % outputTileSize === 0) continue;
    const key = computeGeometryKey(conv);
    const convs = convsByGeometry.get(key) ?? [];
    convs.push(conv);
    convsByGeometry.set(key, convs);
  }
  return [...convsByGeometry.values()].filter((convs) => convs.length > 1);
}

/**
 * Merges each set of sibling Convs whose output channels leave a partial tile, if in float the set is predicted to run
 * faster as one Conv.
 */
export const mergeSiblingConvs: Rewrite = {
  name: 'merge-sibling-convs',
  // Merged outputs, such as scores and boxes, share their quantization parameters. Only the sensitivity analysis, which
  // estimates each layer's effect on the output error and runs only at this precision and effort, can tell when the
  // sharing is harmful and keep the merged Conv in float.
  isEnabled: (settings) =>
    allowsInt8KernelRewrites(settings) && settings.precision === 'auto' && settings.effort === 'default',
  apply(graph, { target: { costs } }) {
    for (const tensor of iterateAndLogEditCount(graph, graph.values())) {
      if (tensor.constant) continue;
      for (const convs of findMergeableSets(tensor.consumers, FAST_INT8_CONV_CHANNELS.outputTileSize)) {
        if (isMergeFaster(convs, costs)) mergeSiblings(graph, convs);
      }
    }
  },
};
