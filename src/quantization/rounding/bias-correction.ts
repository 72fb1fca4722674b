/**
 * Bias correction: Nagel et al., "Data-Free Quantization Through Weight Equalization and Bias Correction", 2019.
 *
 * Rounding the weights shifts the mean of a layer's output by (quantized weights - weights) · E[x]. Subtracting that
 * shift from the bias removes it at no run-time cost. Here E[x] is measured on the calibration data.
 */

import type { Affine } from '../../ir/graph/affine.js';
import { biasOrZeros, firstInputChannel, type Layer } from '../../ir/graph/layer.js';
import type { Hessian } from '../observers/hessians.js';
import { getWeightScale, type RoundingProblem } from './round-to-nearest.js';

/**
 * Returns E[x]: the mean input at each input channel and kernel position, as [channel][position]. The Hessian holds the
 * sum of `patchCount` *patches*, each being the inputs behind one output value.
 *
 * @param inputTransform The per-channel scale and shift that cross-layer equalization applied to the input after the
 *   statistics were collected.
 */
export function computePatchMeans(
  { sums, patchCount }: Hessian,
  kernelPositions: number,
  inputTransform?: Affine,
): Float64Array {
  return sums.map((sum, i) => {
    const channel = Math.floor(i / kernelPositions);
    const mean = sum / patchCount;
    return inputTransform ? mean * inputTransform.scale[channel] + inputTransform.shift[channel] : mean;
  });
}

/** Returns the layer's bias plus the mean output that rounding its weights to `quantized` has lost. `problem` holds the float weights and their scales. */
export function computeCorrectedBias(
  problem: RoundingProblem,
  quantized: Int8Array,
  layer: Layer,
  inputMeans: Float64Array,
): Float64Array {
  const { weights } = problem;
  const weightsPerOutput = layer.inputChannelsPerGroup * layer.kernelPositions;
  return Float64Array.from(biasOrZeros(layer), (bias, output) => {
    const weightsStart = output * weightsPerOutput;
    // In a grouped Conv, each output reads only some of the input channels.
    const meansStart = firstInputChannel(layer, output) * layer.kernelPositions;
    const scale = getWeightScale(problem, output);
    let meanError = 0;
    for (let i = 0; i < weightsPerOutput; i++) {
      const weightError = weights[weightsStart + i] - quantized[weightsStart + i] * scale;
      meanError += weightError * inputMeans[meansStart + i];
    }
    return bias + meanError;
  });
}
