/**
 * Predicts the time and the error of layers under the matrix schemes, so that allocation can weigh them against static
 * quantization. Times are in nanoseconds. An error is the squared error at the model's outputs over their squared signal.
 *
 * The layers are Gemms whose input has one *row* for each token, and whose weights are stored as [outputs][inputs].
 * Rounding with a step of Δ adds noise of variance Δ² / 12.
 */

import type { LinearAlgebra } from '../../../backends/runtime/linear-algebra.js';
import type { CostModel, Kernel } from '../../../backends/targets/costs.js';
import { computeGemmWork, estimateKernelTime } from '../../../backends/targets/costs.js';
import type { TransformConfig } from '../../../common/api/plan.js';
import { groupConnected } from '../../../common/group-connected.js';
import { sampleByImportance, sum } from '../../../common/math.js';
import { observedElementCount } from '../../../ir/graph/dims.js';
import { consumersExceptShapeOps } from '../../../ir/operators.js';
import type { LoadedMatrix, MatrixUse } from '../../../passes/patterns/weight-matrices.js';
import { findMatrixUse, loadMatrix } from '../../../passes/patterns/weight-matrices.js';
import { estimateFloatTime } from '../../allocation/estimates/node-costs.js';
import type { LayerOption } from '../../allocation/min-cut/problem.js';
import type { TokenGradient } from '../../allocation/sensitivity/token-gradients.js';
import { getSaturationSafeLimit, getTypicalQuantizedAbsMax } from '../../rounding/limits.js';
import { computeAbsMax } from '../../rounding/scales.js';
import type { ActivationTransforms } from '../../transforms/dynamic/activation-transforms.js';
import {
  applyActivationTransforms,
  computeWeightFactors,
  transformRow,
} from '../../transforms/dynamic/activation-transforms.js';
import type { LayerSample } from '../../transforms/dynamic/choose-activation-transforms.js';
import {
  createActivationTransforms,
  PER_CHANNEL_TRANSFORMS,
  sampleLayer,
  sampleWeightRows,
} from '../../transforms/dynamic/choose-activation-transforms.js';
import { ROTATION_SIZES } from '../../transforms/dynamic/hadamard-rotation.js';
import { computeSquaredNorm } from '../../transforms/dynamic/row-statistics.js';
import type { EstimateContext, LayerNode } from '../scheme.js';
import { MATMUL_DEFAULTS } from './defaults.js';

/** The number of steps between the ends of an 8-bit range. */
const UINT8_STEPS = 255;

/** The predictions for some layers under one choice of activation transforms. */
interface DynamicEstimate {
  transforms: TransformConfig;
  time: number;
  error: number;
}

/** Returns the width of the smallest range that holds zero and every value of these rows, each divided by its divisor. */
function computeRangeWidth(rows: readonly Float32Array[], divisors: readonly number[] = []): number {
  let low = 0;
  let high = 0;
  for (const [index, row] of rows.entries()) {
    const factor = 1 / (divisors[index] ?? 1);
    for (let k = 0; k < row.length; k++) {
      low = Math.min(low, factor * row[k]);
      high = Math.max(high, factor * row[k]);
    }
  }
  return high - low;
}

/** One sampled token of one layer, with the gradient that flows back to the layer's input. */
interface SampledToken {
  input: Float32Array;
  inputGradient: Float32Array;
  /** The squared norm of the gradient at the layer's output. */
  squaredGradientNorm: number;
  /** The number of tokens that it stands for. */
  count: number;
}

/** One layer's sampled tokens and output channels. */
interface SampledLayer {
  tokens: SampledToken[];
  /** Each has its weights, and the share of the layer's sensitivity that it stands for. */
  outputChannels: { weights: Float32Array; sensitivityShare: number }[];
}

/**
 * Samples a matrix's output channels in proportion to how much their rounding is likely to add to the error. In a
 * transformer, a few channels with huge weights cause most of it, and an even sample would miss them.
 */
function sampleOutputChannels(matrix: LoadedMatrix, sensitivities: Float64Array): SampledLayer['outputChannels'] {
  const { values, inputChannels } = matrix;
  const getWeights = (channel: number): Float32Array =>
    values.subarray(channel * inputChannels, (channel + 1) * inputChannels);
  const importances = Array.from(
    sensitivities,
    (sensitivity, channel) => sensitivity * computeAbsMax(getWeights(channel), 0, inputChannels),
  );
  const totalSensitivity = sum([...sensitivities]);
  return sampleByImportance(importances, MATMUL_DEFAULTS.estimatedOutputChannels).map(({ index, count }) => ({
    weights: getWeights(index).slice(),
    sensitivityShare: (count * sensitivities[index]) / totalSensitivity,
  }));
}

/** Backpropagates each sampled token's gradient through a layer. */
async function sampleTokens(
  matrix: LoadedMatrix,
  tokens: readonly TokenGradient[],
  algebra: LinearAlgebra,
): Promise<SampledToken[]> {
  const { values, inputChannels, outputChannels } = matrix;
  const gradients = new Float32Array(tokens.length * outputChannels);
  for (const [index, { gradient }] of tokens.entries()) gradients.set(gradient, index * outputChannels);
  const inputGradients = await algebra.multiply(
    { rows: tokens.length, columns: outputChannels, values: gradients },
    { rows: outputChannels, columns: inputChannels, values },
  );
  return tokens.map(({ input, gradient, count }, index) => ({
    input,
    inputGradient: inputGradients.subarray(index * inputChannels, (index + 1) * inputChannels),
    squaredGradientNorm: computeSquaredNorm(gradient),
    count,
  }));
}

/** Returns the change that rounding a row to multiples of `step` causes in the quantity whose gradient this is. */
function simulateRounding(row: Float32Array, gradient: Float32Array, step: number): number {
  let change = 0;
  for (let k = 0; k < row.length; k++) change += gradient[k] * (Math.round(row[k] / step) * step - row[k]);
  return change;
}

/**
 * Predicts, for each token, the variance that rounding the weights to nearest adds to an output channel. The channels are
 * weighted by their sensitivity.
 */
function predictWeightNoises(
  outputChannels: SampledLayer['outputChannels'],
  inputs: readonly Float32Array[],
  weightLevels: number,
): number[] {
  const squaredInputNorms = inputs.map((row) => computeSquaredNorm(row));
  const noises = inputs.map(() => 0);
  for (const { weights, sensitivityShare } of outputChannels) {
    const step = computeAbsMax(weights, 0, weights.length) / weightLevels;
    // One huge weight can make the step so large that most other weights are rounded to zero. Their errors then add up as
    // the signal does, and not as noise.
    const isCoarse =
      weights.filter((weight) => Math.abs(weight) < step / 2).length >
      MATMUL_DEFAULTS.coarseZeroFraction * weights.length;
    for (const [index, row] of inputs.entries()) {
      const simulated = isCoarse ? simulateRounding(weights, row, step) ** 2 : 0;
      noises[index] += sensitivityShare * Math.max(simulated, (squaredInputNorms[index] * step ** 2) / 12);
    }
  }
  return noises;
}

/**
 * Predicts the error that rounding a layer's input and its weights causes after these transforms, with one scale for the
 * whole input and with one for each token.
 *
 * @param weightLevels The quantized value of an output channel's largest weight.
 */
function predictErrors(
  { tokens, outputChannels }: SampledLayer,
  { extremeRows, isEmbedding }: LayerSample,
  transforms: ActivationTransforms,
  weightLevels: number,
): Record<'perTensor' | 'perToken', number> {
  const inputs = applyActivationTransforms(
    tokens.map(({ input }) => input),
    transforms,
  );
  const absMaxes = inputs.map((row) => computeAbsMax(row, 0, row.length) || 1);
  const weightFactors = computeWeightFactors(transforms, inputs[0].length, isEmbedding);
  const tensorStep =
    computeRangeWidth([...inputs, ...applyActivationTransforms(extremeRows, transforms)]) / UINT8_STEPS;
  const relativeTokenStep = computeRangeWidth(inputs, absMaxes) / UINT8_STEPS;
  const weightNoises = predictWeightNoises(
    outputChannels.map((channel) => ({
      ...channel,
      weights: transformRow(channel.weights, weightFactors, transforms.rotationSize),
    })),
    inputs,
    weightLevels,
  );

  const gradients = tokens.map(({ inputGradient }) =>
    transformRow(inputGradient, weightFactors, transforms.rotationSize),
  );
  const sumOverTokens = (getError: (index: number) => number): number =>
    sum(tokens.map(({ count }, index) => count * getError(index)));
  const weightError =
    MATMUL_DEFAULTS.gptqResidualFraction *
    sumOverTokens((index) => weightNoises[index] * tokens[index].squaredGradientNorm);
  // Values far below the step are rounded to zero, and their errors then add up as the signal does, and not as noise.
  // Simulating the rounding shows that, but on so few tokens it can also come out low by chance.
  const predictInputError = (getStep: (index: number) => number): number =>
    Math.max(
      sumOverTokens((index) => (computeSquaredNorm(gradients[index]) * getStep(index) ** 2) / 12),
      sumOverTokens((index) => simulateRounding(inputs[index], gradients[index], getStep(index)) ** 2),
    );
  return {
    perTensor: weightError + predictInputError(() => tensorStep),
    perToken: weightError + predictInputError((index) => relativeTokenStep * absMaxes[index]),
  };
}

/** Predicts the time of some layers that read one input, with the nodes that their transforms add. */
function predictTime(uses: readonly MatrixUse[], transforms: ActivationTransforms, costs: CostModel): number {
  const { means, smoothingScales, outlierChannels, rotationSize, perToken } = transforms;
  const [{ node, matrix }] = uses;
  const inputCount = observedElementCount(node.input);
  const rowCount = inputCount / matrix.inputChannels;
  const timeOnInput = (kernel: Kernel): number => estimateKernelTime(costs, kernel, inputCount);
  const timeOfProduct = (kernel: Kernel, ...sizes: [number, number, number]): number =>
    estimateKernelTime(costs, kernel, computeGemmWork(...sizes));

  let time = 0;
  const isReadOnlyByLayers = consumersExceptShapeOps(node.input).length === uses.length;
  const foldsIntoNorm = isReadOnlyByLayers && node.input.producer?.type === 'LayerNormalization' && !outlierChannels;
  if (!foldsIntoNorm)
    time += [means, smoothingScales ?? outlierChannels].filter(Boolean).length * timeOnInput('floatArithmetic');
  // A Reshape, or a node on one value for each token, takes only the time of its call.
  const callTime = estimateKernelTime(costs, 'floatCopy', 0);
  if (rotationSize)
    time += timeOfProduct('floatGemm', inputCount / rotationSize, rotationSize, rotationSize) + 2 * callTime;
  if (perToken) time += timeOnInput('floatGlobalPool') + callTime + timeOnInput('floatArithmetic');
  // Without a rotation, a token's lowest value counts too.
  if (perToken && !rotationSize) time += timeOnInput('floatGlobalPool') + 2 * callTime;

  for (const [index, { inputChannels, outputChannels }] of uses.map((use) => use.matrix).entries()) {
    const timeOnOutput = estimateKernelTime(costs, 'floatArithmetic', rowCount * outputChannels);
    // The work on the input positions is their quantization, which the runtime does once for all the layers.
    const work = computeGemmWork(rowCount, inputChannels, outputChannels);
    time += estimateKernelTime(costs, 'dynamicGemm', index === 0 ? work : { ...work, inputPositions: 0 });
    // After a Mul by the tokens' scales, the bias needs an Add of its own.
    if (perToken) time += 2 * timeOnOutput;
    if (outlierChannels)
      time += timeOfProduct('floatGemm', rowCount, outlierChannels.length, outputChannels) + timeOnOutput;
  }
  return time;
}

/** Lists every combination of the transforms other than per-token scaling, for an input of this many channels. */
function listChannelTransforms(inputChannels: number): TransformConfig[] {
  // On many tokens, a larger block takes several times as long as the smallest, and removes little more error.
  const rotations = ROTATION_SIZES.slice(0, 1)
    .filter((size) => inputChannels % size === 0)
    .map((rotation) => ({ rotation }));
  return PER_CHANNEL_TRANSFORMS.flatMap((perChannel) =>
    [{}, ...rotations].map((rotation) => ({ ...perChannel, ...rotation })),
  );
}

/**
 * Predicts the time and the error of dynamic quantization under each combination of activation transforms, or under the
 * pinned one. Returns nothing for layers that do not run on a sequence of tokens, or whose sensitivity is unknown.
 */
export async function estimateDynamicLayers(
  layers: readonly LayerNode[],
  { pin, sensitivities, sampleInputRows, algebra, target }: EstimateContext,
): Promise<DynamicEstimate[]> {
  const analyzedUses = layers.flatMap(({ node }) => {
    const use = findMatrixUse(node, 1);
    const { sensitivity, tokenGradients } = sensitivities.get(node.id) ?? {};
    return use?.matrix.isOutputMajor && sensitivity && tokenGradients?.length
      ? [{ ...use, sensitivity, tokenGradients }]
      : [];
  });
  if (analyzedUses.length < layers.length) return [];

  const { inputStatistics, preservesZeroTokens } = await sampleInputRows();
  const [{ matrix }] = analyzedUses;
  const { rows = [], largestRow } = inputStatistics?.get(matrix) ?? {};
  if (!largestRow) return [];
  const sampledLayers: SampledLayer[] = [];
  const weightRows: Float32Array[] = [];
  for (const use of analyzedUses) {
    const loaded = loadMatrix(use.matrix);
    const tokens = await sampleTokens(loaded, use.tokenGradients, algebra);
    sampledLayers.push({ tokens, outputChannels: sampleOutputChannels(loaded, use.sensitivity) });
    weightRows.push(...sampleWeightRows(loaded));
  }
  const sample = sampleLayer([...rows, largestRow], weightRows, false);
  const limit = target.hasSaturatingInt16Accumulation ? getSaturationSafeLimit(matrix.inputChannels) : 'none';
  // Layers that only share a weight, as in ALBERT, each transform their own input.
  const usesByInput = groupConnected(analyzedUses, ({ node }) => [node.input]);

  return (pin?.transforms ? [pin.transforms] : listChannelTransforms(matrix.inputChannels)).flatMap((config) => {
    const transforms = createActivationTransforms(config, sample, { preservesZeroTokens });
    const errors = sampledLayers.map((layer) =>
      predictErrors(layer, sample, transforms, getTypicalQuantizedAbsMax(limit)),
    );
    return (pin?.transforms ? [config] : [config, { ...config, perToken: true }]).map((variant) => ({
      transforms: variant,
      time: sum(
        usesByInput.map((uses) => predictTime(uses, { ...transforms, perToken: variant.perToken }, target.costs)),
      ),
      error:
        MATMUL_DEFAULTS.dynamicErrorFactor *
        sum(errors.map(({ perTensor, perToken }) => (variant.perToken ? perToken : perTensor))),
    }));
  });
}

/** Predicts the time and the error of pinned group-wise layers, from the error that per-channel int8 weights would have. */
export function estimateGroupWiseLayers(
  layers: readonly LayerNode[],
  bits: number,
  { pin, errorModel, target }: EstimateContext,
): LayerOption[] {
  if (!pin) return [];
  const estimateTime = ({ node, matrix }: MatrixUse): number => {
    if (target.groupWiseSupport === 'dequantized') return estimateFloatTime(node, target.costs);
    const { inputChannels, outputChannels } = matrix;
    const work = computeGemmWork(observedElementCount(node.input) / inputChannels, inputChannels, outputChannels);
    return estimateKernelTime(target.costs, 'blockGemm', work);
  };
  const uses = layers.flatMap(({ node }) => findMatrixUse(node, 1) ?? []);
  const int8Error = sum(uses.map(({ node }) => errorModel.predictWeightError(node, target)?.weightOnly ?? 0));
  // Each bit fewer multiplies the squared error by 4.
  return [{ config: pin, time: sum(uses.map(estimateTime)), error: 4 ** (8 - bits) * int8Error }];
}
