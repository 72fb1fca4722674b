/**
 * Turns min/max statistics into per-channel calibration ranges, from which cross-layer equalization and each tensor's
 * range follow.
 *
 * A *peak* is a channel's maximum, or its negated minimum, on one sample. A range covers the largest peak plus a
 * *margin* for unseen data, counted in standard deviations of the peak. A *placement* lists the Q/DQ pairs of a graph,
 * by tensor name, and the layers that run in int8.
 */

import { KenosisError, required } from '../../common/errors.js';
import type { Affine } from '../../ir/graph/affine.js';
import { observedElementCount } from '../../ir/graph/dims.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Node, Value } from '../../ir/graph/node.js';
import { clipBounds, isGemmOverTokens, isReluLike } from '../../ir/operators.js';
import { findSaturationBounds } from '../../passes/patterns/gated-activations.js';
import type { Placement, Range } from '../qdq/qdq-plan.js';
import { RANGE_MARGIN, SPARSE_TENSORS } from './defaults.js';
import type { MinMaxStatistics } from './min-max.js';
import { type ChannelPeaks, limitPeaksToMedianMultiple } from './peak-statistics.js';

/** The number of steps between the lowest and the highest 8-bit value. */
const INT8_STEPS = 255;

/**
 * The calibration range of each channel of one tensor. If the tensor was observed per tensor, each array has one entry.
 */
export interface ChannelRanges {
  low: Float64Array;
  high: Float64Array;
  /** The midpoint between each channel's mean minimum and mean maximum. */
  centre: Float64Array;
  /** Whether any sample had a negative value. If not, `low` stays at zero or above, whatever the margin. */
  hasNegativeValues: boolean;
}

/** The options for deriving ranges from peaks. With none set, the ranges are the plain minimum and maximum. */
export interface RangeFitOptions {
  /**
   * Each tensor gets the margin that minimizes rounding error + `clippingCost` × clipping error. If this is absent,
   * there is no margin.
   */
  clippingCost?: number;
  /** The smallest margin, in standard deviations of a channel's peak. It applies only if `clippingCost` is set. */
  minMargin?: number;
  /** Peaks beyond this multiple of the tensor's median peak are clipped. */
  clipFactor?: number;
  /** The names of the tensors to which `clipFactor` applies. By default, all. */
  clippedTensors?: ReadonlySet<string>;
}

/**
 * Returns the tensor to observe in order to calibrate `value`. For the output of a ReLU that is its input, where a
 * channel that was never positive still shows how near it came.
 */
export function findTensorToObserve(value: Value): Value {
  return value.producer && isReluLike(value.producer) ? value.producer.input : value;
}

/**
 * Lists the tensors that need calibrating. The others take their quantization parameters from another tensor, their
 * `paramsSource`, as a Reshape's output does from its input, or from a trained quantizer.
 */
export function listTensorsToCalibrate(placement: Placement): string[] {
  return [...placement.pairs]
    .filter(([name, pair]) => pair.paramsSource === name && !pair.trainedQuantizer)
    .map(([name]) => name);
}

/** Lists the int8 Gemms whose input has one row per token of a sequence, as in a transformer. */
export function listInt8GemmsOverTokens(graph: Graph, placement: Placement): Node[] {
  return [...placement.integerLayers].map((id) => graph.node(id)).filter(isGemmOverTokens);
}

/** The statistics of one channel. */
interface Channel {
  /** The negated minimum on each sample. */
  low: ChannelPeaks;
  /** The maximum on each sample. */
  high: ChannelPeaks;
  /**
   * Clamps a value to the interval that matters: what the tensor's producer can output, and where its consumers do not
   * saturate.
   */
  clamp: (value: number) => number;
}

/**
 * Returns the margin with the least expected error on a new sample: rounding error plus `clippingCost` times clipping
 * error.
 */
function chooseMargin(channels: readonly Channel[], valuesPerChannel: number, clippingCost: number): number {
  const costs = RANGE_MARGIN.candidates.map((margin) => {
    let cost = 0;
    for (const { low, high, clamp } of channels) {
      const step = (clamp(high.limitWithMargin(margin)) - clamp(-low.limitWithMargin(margin))) / INT8_STEPS;
      const clampNegated = (negated: number): number => -clamp(-negated);
      const clippingError =
        high.leaveOneOutClippingError(margin, clamp) + low.leaveOneOutClippingError(margin, clampNegated);
      // Rounding adds step² / 12 to every value. The clipping error is that of a single value, the largest peak, so it
      // is averaged over all the values observed.
      const observedValues = high.values.length * valuesPerChannel;
      cost += step ** 2 / 12 + (clippingCost * clippingError) / observedValues;
    }
    return cost;
  });
  return RANGE_MARGIN.candidates[costs.indexOf(Math.min(...costs))];
}

/** Raises every channel's bound to at least the k-th largest, where k = ⌈channel count / `channelsPerOutlier`⌉. */
function raiseToSharedBound(bounds: Float64Array): Float64Array {
  const outlierCount = Math.ceil(bounds.length / SPARSE_TENSORS.channelsPerOutlier);
  const sharedBound = bounds.toSorted()[bounds.length - outlierCount];
  return bounds.map((bound) => Math.max(bound, sharedBound));
}

/** The role of a quantized tensor in its graph. */
interface TensorRole {
  /**
   * Whether the tensor has a Q/DQ pair only under `--placement naive`, the unoptimized placement that is used for
   * comparisons. Its range is then not narrowed to where its consumers saturate.
   */
  isNaivePair: boolean;
  /** Whether the tensor is the input of an int8 Gemm, and has one row per token. */
  holdsTokens: boolean;
}

/** Computes the per-channel ranges of one tensor. */
function fitChannelRanges(
  value: Value,
  minMax: MinMaxStatistics,
  { clippingCost, minMargin = 0, clipFactor, clippedTensors }: RangeFitOptions,
  { isNaivePair, holdsTokens }: TensorRole,
): ChannelRanges {
  const clipsOutlierPeaks = clippedTensors?.has(value.name) ?? true;
  const lowPeaks = limitPeaksToMedianMultiple(minMax.low, clipsOutlierPeaks ? clipFactor : undefined);
  const highPeaks = limitPeaksToMedianMultiple(minMax.high, clipsOutlierPeaks ? clipFactor : undefined);
  if (!highPeaks.length || [...lowPeaks, ...highPeaks].some(({ values }) => !values.length)) {
    const remedy = 'Check the preprocessing, or keep the layers that read it in float with --exclude';
    throw new KenosisError(
      'invalid-data',
      `"${value.producer?.displayName ?? value.name}" is not finite on any sample. ${remedy}.`,
    );
  }

  const producerClipBounds = clipBounds(value.producer);
  const [producerMin, producerMax] =
    producerClipBounds ?? (value.producer?.typeUnlessExcluded === 'Sigmoid' ? [0, 1] : [-Infinity, Infinity]);
  const hasNegativeValues = producerMin < 0 && lowPeaks.some(({ largest }) => largest > 0);
  // Beyond these bounds every consumer's output is constant, as a HardSwish's is below -3.
  const getSaturationBounds = findSaturationBounds(value);
  const isPerChannel = highPeaks.length > 1;
  const channels = highPeaks.map((high, c): Channel => {
    const [consumerMin, consumerMax] = isNaivePair
      ? [-Infinity, Infinity]
      : getSaturationBounds(isPerChannel ? c : undefined);
    // If even the maximum is typically negative, as in the logits of a sparse heat map, the signal lies where the
    // consumer is nearly saturated. The lower bound then moves down by the median maximum's distance from zero.
    const extendedConsumerMin = consumerMin < 0 ? consumerMin + Math.min(0, minMax.high.median) : consumerMin;
    const min = Math.max(producerMin, extendedConsumerMin, hasNegativeValues ? -Infinity : 0);
    const max = Math.min(producerMax, consumerMax);
    return { low: lowPeaks[c], high, clamp: (x) => Math.max(min, Math.min(max, x)) };
  });

  const valuesPerChannel = Math.max(1, observedElementCount(value) / channels.length);
  const bestMargin = clippingCost ? chooseMargin(channels, valuesPerChannel, clippingCost) : 0;
  // A tensor of tokens that needs a very wide margin is sparse, as a GELU's output is. A channel's own peaks then say
  // little, since any channel may be large on the next input. So most channels share one range, and get only
  // `minMargin`.
  const isSparse =
    holdsTokens && bestMargin > SPARSE_TENSORS.marginThreshold && channels.length > SPARSE_TENSORS.channelsPerOutlier;
  const margin = clippingCost ? Math.max(minMargin, isSparse ? 0 : bestMargin) : 0;

  // After a ReLU, and if margins are in use, each channel's upper bound is at least a fixed number of standard
  // deviations of its peak. So a channel that was never positive in calibration still gets a bound above zero.
  const hasMinUpperBound = clippingCost && producerClipBounds && producerMin === 0;
  const highs = Float64Array.from(channels, ({ high, clamp }) => {
    // The largest peak plus `margin` standard deviations.
    const limit = high.limitWithMargin(margin);
    return clamp(
      hasMinUpperBound ? Math.max(limit, RANGE_MARGIN.minReluUpperBoundInStdDevs * high.standardDeviation) : limit,
    );
  });
  const negatedLows = Float64Array.from(channels, ({ low, clamp }) => -clamp(-low.limitWithMargin(margin)));
  return {
    low: (isSparse ? raiseToSharedBound(negatedLows) : negatedLows).map((negated) => -negated),
    high: isSparse ? raiseToSharedBound(highs) : highs,
    centre: Float64Array.from(channels, ({ low, high, clamp }) => (clamp(high.mean) + clamp(-low.mean)) / 2),
    hasNegativeValues,
  };
}

/**
 * Computes the per-channel ranges of every tensor that has its own quantization parameters, by tensor name.
 *
 * @throws KenosisError If a tensor has a channel that is not finite on any sample.
 */
export function computeChannelRanges(
  graph: Graph,
  placement: Placement,
  minMaxByTensor: ReadonlyMap<string, MinMaxStatistics>,
  options: RangeFitOptions,
): Map<string, ChannelRanges> {
  const tokenTensors = new Set(
    listInt8GemmsOverTokens(graph, placement).map(({ input }) => placement.pairs.get(input.name)?.paramsSource),
  );
  const rangesByTensor = new Map<string, ChannelRanges>();
  for (const name of listTensorsToCalibrate(placement)) {
    const value = graph.value(name);
    const minMax = required(minMaxByTensor.get(findTensorToObserve(value).name), `min/max of ${name}`);
    const role = { isNaivePair: placement.pairs.get(name)?.naive ?? false, holdsTokens: tokenTensors.has(name) };
    rangesByTensor.set(name, fitChannelRanges(value, minMax, options, role));
  }
  return rangesByTensor;
}

/**
 * Returns the range that covers zero and all of a tensor's channels, after the per-channel `transform` of equalization
 * if there is one.
 */
export function computeTensorRange(channelRanges: ChannelRanges, transform?: Affine): Range {
  const range = { low: 0, high: 0 };
  for (let c = 0; c < channelRanges.low.length; c++) {
    const scale = transform ? transform.scale[c] : 1;
    const shift = transform ? transform.shift[c] : 0;
    range.low = Math.min(range.low, channelRanges.low[c] * scale + shift);
    range.high = Math.max(range.high, channelRanges.high[c] * scale + shift);
  }
  return range;
}
