/**
 * Dynamic int8 quantization (W8A8): per-channel int8 weights, rounded with GPTQ, and activations that are quantized at
 * run time. Where outliers would make that inaccurate, a layer's input first gets activation transforms: mean
 * centering, SmoothQuant scaling, outlier decomposition, a Hadamard rotation or per-token scaling.
 *
 * This is the default for generative models on a CPU, and the fallback for other transformers when static quantization
 * is inaccurate. A *part* is one ONNX graph of the model.
 *
 * A *candidate* is one way to quantize the parts, and a *candidate set* holds the candidates among which the pipeline
 * chooses.
 */

import { type CostModel, computeGemmWork, estimateKernelTime } from '../../backends/targets/costs.js';
import { sum } from '../../common/math.js';
import { observedElementCount } from '../../ir/graph/dims.js';
import type { Graph } from '../../ir/graph/graph.js';
import { GROUP_WISE_OPSET } from '../../ir/onnx/raise-opset.js';
import { isAttentionSoftmax } from '../../ir/operators.js';
import { supportsAttentionOperators } from '../../passes/lower/transformers/attention-patterns.js';
import { findMatrixUses, type MatrixUse } from '../../passes/patterns/weight-matrices.js';
import { estimateFloatTime } from '../allocation/estimates/node-costs.js';
import type { RunContext } from '../prepare/run-context.js';
import { storeLargeConstantsAsFp16 } from '../qdq/emit/store-weights.js';
import { DYNAMIC_INT8_DEFAULTS } from './defaults.js';
import { emitQuantizedMatmuls } from './matmul/emit-quantized-matmuls.js';
import {
  computeMatrixWeightShare,
  listOptionsIgnoredByMatmulSchemes,
  observeMatmulInputs,
  prepareMatmuls,
  toQuantizedMatmulParts,
} from './matmul/prepare-matmuls.js';
import { type QuantizedWeightMap, quantizeMatrices } from './matmul/quantize-matrices.js';
import { createSingleCandidate, type QuantizedParts, type Scheme, STATIC_QDQ_OPTIONS } from './scheme.js';

/**
 * Estimates the nanoseconds that dynamic quantization saves in one layer, after paying for its activation transforms.
 */
function estimateTimeSaved(
  { node, matrix, isLookup }: MatrixUse,
  weights: QuantizedWeightMap,
  costs: CostModel,
): number {
  // An embedding lookup (`isLookup`) has no matrix product to speed up.
  const transforms = isLookup ? undefined : weights.get(matrix)?.transforms;
  if (!transforms) return 0;
  const { means, smoothingScales, perToken, rotationSize } = transforms;
  const inputElements = observedElementCount(node.input);

  const matmulWork = computeGemmWork(inputElements / matrix.inputChannels, matrix.inputChannels, matrix.outputChannels);
  const matmulTime = estimateKernelTime(costs, 'dynamicGemm', matmulWork);
  const rotationTime = rotationSize
    ? estimateKernelTime(costs, 'floatGemm', computeGemmWork(inputElements / rotationSize, rotationSize, rotationSize))
    : 0;
  const elementwisePasses =
    [means, smoothingScales].filter(Boolean).length + (perToken ? DYNAMIC_INT8_DEFAULTS.perTokenScalingTimeFactor : 0);
  const elementwiseTime = elementwisePasses * estimateKernelTime(costs, 'floatArithmetic', inputElements);
  return estimateFloatTime(node, costs) - matmulTime - rotationTime - elementwiseTime;
}

/**
 * Estimates the latency of these FP32 graphs once they are quantized with `weights`, as a fraction of their FP32
 * latency.
 */
function estimateRelativeTime(graphs: readonly Graph[], weights: QuantizedWeightMap, costs: CostModel): number {
  const nodes = graphs.flatMap((graph) => graph.nodes()).filter(({ results }) => results.length);
  const fp32Time = sum(nodes.map((node) => estimateFloatTime(node, costs)));
  const savedTime = sum(graphs.flatMap(findMatrixUses).map((use) => estimateTimeSaved(use, weights, costs)));
  return 1 - savedTime / fp32Time;
}

/**
 * Whether the options and the target allow dynamic quantization. It needs real samples to choose its activation
 * transforms.
 */
function isDynamicQuantizationAllowed({ settings: { precision, target }, sources }: RunContext): boolean {
  return ['auto', 'int8'].includes(precision) && target.hasDynamicQuantization && !sources.isSynthetic;
}

/** The dynamic int8 scheme. It has a single candidate, which covers all the given parts. */
export const DYNAMIC_INT8: Scheme = {
  name: 'dynamic quantization',
  appliesTo: ({ isGenerative = false }, run) => isGenerative && isDynamicQuantizationAllowed(run),
  isFallbackFor(part, run) {
    const { precision, effort } = run.settings;
    // A user who sets an option of static quantization has asked for that scheme.
    const hasStaticOptions = [...STATIC_QDQ_OPTIONS, 'perTensor' as const].some((name) => run.options[name]);
    const mayChangeScheme = precision === 'auto' && effort === 'default' && !hasStaticOptions;
    return (
      mayChangeScheme &&
      isDynamicQuantizationAllowed(run) &&
      part.createWorkingGraph().nodes().some(isAttentionSoftmax) &&
      computeMatrixWeightShare([part]) > DYNAMIC_INT8_DEFAULTS.minMatrixShareForFallback
    );
  },
  minBytesPerWeight: 1,
  ignoredOptions: listOptionsIgnoredByMatmulSchemes,
  async createCandidateSets(parts, samples, run) {
    const { target, effort } = run.settings;
    const hasDecoder = parts.some(({ isGenerative }) => isGenerative);
    // Attention fusion needs a graph of opset 21 (`GROUP_WISE_OPSET`) or later. The fusion itself then raises the opset
    // to 24.
    const mayFuseAttention = hasDecoder && supportsAttentionOperators(run.settings);
    const prepared = await prepareMatmuls(parts, samples, run, {
      // MatMuls that read the same input, such as the Q, K and V projections, become one MatMul.
      mergeProjections: true,
      opset: mayFuseAttention ? GROUP_WISE_OPSET : undefined,
    });
    // `longTexts` are calibration texts joined together, to reach late token positions. No activation range is
    // calibrated, so one long text is enough.
    const observedSamples = { ...samples, longTexts: samples.longTexts.slice(0, 1) };
    const withHessians = effort === 'default';
    const matrixContext = await observeMatmulInputs(prepared, observedSamples, run, withHessians);
    const build = async (): Promise<QuantizedParts> => {
      // 'refine' is the progress step in which the weights are rounded.
      run.job.enterStep('refine');
      // The time that a transform costs depends on whether layers run on one token ('decode') or on many ('encode').
      const costProfile = hasDecoder ? 'decode' : 'encode';
      const weights = await quantizeMatrices(prepared.matrices, { bits: 8 }, { ...matrixContext, costProfile });
      const graphs = prepared.graphs.map((graph) =>
        storeLargeConstantsAsFp16(emitQuantizedMatmuls(graph, (matrix) => weights.get(matrix), target)),
      );
      return {
        ...toQuantizedMatmulParts(prepared, graphs, run),
        relativeTime: estimateRelativeTime(prepared.graphs, weights, target.costs),
      };
    };
    return [
      {
        parts,
        samples,
        // If set, this says why an evaluation on these samples does not reflect real use.
        unreliableReason: prepared.unreliableReason,
        mostAccuratePlanDescription: 'with dynamic quantization',
        ...createSingleCandidate(build),
      },
    ];
  },
};
