/**
 * Decides where cross-layer equalization is not worth the time that it takes to undo.
 *
 * After the last weighted layer, no weights can absorb the equalization scales, so an *inverse transform* (a float Mul
 * and Add) must restore the values. That is cheap on a pooled vector, but takes two passes over a whole feature map. A
 * *class* is a set of channels, across tensors, that share one equalization scale.
 */

import { sum } from '../../common/math.js';
import { observedElementCount } from '../../ir/graph/dims.js';
import type { Graph } from '../../ir/graph/graph.js';
import { isMarkedForScaling } from '../../ir/graph/precision.js';
import { type ChannelRanges, computeTensorRange } from '../observers/calibration-ranges.js';
import { EQUALIZATION } from './defaults.js';
import type { ChannelMap } from './trace-channels.js';

/**
 * Returns each channel's *noise ratio*: the fraction of its rounding noise that would remain if it were scaled to fill
 * the tensor's range.
 */
function computeNoiseRatios(ranges: ChannelRanges): Float64Array {
  const { low, high } = computeTensorRange(ranges);
  const tensorWidth = ranges.hasNegativeValues ? 2 * Math.max(high, -low) : high;
  return ranges.high.map((channelHigh, c) => ((channelHigh - ranges.low[c]) / tensorWidth) ** 2);
}

/**
 * Returns the names of the tensors that should stay unequalized, because equalizing them removes too little rounding
 * noise to be worth the time of their inverse transform.
 *
 * @param channelMap The class of each channel of each tensor, and the tensors that would need an inverse transform.
 */
export function findCostlyInverseTransforms(
  graph: Graph,
  channelMap: ChannelMap,
  channelRanges: ReadonlyMap<string, ChannelRanges>,
): Set<string> {
  const getClasses = (name: string): Int32Array => channelMap.tensors.get(name)?.classes ?? new Int32Array();

  // The tensor that gets an inverse transform may be only a slice of a quantized tensor, as when a detector splits
  // scores from boxes. So noise ratios are looked up by class, in one map for each quantized tensor.
  const noiseRatioMaps: Map<number, number>[] = [];
  // The classes of the tensors that the sensitivity analysis marked as worth scaling per channel.
  const markedClasses = new Set<number>();
  for (const [name, ranges] of channelRanges) {
    const classes = getClasses(name);
    const noiseRatios = computeNoiseRatios(ranges);
    noiseRatioMaps.push(new Map([...classes].map((id, c) => [id, noiseRatios[c]])));
    if (isMarkedForScaling(graph.value(name), 'channels')) for (const id of classes) markedClasses.add(id);
  }

  const removesEnoughNoise = (classes: Int32Array): boolean =>
    noiseRatioMaps.some((ratioByClass) => {
      const ratios = [...classes].flatMap((id) => ratioByClass.get(id) ?? []);
      return ratios.length > 0 && sum(ratios) <= EQUALIZATION.maxNoiseRatioForInverseTransform * ratios.length;
    });
  const costly = channelMap.inverseTransformSites.filter(({ tensor }) => {
    const classes = getClasses(tensor);
    const value = graph.value(tensor);
    const isMarked = isMarkedForScaling(value, 'channels') || classes.some((id) => markedClasses.has(id));
    const isFeatureMap = observedElementCount(value) > classes.length;
    return !isMarked && isFeatureMap && !removesEnoughNoise(classes);
  });
  return new Set(costly.map(({ tensor }) => tensor));
}
