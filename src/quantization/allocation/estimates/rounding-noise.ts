/**
 * The uniform-noise model of quantization: rounding with a step of Δ adds independent noise of variance Δ² / 12.
 *
 * That variance times a channel's measured *sensitivity* is what the channel adds to the outputs' *relative error*,
 * their squared error divided by their squared signal. An *equalization exponent* says how far cross-layer equalization
 * will scale a tensor's narrow channels up: 1 gives all channels the same range, and 0 leaves them as they are.
 */
import { firstInputChannel, type Layer } from '../../../ir/graph/layer.js';
import { getTypicalQuantizedAbsMax, type WeightLimit } from '../../rounding/limits.js';
import { computeChannelScale } from '../../transforms/channel-scale.js';
import { MAX_EQUALIZATION_SCALE } from '../../transforms/equalization-scales.js';
import { ROUNDING_NOISE } from '../defaults.js';
import type { TensorSensitivity } from '../sensitivity/tensor-sensitivity.js';

/** The number of steps in an 8-bit range. */
const STEPS_IN_RANGE = 255;

/** Returns the largest value, or 0 if none is positive. */
const maxOrZero = (values: Float64Array): number => values.reduce((a, b) => Math.max(a, b), 0);

const sumArray = (values: Float64Array): number => values.reduce((a, b) => a + b, 0);

/** Returns the width of each channel's range, extended to include zero. */
function computeRangeWidths({ low, high }: TensorSensitivity): Float64Array {
  return high.map((channelHigh, channel) => Math.max(0, channelHigh) - Math.min(0, low[channel]));
}

/** Returns the factor by which equalization is expected to multiply each channel. */
function predictEqualizationScales(tensor: TensorSensitivity, equalizationExponent: number): Float64Array {
  const rangeWidths = computeRangeWidths(tensor);
  const widest = maxOrZero(rangeWidths);
  return rangeWidths.map((rangeWidth) =>
    rangeWidth > 0 ? computeChannelScale(rangeWidth, widest, equalizationExponent, MAX_EQUALIZATION_SCALE) : 1,
  );
}

/** Predicts the relative error that per-tensor 8-bit quantization of an activation adds. */
export function predictActivationRoundingError(tensor: TensorSensitivity, equalizationExponent: number): number {
  const rangeWidths = computeRangeWidths(tensor);
  const tensorRangeWidth = maxOrZero(tensor.high) + maxOrZero(tensor.low.map((low) => -low));
  // Equalization also shifts the channels' ranges so that they overlap. The tensor's range is then only as wide as its
  // widest channel's.
  const step = (equalizationExponent ? maxOrZero(rangeWidths) : tensorRangeWidth) / STEPS_IN_RANGE;
  const channelErrors = predictEqualizationScales(tensor, equalizationExponent).map((scale, channel) => {
    const noiseVariance = (step / scale) ** 2 / 12;
    // A channel whose range is narrower than a step is rounded to a constant, so its error is at most its variance.
    // The range's width stands in for the largest magnitude. The two are equal if the channel has only one sign.
    const signalVariance = (rangeWidths[channel] / ROUNDING_NOISE.absMaxInStandardDeviations) ** 2;
    return tensor.sensitivity[channel] * Math.min(noiseVariance, signalVariance);
  });
  return sumArray(channelErrors);
}

/**
 * Predicts the relative error that per-channel int8 quantization of a layer's weights adds, after GPTQ. The noise in an
 * output channel is the noise of one weight times the total variance of the inputs that the channel reads.
 *
 * @param equalizationExponent The equalization exponent of the layer's input. The weights are divided by the resulting
 *   scales.
 * @param limit The restriction that the target's kernel puts on the range of quantized weights.
 */
export function predictWeightRoundingError(
  layer: Layer,
  input: TensorSensitivity,
  output: TensorSensitivity,
  equalizationExponent: number,
  limit: WeightLimit,
): number {
  const { outputChannels, groups, inputChannelsPerGroup, kernelPositions } = layer;
  const weights = layer.weight.floats();
  const weightsPerOutput = inputChannelsPerGroup * kernelPositions;

  const inputScales = predictEqualizationScales(input, equalizationExponent);
  const inputVariances = inputScales.map((scale, channel) => {
    // `meanAbsMax` is the channel's largest magnitude in a sample, averaged over the samples. `tokens` holds measured
    // statistics, and is set only if the input is a matrix with one row per token.
    const varianceFromAbsMax = (input.meanAbsMax[channel] / ROUNDING_NOISE.absMaxInStandardDeviations) ** 2;
    return scale ** 2 * (input.tokens?.meanSquares[channel] ?? varianceFromAbsMax);
  });
  const groupVariances = Array.from(
    { length: groups },
    (_, group) =>
      kernelPositions *
      sumArray(inputVariances.subarray(group * inputChannelsPerGroup, (group + 1) * inputChannelsPerGroup)),
  );
  // One entry for each input channel and kernel position.
  const inverseScales = new Float64Array(groups * weightsPerOutput).map(
    (_, index) => 1 / inputScales[Math.floor(index / kernelPositions)],
  );

  let error = 0;
  for (let channel = 0; channel < outputChannels; channel++) {
    const firstInput = firstInputChannel(layer, channel);
    let absMax = 0;
    for (let i = 0; i < weightsPerOutput; i++) {
      const magnitude =
        Math.abs(weights[channel * weightsPerOutput + i]) * inverseScales[firstInput * kernelPositions + i];
      if (magnitude > absMax) absMax = magnitude;
    }
    const step = absMax / getTypicalQuantizedAbsMax(limit);
    error += (output.sensitivity[channel] * groupVariances[firstInput / inputChannelsPerGroup] * step ** 2) / 12;
  }
  // A residual fraction is GPTQ's error divided by that of rounding to nearest, which `error` holds.
  const { gptqResidualFraction, gptqResidualFractionOnTokens } = ROUNDING_NOISE;
  const errorAfterGptq = (input.tokens ? gptqResidualFractionOnTokens : gptqResidualFraction) * error;
  // Missing statistics give NaN, which counts as no error.
  return errorAfterGptq || 0;
}
