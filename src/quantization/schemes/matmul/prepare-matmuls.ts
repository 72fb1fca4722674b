/**
 * The steps that the *MatMul schemes* share: dynamic int8, group-wise int8 and group-wise int4. These schemes quantize
 * only the weight matrices of MatMul, Gemm and Gather. A *part* is one ONNX graph of the model. The parts are quantized
 * together, since they can share matrices.
 */

import type { Runner } from '../../../backends/runtime/session.js';
import type { Settings } from '../../../backends/targets/settings.js';
import type { FloatLayer } from '../../../common/api/measures.js';
import type { QuantizeOptions } from '../../../common/api/options.js';
import { formatCount } from '../../../common/format.js';
import type { Job } from '../../../common/job.js';
import { sum } from '../../../common/math.js';
import { toLoadedParts } from '../../../evaluation/fidelity/baseline.js';
import type { Graph } from '../../../ir/graph/graph.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { LARGE_CONSTANT_ELEMENTS } from '../../../ir/graph/shared-weights.js';
import { listScopes } from '../../../ir/onnx/bodies.js';
import { isLayer } from '../../../ir/operators.js';
import { runCalibrationPass } from '../../../models/protocols/trace.js';
import { applyRewrites } from '../../../passes/apply.js';
import { mergeMatmuls } from '../../../passes/lower/transformers/merge-matmuls.js';
import type { WeightMatrix } from '../../../passes/patterns/weight-matrices.js';
import { findMatrixUses, findModelMatrices, type ModelMatrix } from '../../../passes/patterns/weight-matrices.js';
import { observeInputRows } from '../../observers/input-rows.js';
import { createNothingToQuantizeError } from '../../prepare/check-model.js';
import type { ModelPart, RunContext } from '../../prepare/run-context.js';
import { getCalibrationData, type SampleSplit } from '../../prepare/samples.js';
import { type SimplifyOptions, simplifyParts } from '../../prepare/simplify-parts.js';
import { INT4_DEFAULTS } from '../defaults.js';
import { ATTENTION_REWRITES, MATMUL_SCHEME_REWRITES } from '../rewrite-order.js';
import { type CandidateSet, type QuantizedParts, STATIC_QDQ_OPTIONS } from '../scheme.js';
import type { MatrixQuantizationContext } from './quantize-matrices.js';

/**
 * The number of samples on which a multi-graph model is run to record (*trace*) each graph's inputs. The rewrites are
 * verified on those inputs.
 */
const TRACED_SAMPLE_COUNT = 2;
/** The operators that read a weight matrix, either directly or on its way to a MatMul. */
const MATRIX_READING_OPS = /^(MatMul|Gemm|Einsum|Gather|Slice|Split|Transpose|Identity|Cast)$/;

/**
 * The simplified float graphs that a MatMul scheme starts from. `unreliableReason`, if set, says why an evaluation on the
 * samples does not reflect real use.
 */
export interface PreparedMatmuls extends Pick<CandidateSet, 'unreliableReason'> {
  /** One graph for each part to quantize. */
  graphs: Graph[];
  /**
   * The graphs from before attention was fused, if `keepUnfusedGraphs` was set. Otherwise they are the same as
   * `graphs`.
   */
  unfusedGraphs: Graph[];
  /** Returns all graphs of the model, with these in place of the parts that are being quantized. */
  toWholeModel(replacements: readonly Graph[]): Graph[];
  /** The distinct weight matrices in `graphs`. */
  matrices: ModelMatrix[];
}

interface PrepareOptions extends Pick<SimplifyOptions, 'opset'> {
  /**
   * Whether to merge MatMuls that read the same input, such as Q, K and V. They then share their activation transforms
   * and bit width.
   */
  mergeProjections?: boolean;
  /** Whether to also return the graphs with unfused attention, which sensitivity analysis needs. */
  keepUnfusedGraphs?: boolean;
}

/**
 * Simplifies the parts, fuses their attention, and finds their weight matrices.
 * @throws If the parts have no matrix to quantize.
 */
export async function prepareMatmuls(
  parts: readonly ModelPart[],
  samples: SampleSplit,
  run: RunContext,
  { opset, mergeProjections, keepUnfusedGraphs }: PrepareOptions,
): Promise<PreparedMatmuls> {
  const { settings, job } = run;
  const rewrites = [
    ...MATMUL_SCHEME_REWRITES,
    ...(mergeProjections ? [mergeMatmuls] : []),
    ...(keepUnfusedGraphs ? [] : ATTENTION_REWRITES),
  ];
  const samplesToTrace = samples.calibration.subsample(TRACED_SAMPLE_COUNT);
  const simplifiedParts = await simplifyParts(parts, samples, { rewrites, opset, samplesToTrace }, run);
  // Simplification inlines the branches of If nodes, and `restoreBranches` puts those nodes back.
  const unfusedGraphs = simplifiedParts.map(({ graph, restoreBranches }) => restoreBranches(graph));

  let graphs = unfusedGraphs;
  if (keepUnfusedGraphs) {
    graphs = [];
    for (const { graph, reference, restoreBranches } of simplifiedParts) {
      // `reference` holds the original graph's outputs, against which the rewrites are verified.
      const fusedGraph = await applyRewrites(graph, ATTENTION_REWRITES, { reference, settings, job });
      graphs.push(restoreBranches(fusedGraph));
    }
  }

  const matrices = findModelMatrices(graphs);
  if (!matrices.length) throw createNothingToQuantizeError(run.model.name, graphs[graphs.length - 1]);
  const toWholeModel = (replacements: readonly Graph[]): Graph[] =>
    run.parts.map((part) => replacements[parts.indexOf(part)] ?? part.file.graph);
  const unreliableReason = simplifiedParts.find((part) => part.unreliableReason)?.unreliableReason;
  return { graphs, unfusedGraphs, toWholeModel, matrices, unreliableReason };
}

/** Whether an embedding has an all-zero row, as a padding token often does. */
function hasZeroRow({ tensor, inputChannels: rowLength, outputChannels: rowCount }: WeightMatrix): boolean {
  const values = tensor.floats();
  for (let row = 0; row < rowCount; row++)
    if (values.subarray(row * rowLength, (row + 1) * rowLength).every((value) => value === 0)) return true;
  return false;
}

/**
 * Runs the FP32 model on the calibration set, and samples the input rows of each matrix. Without real samples, the
 * returned context has no input statistics.
 *
 * @param withHessians Whether to also accumulate the Hessians that GPTQ needs.
 */
export async function observeMatmulInputs(
  { graphs, toWholeModel, matrices }: PreparedMatmuls,
  samples: SampleSplit,
  run: RunContext,
  withHessians: boolean,
): Promise<MatrixQuantizationContext> {
  const { protocol, sources, settings, job } = run;
  job.enterStep('calibrate');
  const modelGraphs = toWholeModel(graphs);
  const runModel = (runners: readonly Runner[]): Promise<void> =>
    runCalibrationPass(protocol, toLoadedParts(modelGraphs, runners), getCalibrationData(samples, run));
  const inputStatistics = sources.isSynthetic
    ? undefined
    : await observeInputRows(modelGraphs, { matrices, withHessians, runModel });
  // An all-zero token must stay exactly zero, since an RMSNorm would amplify any small error. That rules out mean
  // centering. Such tokens are expected only if the model has embedding tables, and every table has an all-zero row.
  const embeddings = matrices.filter(({ isEmbedding }) => isEmbedding);
  const preservesZeroTokens = embeddings.length > 0 && embeddings.every(({ matrix }) => hasZeroRow(matrix));
  return { inputStatistics, preservesZeroTokens, target: settings.target, job };
}

/** Lists the layers with constant weights that a MatMul scheme leaves in float, such as Convs. */
function listFloatLayers(fp32Graphs: readonly Graph[]): FloatLayer[] {
  return fp32Graphs
    .flatMap(listScopes)
    .flatMap((scope) => {
      const quantizedNodes = new Set(findMatrixUses(scope).map(({ node }) => node));
      return scope.nodes().filter((node) => isLayer(node) && node.inputs[1]?.constant && !quantizedNodes.has(node));
    })
    .map(({ displayName, type, excluded }) => ({
      name: displayName,
      operator: type,
      reason: excluded ? 'excluded' : 'too small, or not a matrix',
    }));
}

/**
 * Warns if a group-wise DequantizeLinear is left among the runtime's kernels. It was not fused, so its layer runs in
 * float.
 */
function warnOfUnfusedDequantization(kernels: readonly Node[], job: Job): void {
  const unfusedCount = kernels.filter(
    (node) => node.type === 'DequantizeLinear' && node.number('block_size', 0),
  ).length;
  if (unfusedCount)
    job.warn(
      `ONNX Runtime dequantizes the weights of ${formatCount(unfusedCount, 'layer')} on every call, which is slow. They may share weights, or the runtime may be too old.`,
    );
}

/**
 * Wraps the quantized graphs of a MatMul scheme as `QuantizedParts`, the result type that all schemes share.
 */
export function toQuantizedMatmulParts(
  prepared: PreparedMatmuls,
  quantizedGraphs: Graph[],
  { settings: { target }, job }: RunContext,
): QuantizedParts {
  return {
    // No weights were given a wider type for accuracy, so no extra bytes are spent on that.
    higherPrecisionBytes: 0,
    emitGraphs: async () => quantizedGraphs,
    reportLayers: () => ({ floatLayers: listFloatLayers(prepared.graphs), floatRegions: [] }),
    async checkKernels(_, kernels) {
      // `kernels` come from ONNX Runtime's CPU provider, so the check is skipped for the GPU target, which is the only
      // one with a `qdqCoverage` of 'none'.
      if (target.qdqCoverage !== 'none') warnOfUnfusedDequantization(kernels, job);
    },
  };
}

/**
 * Lists the options that have no effect on a MatMul scheme. They include `target` if that runtime has not been tested
 * with group-wise weights, since it then gets the same graph as a CPU.
 */
export function listOptionsIgnoredByMatmulSchemes({ target }: Settings): (keyof QuantizeOptions)[] {
  return [...STATIC_QDQ_OPTIONS, 'perTensor', ...(target.groupWiseSupport === 'untested' ? ['target' as const] : [])];
}

/**
 * Returns the share of these parts' weights, 0 to 1, that a MatMul scheme could quantize. It is an estimate from before
 * the rewrites, so it also counts tensors that matrices are sliced from, and those that subgraphs read.
 */
export function computeMatrixWeightShare(parts: readonly ModelPart[]): number {
  const constants = parts.flatMap((part) => part.createWorkingGraph().values()).filter(({ constant }) => constant);
  const isMatrix = ({ constant, consumers }: Value): boolean =>
    Boolean(constant?.type?.startsWith('float')) &&
    (constant?.size ?? 0) >= LARGE_CONSTANT_ELEMENTS &&
    [...consumers].some((node) => node.mayHaveSubgraphs || MATRIX_READING_OPS.test(node.typeUnlessExcluded));
  const countElements = (values: readonly Value[]): number => sum(values.map(({ constant }) => constant?.size ?? 0));
  return countElements(constants.filter(isMatrix)) / (countElements(constants) || 1);
}

/**
 * Whether a part keeps 8 bits under int4. That holds for a non-generative part whose weights are mostly not matrices,
 * such as a VAE's Convs, provided that another part consists mostly of matrices.
 */
export function isExemptFromInt4(part: ModelPart, { parts }: RunContext): boolean {
  const isMostlyMatrices = (candidate: ModelPart): boolean =>
    computeMatrixWeightShare([candidate]) > INT4_DEFAULTS.minMatrixShare;
  return parts.length > 1 && !part.isGenerative && !isMostlyMatrices(part) && parts.some(isMostlyMatrices);
}
