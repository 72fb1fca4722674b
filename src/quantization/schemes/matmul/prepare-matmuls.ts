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
import { ATTENTION_REWRITES, MATMUL_SCHEME_REWRITES } from '../rewrite-order.js';
import { type CandidateSet, type QuantizedParts, STATIC_QDQ_OPTIONS } from '../scheme.js';
import type { MatrixQuantizationContext } from './quantize-matrices.js';

/** Enough calls to check a rewrite on. */
const TRACED = 2;

/** What both formats of blocks start from. */
export interface PreparedMatmuls extends Pick<CandidateSet, 'unreliableReason'> {
  /** The parts that get blocks, simplified. */
  graphs: Graph[];
  /** The same with their attention spelled out, for a survey. */
  unfusedGraphs: Graph[];
  /** The whole model, with other graphs in place of those. */
  toWholeModel(own: readonly Graph[]): Graph[];
  matrices: ModelMatrix[];
}

interface Needs extends Pick<SimplifyOptions, 'opset'> {
  /** Layers on one tensor become one, and so share a form. */
  merges?: boolean;
  surveys?: boolean;
}

export async function prepareMatmuls(
  parts: readonly ModelPart[],
  samples: SampleSplit,
  run: RunContext,
  { opset, merges, surveys }: Needs,
): Promise<PreparedMatmuls> {
  const { settings, job } = run;
  const rewrites = [
    ...MATMUL_SCHEME_REWRITES,
    ...(merges ? [mergeMatmuls] : []),
    ...(surveys ? [] : ATTENTION_REWRITES),
  ];
  const simplified = await simplifyParts(
    parts,
    samples,
    { rewrites, opset, samplesToTrace: samples.calibration.take(TRACED) },
    run,
  );
  const unfused = simplified.map(({ graph, restoreBranches: close }) => close(graph));
  const own = surveys ? [] : unfused;
  for (const { graph, reference, restoreBranches: close } of surveys ? simplified : [])
    own.push(close(await applyRewrites(graph, ATTENTION_REWRITES, { reference, settings, job })));
  const matrices = findModelMatrices(own);
  if (!matrices.length) throw createNothingToQuantizeError(run.model.name, own[own.length - 1]);
  const among = (graphs: readonly Graph[]): Graph[] =>
    run.parts.map((part) => graphs[parts.indexOf(part)] ?? part.file.graph);
  const unearned = simplified.find((part) => part.unreliableReason)?.unreliableReason;
  return { graphs: own, unfusedGraphs: unfused, toWholeModel: among, matrices, unreliableReason: unearned };
}

function hasZeroRow({ tensor, inputs, outputs }: WeightMatrix): boolean {
  const values = tensor.floats();
  const isZero = (row: number): boolean => values.subarray(row * inputs, (row + 1) * inputs).every((x) => x === 0);
  return Array.from({ length: outputs }).some((_, row) => isZero(row));
}

/** Runs FP32 on the samples, and keeps some of the rows that each matrix multiplies. Nothing, without real samples. */
export async function observeMatmulInputs(
  { graphs: own, toWholeModel: among, matrices }: PreparedMatmuls,
  samples: SampleSplit,
  run: RunContext,
  withHessians: boolean,
): Promise<MatrixQuantizationContext> {
  const { protocol, sources, settings, job } = run;
  job.enterStep('calibrate');
  const graphs = among(own);
  const watch = (runners: readonly Runner[]): Promise<void> =>
    runCalibrationPass(protocol, toLoadedParts(graphs, runners), getCalibrationData(samples, run));
  const seen = sources.isSynthetic
    ? undefined
    : await observeInputRows(graphs, { matrices, withHessians, runModel: watch });
  const tables = matrices.filter(({ isEmbedding: isTable }) => isTable);
  const keepsZeros = tables.length > 0 && tables.every(({ matrix }) => hasZeroRow(matrix));
  return { inputStatistics: seen, keepsZeros, target: settings.target, job };
}

/** The layers that have weights, and did not get blocks. */
function floatLayersOf(fp32: readonly Graph[]): FloatLayer[] {
  return fp32
    .flatMap(listScopes)
    .flatMap((scope) => {
      const blocked = new Set(findMatrixUses(scope).map(({ node }) => node));
      return scope.nodes().filter((node) => isLayer(node) && node.inputs[1]?.constant && !blocked.has(node));
    })
    .map(({ label, type, excluded }) => ({
      name: label,
      operator: type,
      reason: excluded ? 'excluded' : 'too small, or not a matrix',
    }));
}

/** A DequantizeLinear of blocks among the kernels is one that did not fuse. Its layer then multiplies in float. */
function warnOfRestored(kernels: readonly Node[], job: Job): void {
  const left = kernels.filter((node) => node.type === 'DequantizeLinear' && node.number('block_size', 0)).length;
  if (left)
    job.warn(
      `ONNX Runtime restores ${formatCount(left, 'layer')} to float on every call, which is slow. They may share weights, or the runtime may be too old.`,
    );
}

export function toQuantizedMatmulParts(
  { graphs: own }: PreparedMatmuls,
  graphs: Graph[],
  { settings: { target }, job }: RunContext,
): QuantizedParts {
  return {
    promotedBytes: 0,
    emitGraphs: async () => graphs,
    reportLayers: () => ({ floatLayers: floatLayersOf(own), floatRegions: [] }),
    // The CPU says nothing of what fuses on a GPU.
    checkKernels: async (_, kernels) => (target.qdqCoverage === 'none' ? undefined : warnOfRestored(kernels, job)),
  };
}

export function listOptionsIgnoredByMatmulSchemes({ target }: Settings): (keyof QuantizeOptions)[] {
  return [...STATIC_QDQ_OPTIONS, 'perTensor', ...(target.groupWiseSupport === 'untested' ? ['target' as const] : [])];
}

/** The share of these parts' weights that lie in matrices, or in stacks that matrices are cut from. */
export function computeMatrixWeightShare(parts: readonly ModelPart[]): number {
  const constants = parts.flatMap((part) => part.createWorkingGraph().values()).filter(({ constant }) => constant);
  const isMatrix = ({ constant, consumers }: Value): boolean =>
    Boolean(constant?.type?.startsWith('float')) &&
    (constant?.size ?? 0) >= LARGE_CONSTANT_ELEMENTS &&
    [...consumers].some((node) => node.opaque || READS_MATRICES.test(node.op));
  const weightsOf = (values: readonly Value[]): number => sum(values.map(({ constant }) => constant?.size ?? 0));
  return weightsOf(constants.filter(isMatrix)) / (weightsOf(constants) || 1);
}

const READS_MATRICES = /^(MatMul|Gemm|Einsum|Gather|Slice|Split|Transpose|Identity|Cast)$/;

/** Whether it is mostly Convs, as a VAE is, beside parts that are mostly matrices. It then keeps eight bits. */
export function isExemptFromInt4(part: ModelPart, { parts }: RunContext): boolean {
  const suits = (own: ModelPart): boolean => computeMatrixWeightShare([own]) > 0.5;
  return parts.length > 1 && !part.isGenerative && !suits(part) && parts.some(suits);
}
