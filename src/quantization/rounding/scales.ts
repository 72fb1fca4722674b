/** Symmetric per-channel and per-tensor scales for int8 weights. */

import { MAX_ADJACENT_WEIGHT_SUM } from '../../backends/targets/targets.js';
import { getMaxMagnitude, type WeightLimit } from './limits.js';

/** The layout of a weight tensor: [outputChannels][inputChannelsPerGroup][kernelPositions]. */
export interface WeightShape {
  /** The number of output channels. */
  outputChannels: number;
  /** The number of input channels that one output reads: all of them, or one group's in a grouped Conv. */
  inputChannelsPerGroup: number;
  /** The number of kernel positions: 9 for a 3×3 Conv, and 1 for a Gemm or a MatMul. */
  kernelPositions: number;
}

/** The largest magnitude of a quantized bias. It leaves half of the int32 accumulator's range for the products. */
export const MAX_QUANTIZED_BIAS = 2 ** 30;
/** The scale of a channel whose weights are all zero, since a scale must be positive. */
const MIN_SCALE = 1e-18;

/** Returns the largest magnitude among the values from index `start` up to `end`, or NaN if any of them is NaN. */
export function computeAbsMax(values: Float32Array, start: number, end: number): number {
  let absMax = 0;
  // A plain comparison is several times as fast as Math.max, but ignores NaN. The total is there to detect it.
  let total = 0;
  for (let i = start; i < end; i++) {
    const magnitude = Math.abs(values[i]);
    total += magnitude;
    if (magnitude > absMax) absMax = magnitude;
  }
  return Number.isNaN(total) ? total : absMax;
}

/**
 * Returns the largest magnitude of the sum of two weights on input channels 2k and 2k + 1, at the same kernel position.
 * Without VNNI, x64 kernels add those two products in a saturating int16.
 */
function computePairSumAbsMax(weights: Float32Array, start: number, end: number, kernelPositions: number): number {
  let absMax = 0;
  for (let positionStart = start; positionStart < start + kernelPositions; positionStart++) {
    for (let i = positionStart; i < end; i += 2 * kernelPositions) {
      const magnitude = Math.abs(weights[i] + weights[i + kernelPositions]);
      if (magnitude > absMax) absMax = magnitude;
    }
  }
  return absMax;
}

interface WeightScaleOptions {
  /**
   * The restriction on the quantized weights, which sets their largest magnitude. 'pair-sum' also limits the sum of two
   * adjacent weights.
   */
  limit: WeightLimit;
  perTensor: boolean;
  /** Returns an output channel's |bias| / input scale, or 0 if the bias is not quantized. */
  getBiasOverInputScale: (outputChannel: number) => number;
}

/**
 * Returns the smallest scales at which neither the weights nor the int32 bias overflow: one per output channel, or a
 * single one if `perTensor` is set.
 */
export function computeWeightScales(
  weights: Float32Array,
  { outputChannels, inputChannelsPerGroup, kernelPositions }: WeightShape,
  { limit, perTensor, getBiasOverInputScale }: WeightScaleOptions,
): Float32Array {
  const weightsPerOutput = inputChannelsPerGroup * kernelPositions;
  const scales = new Float32Array(outputChannels).map((_, outputChannel) => {
    const start = outputChannel * weightsPerOutput;
    const end = start + weightsPerOutput;
    const scaleForWeights = computeAbsMax(weights, start, end) / getMaxMagnitude(limit);
    const scaleForPairs =
      limit === 'pair-sum' ? computePairSumAbsMax(weights, start, end, kernelPositions) / MAX_ADJACENT_WEIGHT_SUM : 0;
    const scaleForBias = getBiasOverInputScale(outputChannel) / MAX_QUANTIZED_BIAS;
    return Math.max(scaleForWeights, scaleForPairs, scaleForBias, MIN_SCALE);
  });
  return perTensor ? Float32Array.of(scales.reduce((a, b) => Math.max(a, b))) : scales;
}
