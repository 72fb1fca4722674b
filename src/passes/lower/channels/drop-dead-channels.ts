/**
 * Structured pruning of dead channels, whose weights have all but vanished through weight decay or sparsity training.
 *
 * Such a channel holds the same value for every input. It is removed from the Conv that produces it, and that constant
 * moves into the biases of the Convs that consume it, so both get narrower and faster. Only the weights decide: a
 * channel that is merely quiet on the calibration samples stays.
 *
 * A *dense* Conv has one group. A channel's *amplitude* is how much its values vary, in arbitrary units, as estimated
 * from the weights. Its *contribution* to a consumer is its amplitude times the L1 norm of the weights that read it.
 */

import { FAST_INT8_CONV_CHANNELS } from '../../../backends/targets/channel-multiples.js';
import { allowsInt8KernelRewrites } from '../../../backends/targets/settings.js';
import {
  asConv,
  biasOrZeros,
  firstInputChannel,
  isDepthwise,
  isPadded,
  type Layer,
  selectWeightChannels,
  setWeights,
} from '../../../ir/graph/layer.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { clipBounds } from '../../../ir/operators.js';
import { WEIGHT_INPUT_AXIS, WEIGHT_OUTPUT_AXIS } from '../../axes.js';
import { iterateNodes, type Rewrite } from '../../rewrite.js';
import { DROP_DEAD_CHANNELS_DEFAULTS } from '../defaults.js';

/**
 * A dense Conv, the per-channel nodes after it, and the dense Convs that consume the result. All share one set of
 * channels.
 */
interface ChannelChain {
  producer: Layer;
  perChannelNodes: Node[];
  consumers: Layer[];
}

/** Returns whether a node is a depthwise Conv, a Relu, a Clip or a MaxPool, which work on each channel separately. */
function isPerChannelNode(node: Node): boolean {
  const conv = asConv(node);
  if (conv) return isDepthwise(conv);
  // `clipBounds` returns [min, max] for a Relu or a Clip with constant bounds, and undefined for other nodes.
  return clipBounds(node) !== undefined || (node.typeUnlessExcluded === 'MaxPool' && node.results.length === 1);
}

/** Returns the chain that starts at a dense Conv, if nothing but dense Convs reads its end. */
function matchChannelChain(producer: Layer): ChannelChain | undefined {
  const perChannelNodes: Node[] = [];
  let end: Value = producer.node.output;
  for (let next = end.soleConsumer; next && isPerChannelNode(next); next = end.soleConsumer) {
    perChannelNodes.push(next);
    end = next.output;
  }
  const consumers = [...end.consumers].map(asConv);
  const feedsOnlyDenseConvs =
    !end.isVisibleOutsideGraph && consumers.every((conv): conv is Layer => conv?.groups === 1);
  return feedsOnlyDenseConvs ? { producer, perChannelNodes, consumers } : undefined;
}

/** Returns the L1 norm of each spatial kernel of a Conv, as a flat [output channels, input channels] matrix. */
function computeKernelNorms({ weight, kernelPositions }: Layer): Float32Array {
  const weights = weight.floats();
  const norms = new Float32Array(weight.size / kernelPositions);
  for (let kernel = 0; kernel < norms.length; kernel++) {
    for (let position = 0; position < kernelPositions; position++)
      norms[kernel] += Math.abs(weights[kernel * kernelPositions + position]);
  }
  return norms;
}

/**
 * Returns the amplitude of each output channel of a Conv: the sum of its kernels' L1 norms. Each norm is first divided
 * by the largest norm on the same input channel, because small weights may be paired with a large input.
 */
function estimateAmplitudes(layer: Layer): Float64Array {
  const norms = computeKernelNorms(layer);
  const { outputChannels, inputChannelsPerGroup: inputChannels } = layer;
  const largestByInput = new Float32Array(inputChannels);
  for (let kernel = 0; kernel < norms.length; kernel++) {
    const input = kernel % inputChannels;
    largestByInput[input] = Math.max(largestByInput[input], norms[kernel]);
  }
  const amplitudes = new Float64Array(outputChannels);
  for (let kernel = 0; kernel < norms.length; kernel++) {
    amplitudes[Math.floor(kernel / inputChannels)] += norms[kernel] / (largestByInput[kernel % inputChannels] || 1);
  }
  return amplitudes;
}

/**
 * Caps the amplitudes so that no channel contributes more to a consumer than a typical live channel, which is the one
 * at `liveChannelQuantile`. A channel that never activates can be followed by huge weights, from a BatchNormalization
 * that saw no variance, and would dwarf the rest.
 */
function capAmplitudes(amplitudes: Float64Array, consumerNorms: Float32Array): Float64Array {
  const channelCount = amplitudes.length;
  const contributions = new Float64Array(channelCount);
  for (let kernel = 0; kernel < consumerNorms.length; kernel++) {
    const channel = kernel % channelCount;
    contributions[channel] += consumerNorms[kernel] * amplitudes[channel];
  }
  const cap =
    contributions.toSorted()[Math.floor(DROP_DEAD_CHANNELS_DEFAULTS.liveChannelQuantile * (channelCount - 1))];
  return amplitudes.map((amplitude, channel) =>
    contributions[channel] > cap ? (amplitude * cap) / contributions[channel] : amplitude,
  );
}

/** Returns, for each output channel, false if its bias is so negative that a following Relu may always output zero. */
function findLikelyActiveChannels(layer: Layer): boolean[] {
  const biases = biasOrZeros(layer);
  const negativeBiasMagnitudes = biases.map((bias) => Math.max(0, -bias));
  const medianMagnitude = negativeBiasMagnitudes.toSorted()[Math.floor((biases.length - 1) / 2)];
  const maxMagnitude = DROP_DEAD_CHANNELS_DEFAULTS.inactiveBiasRatio * Math.max(medianMagnitude, ...biases);
  return Array.from(negativeBiasMagnitudes, (magnitude) => magnitude <= maxMagnitude);
}

/** Estimates the largest fraction that each channel contributes to any output channel of any consumer. */
function estimateContributionFractions(chain: ChannelChain, producerAmplitudes: Float64Array): Float64Array {
  const depthwiseNorms = chain.perChannelNodes.flatMap((node) => asConv(node) ?? []).map(computeKernelNorms);
  const amplitudes = producerAmplitudes.map((amplitude, channel) =>
    depthwiseNorms.reduce((scaled, norms) => scaled * norms[channel], amplitude),
  );
  const channelCount = amplitudes.length;
  // A channel that may never activate is left out of the totals, where it would make the live ones look negligible.
  const isActive = findLikelyActiveChannels(chain.producer);
  const fractions = new Float64Array(channelCount);
  for (const norms of chain.consumers.map(computeKernelNorms)) {
    const capped = capAmplitudes(amplitudes, norms);
    for (let rowStart = 0; rowStart < norms.length; rowStart += channelCount) {
      let total = Number.MIN_VALUE;
      for (let channel = 0; channel < channelCount; channel++) {
        if (isActive[channel]) total += capped[channel] * norms[rowStart + channel];
      }
      for (let channel = 0; channel < channelCount; channel++) {
        fractions[channel] = Math.max(fractions[channel], (amplitudes[channel] * norms[rowStart + channel]) / total);
      }
    }
  }
  return fractions;
}

/**
 * Returns each output channel's value when each input channel is constant. It is NaN where zero padding next to a
 * non-zero constant makes the output differ at the borders.
 */
function evaluateOnConstants(layer: Layer, inputValues: Float64Array): Float64Array {
  const { weight, inputChannelsPerGroup, kernelPositions } = layer;
  const weights = weight.floats();
  const weightsPerOutput = inputChannelsPerGroup * kernelPositions;
  const hasPadding = isPadded(layer);
  return Float64Array.from(biasOrZeros(layer), (bias, output) => {
    let result = bias;
    for (let i = 0; i < weightsPerOutput; i++) {
      const value = inputValues[firstInputChannel(layer, output) + Math.floor(i / kernelPositions)];
      result += hasPadding && value !== 0 ? Number.NaN : weights[output * weightsPerOutput + i] * value;
    }
    return result;
  });
}

/** Returns the value that each channel would have at the chain's end if the producer's weights were zero. */
function propagateBiases({ producer, perChannelNodes }: ChannelChain): Float64Array {
  let values: Float64Array = Float64Array.from(biasOrZeros(producer));
  for (const node of perChannelNodes) {
    const conv = asConv(node);
    const [low, high] = clipBounds(node) ?? [-Infinity, Infinity];
    values = conv ? evaluateOnConstants(conv, values) : values.map((value) => Math.max(low, Math.min(high, value)));
  }
  return values;
}

/**
 * Chooses the channels to drop, least significant first, so that the remaining count suits the fastest int8 kernels.
 */
function chooseDeadChannels(chain: ChannelChain, constantValues: Float64Array): Set<number> {
  const { maxRelativeAmplitude, maxTotalContribution } = DROP_DEAD_CHANNELS_DEFAULTS;
  const amplitudes = estimateAmplitudes(chain.producer);
  const largestAmplitude = amplitudes.reduce((a, b) => Math.max(a, b));
  const contributionFractions = estimateContributionFractions(chain, amplitudes);
  const hasPaddedConsumer = chain.consumers.some(isPadded);
  const canFoldIntoBias = (channel: number): boolean =>
    hasPaddedConsumer ? constantValues[channel] === 0 : Number.isFinite(constantValues[channel]);
  // A non-zero contribution is only an estimate, so such a channel counts as dead only if its amplitude is tiny as
  // well.
  const hasVanished = (channel: number): boolean =>
    contributionFractions[channel] === 0 || amplitudes[channel] <= maxRelativeAmplitude * largestAmplitude;
  const candidates = [...contributionFractions.keys()]
    .filter((channel) => hasVanished(channel) && canFoldIntoBias(channel))
    .sort((a, b) => contributionFractions[a] - contributionFractions[b]);

  // `maxTotalContribution` limits the sum of the dropped channels' contribution fractions.
  const droppable: number[] = [];
  let totalContribution = 0;
  for (const channel of candidates) {
    totalContribution += contributionFractions[channel];
    if (totalContribution <= maxTotalContribution) droppable.push(channel);
  }
  const channelCount = contributionFractions.length;
  // The depthwise kernel's multiple is the strictest, so it suits the dense kernels too.
  const multiple = FAST_INT8_CONV_CHANNELS.depthwiseMultiple;
  const keptCount = Math.max(1, Math.ceil((channelCount - droppable.length) / multiple)) * multiple;
  return new Set(droppable.slice(0, Math.max(0, channelCount - keptCount)));
}

/** Removes the dead channels of each dense Conv whose output reaches only other dense Convs. */
export const dropDeadChannels: Rewrite = {
  name: 'drop-dead-channels',
  isEnabled: allowsInt8KernelRewrites,
  apply(graph) {
    for (const node of iterateNodes(graph, 'Conv')) {
      const producer = asConv(node);
      const chain = producer?.groups === 1 ? matchChannelChain(producer) : undefined;
      if (!chain) continue;
      const constantValues = propagateBiases(chain);
      const dead = chooseDeadChannels(chain, constantValues);
      if (!dead.size) continue;

      const kept = [...constantValues.keys()].filter((channel) => !dead.has(channel));
      for (const chainNode of [node, ...chain.perChannelNodes]) {
        const conv = asConv(chainNode);
        if (!conv) continue;
        const bias = biasOrZeros(conv).filter((_, channel) => !dead.has(channel));
        setWeights(graph, chainNode, selectWeightChannels(conv.weight, WEIGHT_OUTPUT_AXIS, kept), bias);
        if (isDepthwise(conv)) chainNode.setAttributes({ group: kept.length });
      }
      const deadValues = constantValues.map((value, channel) => (dead.has(channel) ? value : 0));
      for (const consumer of chain.consumers) {
        const bias = evaluateOnConstants(consumer, deadValues);
        setWeights(graph, consumer.node, selectWeightChannels(consumer.weight, WEIGHT_INPUT_AXIS, kept), bias);
      }
    }
  },
};
