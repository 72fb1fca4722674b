/**
 * The limits on quantized weight values.
 *
 * On x64 CPUs without VNNI, the int8 kernels add the products of input channels 2k and 2k + 1 in a saturating int16, so
 * full-range weights give wrong results. The usual remedy, 7-bit weights (`reduce_range`), costs a whole bit. Limiting
 * only the sum of each such pair of weights costs about half a bit.
 */

import { MAX_ADJACENT_WEIGHT_SUM, type Target } from '../../backends/targets/targets.js';
import { isDepthwise, type Layer } from '../../ir/graph/layer.js';
import { ROUNDING_ERROR_ESTIMATE } from './defaults.js';

/** The largest magnitude of a symmetric int8 weight. */
export const INT8_MAX = 127;
export const INT4_MIN = -8;
export const INT4_MAX = 7;
/** The largest uint8 input for which any two products fit an int16: 2 × 128 × -128 is its lowest value. */
const MAX_UNSATURATING_INPUT = 128;

/** The set of values that a layer's quantized weights may take. */
export type WeightLimit =
  /** The full symmetric int8 range. */
  | 'none'
  /** Int8, where the weights on input channels 2k and 2k + 1 sum to at most `MAX_ADJACENT_WEIGHT_SUM` in magnitude. */
  | 'pair-sum'
  /** Half of `MAX_ADJACENT_WEIGHT_SUM` for each weight, which is safe whichever weights the kernel pairs. */
  | 'half-range'
  /** The full int4 range. */
  | 'int4';

/**
 * Returns the limit that keeps a Gemm, a MatMul or a non-depthwise Conv from saturating. With an odd number of input
 * channels, kernels differ in which weights they pair.
 */
export const getSaturationSafeLimit = (inputChannels: number): WeightLimit =>
  inputChannels % 2 === 0 ? 'pair-sum' : 'half-range';

/**
 * Returns the limit for a layer that runs on the target's integer kernels. Depthwise kernels do not saturate. Pass
 * undefined for a node whose weights' input-channel axis is unknown.
 *
 * @param inputStepCount The largest uint8 value of the layer's input, if that is known to be below 255.
 */
export function getWeightLimit(layer: Layer | undefined, target: Target, inputStepCount = Infinity): WeightLimit {
  if (inputStepCount <= MAX_UNSATURATING_INPUT) return 'none';
  if (!target.hasSaturatingInt16Accumulation || (layer && isDepthwise(layer))) return 'none';
  return layer ? getSaturationSafeLimit(layer.inputChannelsPerGroup) : 'half-range';
}

/** Returns the largest magnitude of a single quantized weight. For int4, only a negative weight can reach it. */
export function getMaxMagnitude(limit: WeightLimit): number {
  if (limit === 'int4') return -INT4_MIN;
  return limit === 'half-range' ? MAX_ADJACENT_WEIGHT_SUM / 2 : INT8_MAX;
}

/** Returns the largest value of the weights' integer type. It applies in addition to `getMaxMagnitude`. */
export const getMaxPositiveValue = (limit: WeightLimit): number => (limit === 'int4' ? INT4_MAX : INT8_MAX);

/**
 * Returns the quantized magnitude that an output channel's largest weight typically gets, for estimates of rounding
 * error.
 */
export function getTypicalQuantizedAbsMax(limit: WeightLimit): number {
  return limit === 'pair-sum'
    ? ROUNDING_ERROR_ESTIMATE.absMaxFractionOfPairSum * MAX_ADJACENT_WEIGHT_SUM
    : getMaxMagnitude(limit);
}
