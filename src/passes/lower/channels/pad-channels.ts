/**
 * Pads the channel counts between Convs up to the multiples that ONNX Runtime's fastest int8 kernels need. No node is
 * added: the producing Conv gets extra output channels, and the consuming Convs ignore them through zero weights.
 *
 * Tensors that are linked by per-channel operators, such as a residual Add, are *coupled* and must be padded together.
 * A *dense* Conv has one group. An *elementwise Conv* is a depthwise Conv that an earlier rewrite added to run an
 * elementwise operation, a pool or a sum in an int8 kernel. `isElementwiseOpAsConv` marks such a Conv.
 */

import { FAST_INT8_CONV_CHANNELS } from '../../../backends/targets/channel-multiples.js';
import type { CostModel } from '../../../backends/targets/costs.js';
import { allowsInt8KernelRewrites, type Settings } from '../../../backends/targets/settings.js';
import { roundUp } from '../../../common/math.js';
import { asAffine } from '../../../ir/graph/affine.js';
import { observedPixelCount, sameChannels, staticChannelCount } from '../../../ir/graph/dims.js';
import type { Graph } from '../../../ir/graph/graph.js';
import { asConv, biasOrZeros, createLazyTensor, isDepthwise, type Layer, setWeights } from '../../../ir/graph/layer.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { staysFloat } from '../../../ir/graph/precision.js';
import { inputsExceptParameters, POOLING_OPS } from '../../../ir/operators.js';
import { isRewriteEnabled } from '../../apply.js';
import { CHANNEL_AXIS } from '../../axes.js';
import { iterateAndLogEditCount } from '../../pass.js';
import type { Rewrite } from '../../rewrite.js';
import { PAD_CHANNELS_DEFAULTS } from '../defaults.js';

const ELEMENTWISE_OPS = new Set(['Relu', 'Clip', 'LeakyRelu', 'Sigmoid', 'HardSigmoid', 'HardSwish', 'Add', 'Mul']);

/**
 * Pads a Conv with zero weights, so that it has `outputChannels` and `inputChannelsPerGroup`. A depthwise Conv gets a
 * new group for each new channel.
 */
export function padConvChannels(
  graph: Graph,
  layer: Layer,
  outputChannels: number,
  inputChannelsPerGroup: number,
): void {
  const { node, weight, kernelPositions } = layer;
  const oldWeightsPerOutput = layer.inputChannelsPerGroup * kernelPositions;
  const newWeightsPerOutput = inputChannelsPerGroup * kernelPositions;
  const paddedWeight = createLazyTensor([outputChannels, inputChannelsPerGroup, ...weight.dims.slice(2)], () => {
    const source = weight.floats();
    const result = new Float32Array(outputChannels * newWeightsPerOutput);
    for (let output = 0; output < layer.outputChannels; output++) {
      result.set(
        source.subarray(output * oldWeightsPerOutput, (output + 1) * oldWeightsPerOutput),
        output * newWeightsPerOutput,
      );
    }
    // An elementwise Conv's new channels repeat its first weight and bias. So a Conv that treated all channels alike
    // still does.
    if (node.isElementwiseOpAsConv) result.fill(source[0], layer.outputChannels * newWeightsPerOutput);
    return result;
  });
  const paddedBias = new Float32Array(outputChannels).fill(node.isElementwiseOpAsConv ? biasOrZeros(layer)[0] : 0);
  paddedBias.set(biasOrZeros(layer));
  setWeights(graph, node, paddedWeight, paddedBias);
  if (isDepthwise(layer)) node.setAttributes({ group: outputChannels });
}

/** Returns whether a node works on each channel separately, and can take any number of channels. */
function isPerChannelNode(node: Node): boolean {
  const conv = asConv(node);
  if (conv) return isDepthwise(conv);
  if (node.typeUnlessExcluded === 'Resize') {
    const channelScale = node.inputs[2]?.constant?.numbers()[1];
    return !node.attributes.has('axes') && channelScale === 1;
  }
  return (
    (ELEMENTWISE_OPS.has(node.typeUnlessExcluded) || POOLING_OPS.has(node.typeUnlessExcluded)) &&
    node.results.length === 1 &&
    inputsExceptParameters(node).every((input) => sameChannels(input, node.output))
  );
}

/**
 * Returns the tensors that are coupled with `start`. They can be padded if none is a graph input or output, and every
 * node that touches them either is per-channel or is a dense Conv.
 */
function findCoupledTensors(
  start: Value,
  isPerChannel: (node: Node) => boolean,
): { tensors: Set<Value>; canPad: boolean } {
  const tensors = new Set([start]);
  const visited = new Set<Node>();
  let canPad = true;
  // The loop also visits the tensors that it adds.
  for (const tensor of tensors) {
    canPad &&= !tensor.isVisibleOutsideGraph && tensor.producer !== undefined;
    const neighbours = [...(tensor.producer ? [tensor.producer] : []), ...tensor.consumers];
    for (const node of neighbours) {
      if (visited.has(node)) continue;
      visited.add(node);
      if (!isPerChannel(node)) {
        canPad &&= asConv(node)?.groups === 1;
        continue;
      }
      for (const coupled of [...inputsExceptParameters(node), node.output]) {
        if (!coupled.constant) tensors.add(coupled);
      }
    }
  }
  return { tensors, canPad };
}

/**
 * Returns whether a tensor is the output of a depthwise Conv, and so should have a channel count that suits the fast
 * depthwise kernel. An elementwise Conv on a single pixel is too cheap for that to matter.
 */
function needsDepthwiseKernel(tensor: Value): boolean {
  const { producer } = tensor;
  const isTrivial = producer?.isElementwiseOpAsConv && observedPixelCount(tensor) === 1;
  return (asConv(producer)?.groups ?? 1) > 1 && !isTrivial;
}

/**
 * Returns the next channel count that suits the fastest kernels, or the same count if padding would add too much work.
 * The dense kernel computes `outputTileSize` channels at once, so it needs at least that many.
 */
function choosePaddedCount(channelCount: number, runsInDepthwiseKernel: boolean, costs: CostModel): number {
  const padded = runsInDepthwiseKernel
    ? roundUp(channelCount, FAST_INT8_CONV_CHANNELS.depthwiseMultiple)
    : Math.max(FAST_INT8_CONV_CHANNELS.outputTileSize, roundUp(channelCount, costs.convOutputMultiple));
  return padded > PAD_CHANNELS_DEFAULTS.maxGrowth * channelCount ? channelCount : padded;
}

/** Yields each set of coupled tensors that should be padded, with its new channel count. */
function* findTensorsToPad(
  graph: Graph,
  isPerChannel: (node: Node) => boolean,
  costs: CostModel,
): Generator<{ tensors: Set<Value>; paddedCount: number }> {
  const visited = new Set<Value>();
  for (const node of graph.nodes()) {
    const channelCount = asConv(node)?.outputChannels;
    if (!channelCount || visited.has(node.output)) continue;
    const { tensors, canPad } = findCoupledTensors(node.output, isPerChannel);
    for (const tensor of tensors) visited.add(tensor);
    const paddedCount = choosePaddedCount(channelCount, [...tensors].some(needsDepthwiseKernel), costs);
    if (canPad && paddedCount !== channelCount) yield { tensors, paddedCount };
  }
}

/** Gives the number of channels that a tensor will have after padding, if it runs in int8. */
export type PaddedChannelCountGetter = (value: Value) => number;

/**
 * Predicts what this rewrite will do to a graph that is not rewritten yet, so that int8 kernel times can be estimated.
 */
export function predictPaddedChannels(graph: Graph, settings: Settings): PaddedChannelCountGetter {
  const paddedCounts = new Map<Value, number>();
  if (isRewriteEnabled(padChannels, settings)) {
    // By the time that padding runs, a per-channel scale and shift has become an elementwise Conv or part of some
    // weights.
    const willBePerChannel = (node: Node): boolean =>
      isPerChannelNode(node) || asAffine(node, CHANNEL_AXIS) !== undefined;
    for (const { tensors, paddedCount } of findTensorsToPad(graph, willBePerChannel, settings.target.costs)) {
      for (const tensor of tensors) paddedCounts.set(tensor, paddedCount);
    }
  }
  return (value) => paddedCounts.get(value) ?? staticChannelCount(value) ?? 1;
}

/** Pads each set of coupled tensors, unless all of them are computed in float. */
export const padChannels: Rewrite = {
  name: 'pad-channels',
  isEnabled: allowsInt8KernelRewrites,
  apply(graph, { target }) {
    for (const { tensors, paddedCount } of iterateAndLogEditCount(
      graph,
      findTensorsToPad(graph, isPerChannelNode, target.costs),
    )) {
      if ([...tensors].every(({ producer }) => staysFloat(producer))) continue;
      for (const tensor of tensors) {
        const producer = asConv(tensor.producer);
        if (producer) padConvChannels(graph, producer, paddedCount, producer.inputChannelsPerGroup);
        for (const consumer of [...tensor.consumers].map(asConv)) {
          if (consumer?.groups === 1) padConvChannels(graph, consumer, consumer.outputChannels, paddedCount);
        }
      }
    }
  },
};
