import { MAX_WEIGHT_PAIR_SUM, type Target } from '../../backends/targets/targets.js';
import { isDepthwise, type Layer } from '../../ir/graph/layer.js';

/**
 * Without VNNI, x64 kernels add the products of input channels 2k and 2k + 1 in a saturating int16, so those two
 * weights may not sum past `PAIR_LIMIT`. With an odd channel count the pairs depend on the kernel, so each weight
 * gets half. A `nibble` has four bits, for -8 to 7.
 */
export type WeightLimit = 'none' | 'pair-sum' | 'half-range' | 'int4';

/** The limit that keeps a dense layer with this many inputs from saturating. */
export const getDenseLayerLimit = (inputs: number): WeightLimit => (inputs % 2 === 0 ? 'pair-sum' : 'half-range');

/** For a layer that runs in integers. A weight that is only stored in them has no limit. */
export function getWeightLimit(layer: Layer | undefined, target: Target): WeightLimit {
  if (!target.pairSumsSaturate || (layer && isDepthwise(layer))) return 'none';
  return layer ? getDenseLayerLimit(layer.groupInputs) : 'half-range';
}

/** In size. Only a nibble's codes reach further below zero than above it. */
export function getMaxMagnitude(limit: WeightLimit): number {
  if (limit === 'int4') return 8;
  return limit === 'half-range' ? MAX_WEIGHT_PAIR_SUM / 2 : 127;
}

export const getMaxPositiveValue = (limit: WeightLimit): number => (limit === 'int4' ? 7 : 127);

/** The code that a row's largest weight gets, on average. Under the limit on pairs, its partner takes about a quarter. */
export function getTypicalPeakValue(limit: WeightLimit): number {
  return limit === 'pair-sum' ? 0.75 * MAX_WEIGHT_PAIR_SUM : getMaxMagnitude(limit);
}
