/**
 * Group-wise int4 weights with mixed 4-bit and 8-bit precision, rounded with GPTQ ("GPTQ: Accurate Post-Training
 * Quantization for Generative Pre-trained Transformers", Frantar et al., 2022).
 *
 * Every matrix is first rounded to 4 bits. A sensitivity analysis then predicts how much each one's rounding error
 * harms the outputs, and those with the most error per byte are *promoted* to 8 bits. An accuracy target promotes more
 * of them, and a size limit promotes as many as fit. A *part* is one ONNX graph of the model.
 */

import { explainRuntimeTooOld } from '../../backends/targets/runtime-versions.js';
import { formatPercent } from '../../common/format.js';
import type { Job } from '../../common/job.js';
import { roundUp, sum } from '../../common/math.js';
import { GROUP_WISE_OPSET } from '../../ir/onnx/raise-opset.js';
import type { MatrixSensitivity } from '../../models/protocols/protocol.js';
import {
  countMatrixWeights,
  INT4_GROUPWISE,
  MatrixMap,
  type ModelMatrix,
  type WeightMatrix,
} from '../../passes/patterns/weight-matrices.js';
import { type Promotion, selectPromotions, sortByErrorPerByte } from '../allocation/selection/promotions.js';
import {
  analyzeMatrixSensitivity,
  predictErrorPerOutputChannel,
} from '../allocation/sensitivity/matrix-sensitivity.js';
import type { ModelPart, RunContext } from '../prepare/run-context.js';
import { toModelInputs } from '../prepare/sample-sources.js';
import type { SampleSplit } from '../prepare/samples.js';
import { storeLargeConstantsAsFp16 } from '../qdq/emit/store-weights.js';
import { INT4_DEFAULTS } from './defaults.js';
import { emitQuantizedMatmuls } from './matmul/emit-quantized-matmuls.js';
import {
  computeMatrixWeightShare,
  isExemptFromInt4,
  listOptionsIgnoredByMatmulSchemes,
  observeMatmulInputs,
  prepareMatmuls,
  toQuantizedMatmulParts,
} from './matmul/prepare-matmuls.js';
import {
  type MatrixQuantizationContext,
  type OutputSlice,
  promoteSlicesToInt8,
  type QuantizedWeight,
  type QuantizedWeightMap,
  quantizeMatrices,
} from './matmul/quantize-matrices.js';
import type { CandidateSet, QuantizedParts, Scheme } from './scheme.js';

/** The fraction of its 4-bit squared error that a matrix keeps in 8 bits. Each extra bit divides that error by 4. */
const INT8_TO_INT4_ERROR_RATIO = 4 ** -4;

/**
 * A possible promotion of some output channels of a matrix to 8 bits: the `bytes` that it costs, and the 4-bit `error`
 * that it removes.
 */
type SlicePromotion = Promotion & OutputSlice & ModelMatrix;

/**
 * Splits a matrix into the slices of output channels that can be promoted separately. Only a very large matrix gets
 * more than one. That is normally a token embedding or an LM head, whose output channels are tokens that differ widely
 * in sensitivity.
 */
function splitIntoSlices({ tensor, outputChannels }: WeightMatrix, totalWeights: number): OutputSlice[] {
  const { minWeightShare, minOutputChannels, maxSlices, channelMultiple } = INT4_DEFAULTS.slicing;
  const isLarge = tensor.size > minWeightShare * totalWeights && outputChannels >= minOutputChannels;
  const sliceLength = roundUp(outputChannels / (isLarge ? maxSlices : 1), channelMultiple);
  return Array.from({ length: Math.ceil(outputChannels / sliceLength) }, (_, index) => ({
    from: index * sliceLength,
    to: Math.min(outputChannels, (index + 1) * sliceLength),
  }));
}

const sumBytes = (promotions: readonly Promotion[]): number => sum(promotions.map(({ bytes }) => bytes));
const sumErrors = (promotions: readonly Promotion[]): number => sum(promotions.map(({ error }) => error));

/** Selects the promotions that are made when there is no accuracy target or size limit, in order of error per byte. */
function selectDefaultPromotions(promotions: readonly SlicePromotion[]): SlicePromotion[] {
  const minErrorPerByte = (INT4_DEFAULTS.minRelativeErrorToPromote * sumErrors(promotions)) / sumBytes(promotions);
  const maxBytes = INT4_DEFAULTS.maxPromotedShare * sumBytes(promotions);
  const ranked = sortByErrorPerByte(promotions).filter(({ bytes, error }) => error / bytes > minErrorPerByte);
  return ranked.filter((_, rank) => sumBytes(ranked.slice(0, rank)) < maxBytes);
}

/**
 * Lists every possible promotion, with its cost in bytes and its predicted error. A matrix whose sensitivity was not
 * measured is assumed to have the mean error per byte, or a multiple of that if it is an embedding.
 */
function listPromotions(
  matrices: readonly ModelMatrix[],
  int4Weights: QuantizedWeightMap,
  sensitivities: readonly MatrixSensitivity[],
  allowSlicing: boolean,
): SlicePromotion[] {
  // A matrix has one sensitivity for each node that uses it.
  const sensitivitiesByMatrix = new MatrixMap<MatrixSensitivity[]>();
  for (const sensitivity of sensitivities) {
    const earlier = sensitivitiesByMatrix.get(sensitivity.matrix) ?? [];
    sensitivitiesByMatrix.set(sensitivity.matrix, [...earlier, sensitivity]);
  }

  // No matrix is a large share of an infinite total, so none is then sliced.
  const totalWeights = allowSlicing ? countMatrixWeights(matrices) : Infinity;
  const slices = matrices.flatMap((modelMatrix) => {
    const { matrix } = modelMatrix;
    // The residual is the matrix's 4-bit rounding error.
    const residual = int4Weights.get(matrix)?.slices[0].residual;
    const channelErrors = residual && predictErrorPerOutputChannel(residual, sensitivitiesByMatrix.get(matrix));
    return splitIntoSlices(matrix, totalWeights).map(({ from, to }) => ({
      ...modelMatrix,
      from,
      to,
      // Promotion adds half a byte to each weight.
      bytes: ((to - from) * matrix.inputChannels) / 2,
      error: channelErrors && sum([...channelErrors.subarray(from, to)]),
    }));
  });

  const measured = slices.flatMap(({ error, bytes }) => (error === undefined ? [] : { error, bytes }));
  const meanErrorPerByte = sumErrors(measured) / sumBytes(measured) || 1;
  return slices.map(({ error, ...slice }) => {
    const factor = slice.isEmbedding ? INT4_DEFAULTS.unmeasuredEmbeddingErrorFactor : 1;
    return { ...slice, error: error ?? meanErrorPerByte * slice.bytes * factor };
  });
}

function logPromotions(promotions: readonly SlicePromotion[], job: Job): void {
  const totalError = sumErrors(promotions);
  for (const { matrix, from, to, bytes, error } of sortByErrorPerByte(promotions)) {
    const errorPercent = ((100 * error) / totalError).toFixed(2);
    job.log(`In 4 bits, ${matrix.name}[${from}:${to}] saves ${bytes} bytes and causes ${errorPercent}% of the error`);
  }
}

/** Quantizes the matrices that have promoted slices. A matrix with none is absent from the result. */
async function quantizePromotedMatrices(
  matrices: readonly ModelMatrix[],
  promotions: readonly SlicePromotion[],
  int4Weights: QuantizedWeightMap,
  context: MatrixQuantizationContext,
): Promise<QuantizedWeightMap> {
  const listPromotedSlices = (modelMatrix: ModelMatrix): OutputSlice[] =>
    promotions.filter(({ matrix }) => matrix === modelMatrix.matrix);
  const isFullyPromoted = (modelMatrix: ModelMatrix): boolean =>
    sum(listPromotedSlices(modelMatrix).map(({ from, to }) => to - from)) === modelMatrix.matrix.outputChannels;
  const isPartlyPromoted = (modelMatrix: ModelMatrix): boolean =>
    listPromotedSlices(modelMatrix).length > 0 && !isFullyPromoted(modelMatrix);

  // A format with no group size has per-channel scales, and uses dynamic quantization.
  const int8Format = context.target.hasDynamicQuantization
    ? ({ bits: 8 } as const)
    : ({ bits: 8, groupSize: INT4_DEFAULTS.promotedGroupSize } as const);
  const promotedWeights = await quantizeMatrices(matrices.filter(isFullyPromoted), int8Format, context);
  for (const modelMatrix of matrices.filter(isPartlyPromoted)) {
    const int4Weight = int4Weights.get(modelMatrix.matrix);
    if (!int4Weight) continue;
    const mixedWeight = await promoteSlicesToInt8(modelMatrix, int4Weight, listPromotedSlices(modelMatrix));
    promotedWeights.set(modelMatrix.matrix, mixedWeight);
  }
  return promotedWeights;
}

/**
 * Rounds all matrices to 4 bits, ranks their promotions, and returns the *candidates* (alternative quantizations): one
 * with the default promotions, and one more for each further promotion.
 */
async function createInt4CandidateSet(
  parts: readonly ModelPart[],
  split: SampleSplit,
  run: RunContext,
): Promise<CandidateSet> {
  const { model, protocol, baseline, sources, settings, job } = run;
  const { target } = settings;
  // GPTQ benefits from more data, so it calibrates on `extended`, a larger set that still omits the held-out samples.
  const samples = { ...split, calibration: split.extended };
  // Left separate, the Q, K and V projections can each have their own bit width. In a generative model, the speed of
  // one merged MatMul matters more.
  const mergeProjections = parts.some(({ isGenerative }) => isGenerative);
  const prepared = await prepareMatmuls(parts, samples, run, {
    opset: GROUP_WISE_OPSET,
    keepUnfusedGraphs: true,
    mergeProjections,
  });
  // Sensitivity analysis needs the graphs from before attention was fused into one node.
  const { unfusedGraphs, matrices } = prepared;

  // Without real samples there are no input statistics, so the weights are rounded to nearest and nothing is analyzed.
  const withHessians = true;
  const quantizationContext = await observeMatmulInputs(prepared, samples, run, withHessians);
  // The steps are those of the progress display. Here 'choose' is the sensitivity analysis, and 'refine' the rounding.
  job.enterStep('choose');
  // Some model families pack several samples into one input. `sources.calib` is the opened data of `--calib`.
  const analysisData = toModelInputs(run, samples.calibration, sources.calib);
  const sensitivities = quantizationContext.inputStatistics
    ? await protocol.measureSensitivities({
        graphs: prepared.toWholeModel(unfusedGraphs),
        graphsToAnalyze: unfusedGraphs,
        data: analysisData,
        baseline,
        analyze: analyzeMatrixSensitivity,
        job,
      })
    : [];
  if (quantizationContext.inputStatistics && !sensitivities.length)
    job.warn(`Sensitivity analysis failed on ${model.name}, so its embeddings get 8 bits and its layers get 4.`);

  job.enterStep('refine');
  const int4Weights = await quantizeMatrices(matrices, INT4_GROUPWISE, quantizationContext);

  // A promoted slice is group-wise int8, which an older runtime runs slowly. For such a runtime, only whole matrices
  // are promoted.
  const supportsGroupWiseInt8 = explainRuntimeTooOld(settings, 'group-wise 8-bit weights') === undefined;
  const promotions = listPromotions(matrices, int4Weights, sensitivities, supportsGroupWiseInt8);
  // An int4 embedding is read through a Cast. If the runtime lacks that Cast, every embedding must have 8 bits.
  const forcedPromotions = promotions.filter(
    ({ isEmbedding }) => isEmbedding && explainRuntimeTooOld(settings, 'a Cast from 4 bits'),
  );
  // A matrix `isLayer` if a MatMul or a Gemm multiplies by it, which needs a fast 8-bit kernel. A target whose support is
  // 'dequantized' needs none, since it converts group-wise weights to float as the model loads.
  const canPromoteLayers =
    supportsGroupWiseInt8 || target.hasDynamicQuantization || target.groupWiseSupport === 'dequantized';
  const optionalPromotions = promotions.filter(
    (promotion) => !forcedPromotions.includes(promotion) && (canPromoteLayers || !promotion.isLayer),
  );
  logPromotions(optionalPromotions, job);

  const build = async (selected: readonly SlicePromotion[]): Promise<QuantizedParts> => {
    const promotedWeights = await quantizePromotedMatrices(
      matrices,
      [...forcedPromotions, ...selected],
      int4Weights,
      quantizationContext,
    );
    const findWeight = (matrix: WeightMatrix): QuantizedWeight | undefined =>
      promotedWeights.get(matrix) ?? int4Weights.get(matrix);
    const graphs = prepared.graphs.map((graph) =>
      storeLargeConstantsAsFp16(emitQuantizedMatmuls(graph, findWeight, target)),
    );
    return {
      ...toQuantizedMatmulParts(prepared, graphs, run),
      // The bytes spent on optional promotions. For a size limit, `rebuildWithin` builds again with a cap on those
      // bytes.
      higherPrecisionBytes: sumBytes(selected),
      rebuildWithin: (bytes) => build(selectPromotions(optionalPromotions, bytes)),
    };
  };
  const defaultPromotions = sensitivities.length
    ? selectDefaultPromotions(optionalPromotions)
    : optionalPromotions.filter(({ isEmbedding }) => isEmbedding);
  const remainingPromotions = sortByErrorPerByte(
    optionalPromotions.filter((promotion) => !defaultPromotions.includes(promotion)),
  );
  return {
    parts,
    samples,
    unreliableReason: prepared.unreliableReason,
    mostAccuratePlanDescription: 'even in 8 bits',
    buildDefault: () => build(defaultPromotions),
    listCandidates: async () =>
      Array.from({ length: remainingPromotions.length + 1 }, (_, extraCount) => ({
        // The predicted error: that of the slices left in 4 bits, plus what all slices would still cause in 8 bits.
        error:
          sumErrors(remainingPromotions.slice(extraCount)) + INT8_TO_INT4_ERROR_RATIO * sumErrors(optionalPromotions),
        build: () => build([...defaultPromotions, ...remainingPromotions.slice(0, extraCount)]),
      })),
  };
}

/**
 * Returns the reason why these parts cannot have 4-bit weights, if there is one. The text continues a message that
 * names 4-bit weights, so it refers to them as "they" and "them".
 */
function findUnsupportedReason(parts: readonly ModelPart[], { settings }: RunContext): string | undefined {
  const { groupWiseSupport } = settings.target;
  if (groupWiseSupport === 'untested')
    return 'this target has no kernel for them. Pass --target cpu or --target web, or --precision weights for 8 bits';
  const matrixShare = computeMatrixWeightShare(parts);
  if (matrixShare > INT4_DEFAULTS.minMatrixShare) {
    const requiredFeature = groupWiseSupport === 'dequantized' ? 'a Cast from 4 bits' : 'group-wise 4-bit weights';
    return explainRuntimeTooOld(settings, requiredFeature);
  }
  return `they apply only to the matrices of MatMul, Gemm and Gather, which hold ${formatPercent(100 * matrixShare)} of its weights, and to no Conv. Leave --precision out for 8 bits, or pass --precision weights`;
}

/**
 * The variant of the int4 scheme that also covers parts whose input is mostly padding, which 4 bits harm. It is the
 * last resort for a size limit.
 */
export const INT4_GROUP_WISE_ALL_PARTS: Scheme = {
  name: '4-bit weights',
  // An exempt part keeps 8 bits because its weights are mostly not matrices, such as a VAE's Convs.
  appliesTo: (part, run) => ['auto', 'int4'].includes(run.settings.precision) && !isExemptFromInt4(part, run),
  findUnsupportedReason,
  // Half a byte, plus the group scales and the constants of the transforms applied to a layer's input, such as
  // smoothing.
  minBytesPerWeight: 0.55,
  // GPTQ overfits the calibration set, so accuracy must be measured on held-out samples.
  overfits: true,
  ignoredOptions: listOptionsIgnoredByMatmulSchemes,
  createCandidateSets: async (parts, samples, run) => [await createInt4CandidateSet(parts, samples, run)],
};

/**
 * The default int4 scheme. It skips a part whose input is mostly padding, such as Whisper's encoder, since GPTQ would
 * fit the padding and not the signal.
 */
export const INT4_GROUP_WISE: Scheme = {
  ...INT4_GROUP_WISE_ALL_PARTS,
  appliesTo: (part, run) => !part.isMostlyPadding && INT4_GROUP_WISE_ALL_PARTS.appliesTo(part, run),
};
