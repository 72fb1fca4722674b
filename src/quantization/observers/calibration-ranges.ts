import { KenosisError, required } from '../../common/errors.js';
import type { Affine } from '../../ir/graph/affine.js';
import { sampleElementCount } from '../../ir/graph/dims.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Node, Value } from '../../ir/graph/node.js';
import { clipBounds, hasTokenRows, isReluLike } from '../../ir/operators.js';
import { findSaturationBounds } from '../../passes/patterns/gated-activations.js';
import type { Placement, Range } from '../qdq/qdq-plan.js';
import type { MinMaxStatistics } from './min-max.js';
import { type ChannelPeaks, clipPeaks } from './peak-statistics.js';

/** The interval that each channel of a tensor needs, and its typical middle. */
export interface ChannelRanges {
  low: Float64Array;
  high: Float64Array;
  centre: Float64Array;
  /** Whether any sample had a negative value. Headroom alone does not make a tensor signed. */
  signed: boolean;
}

/** A rectified tensor is measured before its rectifier, where a channel that never fired still shows how near it came. */
export function findObservedTensor(value: Value): Value {
  return value.producer && isReluLike(value.producer) ? value.producer.input : value;
}

/** The tensors that have a grid of their own. */
export function listTensorsWithOwnParams(placement: Placement): string[] {
  return [...placement.pairs].filter(([name, pair]) => pair.paramsSource === name).map(([name]) => name);
}

export function listTokenLayers(graph: Graph, placement: Placement): Node[] {
  return [...placement.integerLayers].map((id) => graph.node(id)).filter(hasTokenRows);
}

/** How peaks become intervals. With no field set, they are the plain minimum and maximum. */
export interface RangeFitOptions {
  /** How many times worse a clipped value is than the same error from rounding. It sets each tensor's headroom. */
  clippingCost?: number;
  /** The least headroom, in standard deviations of a channel's peak. */
  minMargin?: number;
  /** Gives up on peaks beyond this many times a tensor's typical one. */
  clipFactor?: number;
  /** The tensors to trim. All, if absent. */
  clippedTensors?: ReadonlySet<string>;
}

const HEADROOMS = [0, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 16, 24];
/** A rectified channel that never fired is given room for this many standard deviations of its peak. */
const DORMANT_ROOM = 2;

interface Channel {
  low: ChannelPeaks;
  high: ChannelPeaks;
  within: (value: number) => number;
}

/** In standard deviations of a channel's peak: the best trade of coarser steps against clipping on new samples. */
function bestHeadroom(channels: readonly Channel[], valuesPerChannel: number, clippingCost: number): number {
  const costs = HEADROOMS.map((headroom) => {
    let cost = 0;
    for (const { low, high, within } of channels) {
      const step = (within(high.limitWithMargin(headroom)) - within(-low.limitWithMargin(headroom))) / 255;
      const clipped =
        high.leaveOneOutClippingError(headroom, within) +
        low.leaveOneOutClippingError(headroom, (depth) => -within(-depth));
      cost += step ** 2 / 12 + (clippingCost * clipped) / (high.values.length * valuesPerChannel);
    }
    return cost;
  });
  return HEADROOMS[costs.indexOf(Math.min(...costs))];
}

/**
 * A tensor of tokens that wants more headroom than this is sparse, as a GELU's result is. Its channels' own peaks then say
 * little, since any may fire next. So all but the widest one in 32 share one interval, in place of headroom.
 */
const SPARSE = { headroom: 2, oneIn: 32 };

/** Each channel's reach, raised to the one that they share. */
function pooled(reaches: Float64Array): Float64Array {
  const shared = reaches.toSorted()[reaches.length - Math.ceil(reaches.length / SPARSE.oneIn)];
  return reaches.map((reach) => Math.max(reach, shared));
}

function envelopeOf(
  value: Value,
  extremes: MinMaxStatistics,
  { clippingCost, minMargin: leastHeadroom = 0, clipFactor: trim, clippedTensors: only }: RangeFitOptions,
  { naive, onTokens }: { naive: boolean; onTokens: boolean },
): ChannelRanges {
  const [lows, highs] = [extremes.low, extremes.high].map((side) =>
    clipPeaks(side, only?.has(value.name) === false ? undefined : trim),
  );
  if (!highs.length || [...lows, ...highs].some(({ values }) => !values.length)) {
    const remedy = 'Check the preprocessing, or keep the layers that read it in float with --exclude';
    throw new KenosisError(
      'invalid-data',
      `"${value.producer?.label ?? value.name}" is not finite on any sample. ${remedy}.`,
    );
  }
  const clip = clipBounds(value.producer);
  const [floor, ceiling] = clip ?? (value.producer?.op === 'Sigmoid' ? [0, 1] : [-Infinity, Infinity]);
  const signed = floor < 0 && lows.some(({ largest }) => largest > 0);
  const live = findSaturationBounds(value);
  const channels = highs.map((high, c): Channel => {
    const [from, to] = naive ? [-Infinity, Infinity] : live(highs.length > 1 ? c : undefined);
    // Where all values lie in a reader's lower tail, as in a sparse heat map, that tail is the signal.
    const tail = from < 0 ? from + Math.min(0, extremes.high.median) : from;
    const least = Math.max(floor, tail, signed ? -Infinity : 0);
    const most = Math.min(ceiling, to);
    return { low: lows[c], high, within: (x) => Math.max(least, Math.min(most, x)) };
  });
  const valuesPerChannel = Math.max(1, sampleElementCount(value) / channels.length);
  const wanted = clippingCost ? bestHeadroom(channels, valuesPerChannel, clippingCost) : 0;
  const isSparse = onTokens && wanted > SPARSE.headroom && channels.length > SPARSE.oneIn;
  const headroom = clippingCost ? Math.max(leastHeadroom, isSparse ? 0 : wanted) : 0;
  const dormant = clippingCost && floor === 0 && clip ? DORMANT_ROOM : 0;
  const each = (pick: (channel: Channel) => number): Float64Array => Float64Array.from(channels, pick);
  const side = (pick: (channel: Channel) => number): Float64Array => (isSparse ? pooled(each(pick)) : each(pick));
  return {
    low: side(({ low, within }) => -within(-low.limitWithMargin(headroom))).map((depth) => -depth),
    high: side(({ high, within }) =>
      within(
        dormant ? Math.max(high.limitWithMargin(headroom), dormant * high.spread) : high.limitWithMargin(headroom),
      ),
    ),
    centre: each(({ low, high, within }) => (within(high.mean) + within(-low.mean)) / 2),
    signed,
  };
}

export function computeChannelRanges(
  graph: Graph,
  placement: Placement,
  extremes: ReadonlyMap<string, MinMaxStatistics>,
  fitting: RangeFitOptions,
): Map<string, ChannelRanges> {
  const tokens = new Set(
    listTokenLayers(graph, placement).map(({ input }) => placement.pairs.get(input.name)?.paramsSource),
  );
  const entries = listTensorsWithOwnParams(placement).map((name): [string, ChannelRanges] => {
    const value = graph.value(name);
    const measured = required(extremes.get(findObservedTensor(value).name), `extremes of ${name}`);
    const kind = { naive: placement.pairs.get(name)?.naive ?? false, onTokens: tokens.has(name) };
    return [name, envelopeOf(value, measured, fitting, kind)];
  });
  return new Map(entries);
}

/** The range of the whole tensor, after its channels are encoded. It always holds zero. */
export function computeTensorRange(envelope: ChannelRanges, encoding?: Affine): Range {
  const range = { low: 0, high: 0 };
  for (let c = 0; c < envelope.low.length; c++) {
    const [scale, shift] = encoding ? [encoding.scale[c], encoding.shift[c]] : [1, 0];
    range.low = Math.min(range.low, envelope.low[c] * scale + shift);
    range.high = Math.max(range.high, envelope.high[c] * scale + shift);
  }
  return range;
}
