/** Symmetric per-channel and per-tensor scales for int8 weights. */

import { MAX_ADJACENT_WEIGHT_SUM } from '../../backends/targets/targets.js';
import { getMaxMagnitude, type WeightLimit } from './limits.js';

/** The layout of a weight tensor: [outputs][inputChannelsPerGroup][taps]. */
export interface WeightShape {
  /** The number of output channels. */
  outputChannels: number;
  /** The number of input channels that one output reads: all of them, or one group's in a grouped Conv. */
  inputChannelsPerGroup: number;
  /** The number of kernel positions: 9 for a 3×3 Conv, and 1 for a Gemm or a MatMul. */
  kernelPositions: number;
}

/** The largest magnitude of a quantized bias. It leaves half of the int32 accumulator's range for the products. */
const MAX_QUANTIZED_BIAS = 2 ** 30;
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
 * Returns the largest magnitude of the sum of two weights on input channels 2k and 2k + 1, at the same tap. Without
 * VNNI, x64 kernels add those two products in a saturating int16.
 */
function computePairSumAbsMax(weights: Float32Array, start: number, end: number, taps: number): number {
  let absMax = 0;
  for (let tapStart = start; tapStart < start + taps; tapStart++) {
    for (let i = tapStart; i < end; i += 2 * taps) {
      const magnitude = Math.abs(weights[i] + weights[i + taps]);
      if (magnitude > absMax) absMax = magnitude;
    }
  }
  return absMax;
}

interface WeightScaleOptions {
  /** The values that the quantized weights may take. */
  limit: WeightLimit;
  perTensor: boolean;
  /** Returns an output channel's |bias| / input scale, or 0 if the bias is not quantized. */
  biasOverInputScale: (output: number) => number;
}

/**
 * Returns the smallest scales at which neither the weights nor the int32 bias overflow: one per output channel, or one
 * in all.
 */
export function computeWeightScales(
  weights: Float32Array,
  { outputChannels: outputs, inputChannelsPerGroup, kernelPositions: taps }: WeightShape,
  { limit, perTensor, biasOverInputScale }: WeightScaleOptions,
): Float32Array {
  const weightsPerOutput = inputChannelsPerGroup * taps;
  const scales = new Float32Array(outputs).map((_, output) => {
    const start = output * weightsPerOutput;
    const end = start + weightsPerOutput;
    const scaleForWeights = computeAbsMax(weights, start, end) / getMaxMagnitude(limit);
    const scaleForPairs =
      limit === 'pair-sum' ? computePairSumAbsMax(weights, start, end, taps) / MAX_ADJACENT_WEIGHT_SUM : 0;
    const scaleForBias = biasOverInputScale(output) / MAX_QUANTIZED_BIAS;
    return Math.max(scaleForWeights, scaleForPairs, scaleForBias, MIN_SCALE);
  });
  return perTensor ? Float32Array.of(scales.reduce((a, b) => Math.max(a, b))) : scales;
}
