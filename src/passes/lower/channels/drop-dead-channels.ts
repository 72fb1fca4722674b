import { CHANNEL_MULTIPLES } from '../../../backends/targets/channel-multiples.js';
import { usesLowerings } from '../../../backends/targets/settings.js';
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
import { liveNodes, type Rewrite } from '../../rewrite.js';

/** The dropped channels together carry at most this share of any result: a fortieth of a weight's rounding step. */
const NEGLIGIBLE = 2e-4;

/** A dead channel's weights are at most this share of the largest channel's. */
const VANISHED = 1e-3;

/** The quantile of the channels that stands for a live one. */
const USUAL_LOAD = 0.75;

/** A bias this many times as negative as the others are large may keep its channel from ever firing. */
const FAR_BELOW = 100;

/** A dense Conv, the steps after it that work on each channel by itself, and the dense Convs that read their result. */
interface Chain {
  writer: Layer;
  steps: Node[];
  readers: Layer[];
}

function isChannelStep(node: Node): boolean {
  const conv = asConv(node);
  return conv
    ? isDepthwise(conv)
    : clipBounds(node) !== undefined || (node.op === 'MaxPool' && node.results.length === 1);
}

function chainFrom(writer: Layer): Chain | undefined {
  const steps: Node[] = [];
  let end: Value = writer.node.output;
  for (let next = end.soleConsumer; next && isChannelStep(next); next = end.soleConsumer) {
    steps.push(next);
    end = next.output;
  }
  const readers = [...end.consumers].map(asConv);
  const closed = !end.pinned && readers.every((conv): conv is Layer => conv?.groups === 1);
  return closed ? { writer, steps, readers } : undefined;
}

/** The sum of the magnitudes of each kernel, by output and then input. */
function kernelSizes({ weight, taps }: Layer): Float32Array {
  const weights = weight.floats();
  const sizes = new Float32Array(weight.size / taps);
  for (let k = 0, at = 0; k < sizes.length; k++) for (let t = 0; t < taps; t++) sizes[k] += Math.abs(weights[at++]);
  return sizes;
}

/** How much each of a layer's results varies. Each input counts alike, since small weights may meet large values. */
function swingsOf(layer: Layer): Float64Array {
  const sizes = kernelSizes(layer);
  const { outputs, groupInputs: inputs } = layer;
  const largest = new Float32Array(inputs);
  const swings = new Float64Array(outputs);
  for (let at = 0; at < sizes.length; at++) largest[at % inputs] = Math.max(largest[at % inputs], sizes[at]);
  for (let at = 0; at < sizes.length; at++) swings[Math.floor(at / inputs)] += sizes[at] / (largest[at % inputs] || 1);
  return swings;
}

/** A channel that never fires can have huge weights after it, from a norm that saw no variance. It must not dwarf the rest. */
function cappedSwings(swings: Float64Array, sizes: Float32Array): Float64Array {
  const loads = new Float64Array(swings.length);
  for (let at = 0; at < sizes.length; at++) loads[at % loads.length] += sizes[at] * swings[at % loads.length];
  const cap = loads.toSorted()[Math.floor(USUAL_LOAD * (loads.length - 1))];
  return swings.map((swing, c) => (loads[c] > cap ? (swing * cap) / loads[c] : swing));
}

/** Each channel's largest share in any result of any reader. */
function sharesOf(chain: Chain, written: Float64Array): Float64Array {
  const gains = chain.steps.flatMap((step) => asConv(step) ?? []).map(kernelSizes);
  const swings = written.map((swing, c) => gains.reduce((total, gain) => total * gain[c], swing));
  // A channel that rests far below a Clip's floor may never fire, so it proves nothing about how small the others are.
  const depths = biasOrZeros(chain.writer).map((bias) => Math.max(0, -bias));
  const usual = FAR_BELOW * Math.max(depths.toSorted()[(depths.length - 1) >> 1], ...biasOrZeros(chain.writer));
  const fires = Array.from(depths, (depth) => depth <= usual);
  const shares = new Float64Array(swings.length);
  for (const sizes of chain.readers.map(kernelSizes)) {
    const capped = cappedSwings(swings, sizes);
    for (let row = 0; row < sizes.length; row += swings.length) {
      let total = Number.MIN_VALUE;
      for (let c = 0; c < swings.length; c++) if (fires[c]) total += capped[c] * sizes[row + c];
      for (let c = 0; c < swings.length; c++) shares[c] = Math.max(shares[c], (swings[c] * sizes[row + c]) / total);
    }
  }
  return shares;
}

/** What a layer makes of input channels that each hold one value everywhere. NaN where its padding would show. */
function responseTo(layer: Layer, values: Float64Array): Float64Array {
  const { weight, groupInputs, taps } = layer;
  const weights = weight.floats();
  const padded = isPadded(layer);
  return Float64Array.from(biasOrZeros(layer), (bias, o) => {
    let result = bias;
    for (let i = 0; i < groupInputs * taps; i++) {
      const value = values[firstInputChannel(layer, o) + Math.floor(i / taps)];
      result += padded && value !== 0 ? Number.NaN : weights[o * groupInputs * taps + i] * value;
    }
    return result;
  });
}

/** What each channel holds at the chain's end, if it does not vary. */
function restingValues({ writer, steps }: Chain): Float64Array {
  return steps.reduce<Float64Array>(
    (values, step) => {
      const conv = asConv(step);
      const [low, high] = clipBounds(step) ?? [-Infinity, Infinity];
      return conv ? responseTo(conv, values) : values.map((value) => Math.max(low, Math.min(high, value)));
    },
    Float64Array.from(biasOrZeros(writer)),
  );
}

/** As many as leave a count that suits the fastest kernels. */
function deadChannels(chain: Chain, resting: Float64Array): Set<number> {
  const swings = swingsOf(chain.writer);
  const widest = swings.reduce((a, b) => Math.max(a, b));
  const shares = sharesOf(chain, swings);
  const padded = chain.readers.some(isPadded);
  const multiple = CHANNEL_MULTIPLES.depthwise;
  const foldable = (c: number): boolean => (padded ? resting[c] === 0 : Number.isFinite(resting[c]));
  // Shares are estimates, so the channel's own weights must bear them out.
  const vanished = (c: number): boolean => shares[c] === 0 || swings[c] <= VANISHED * widest;
  let lost = 0;
  const dead = [...shares.keys()]
    .filter((c) => vanished(c) && foldable(c))
    .sort((a, b) => shares[a] - shares[b])
    .filter((c) => {
      lost += shares[c];
      return lost <= NEGLIGIBLE;
    });
  const kept = Math.max(1, Math.ceil((shares.length - dead.length) / multiple)) * multiple;
  return new Set(dead.slice(0, Math.max(0, shares.length - kept)));
}

/**
 * Weight decay and pruning leave channels whose weights have all but vanished. Each holds a constant, which moves into
 * the biases of the Convs that read it. Only the weights decide: a channel that is merely quiet on the samples stays.
 */
export const dropDeadChannels: Rewrite = {
  name: 'drop-dead-channels',
  isEnabled: usesLowerings,
  apply(graph) {
    for (const node of liveNodes(graph, 'Conv')) {
      const writer = asConv(node);
      const chain = writer?.groups === 1 ? chainFrom(writer) : undefined;
      if (!chain) continue;
      const resting = restingValues(chain);
      const dead = deadChannels(chain, resting);
      if (!dead.size) continue;

      const kept = [...resting.keys()].filter((c) => !dead.has(c));
      for (const step of [node, ...chain.steps]) {
        const conv = asConv(step);
        if (!conv) continue;
        const bias = biasOrZeros(conv).filter((_, c) => !dead.has(c));
        setWeights(graph, step, selectWeightChannels(conv.weight, 0, kept), bias);
        if (isDepthwise(conv)) step.set({ group: kept.length });
      }
      const constants = resting.map((value, c) => (dead.has(c) ? value : 0));
      for (const reader of chain.readers)
        setWeights(graph, reader.node, selectWeightChannels(reader.weight, 1, kept), responseTo(reader, constants));
    }
  },
};
