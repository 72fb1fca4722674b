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

/** For a target with no dynamic quantization. Beside four bits, the error of eight hardly depends on their blocks. */
const WIDE_BLOCKS = { bits: 8, groupSize: 64 } as const;
const LEFT_BY_EIGHT_BITS = 4 ** -4;
/**
 * Matrices get eight bits in the order of their error per weight. That stops once they hold `share` of all weights, or
 * at one whose error is under `ofMeanError` of the mean. In distilgpt2 and SmolLM2, a third held three quarters of the error.
 */
const WIDENED = { share: 1 / 3, ofMeanError: 0.5 };
/** Without a survey, a table counts for this many times as much as a layer.  */
const TABLE_ERROR = 4;

type SpanUpgrade = Promotion & OutputSlice & ModelMatrix;

/** The rows of a vocabulary differ most of all in how much they matter, so a large matrix is weighed in spans of outputs. */
const SPANS = { ofMatrixAbove: 1 / 8, leastOutputs: 4096, most: 16, multiple: 64 };

function spansOf({ tensor, outputs }: WeightMatrix, allWeights: number): OutputSlice[] {
  const count = tensor.size > SPANS.ofMatrixAbove * allWeights && outputs >= SPANS.leastOutputs ? SPANS.most : 1;
  const length = roundUp(outputs / count, SPANS.multiple);
  return Array.from({ length: Math.ceil(outputs / length) }, (_, at) => ({
    from: at * length,
    to: Math.min(outputs, (at + 1) * length),
  }));
}

const bytesIn = (all: readonly Promotion[]): number => sum(all.map(({ bytes }) => bytes));
const errorIn = (all: readonly Promotion[]): number => sum(all.map(({ error }) => error));

function ruinedByFourBits(all: readonly SpanUpgrade[]): SpanUpgrade[] {
  const least = (WIDENED.ofMeanError * errorIn(all)) / bytesIn(all);
  const order = sortByErrorPerByte(all).filter(({ bytes, error }) => error / bytes > least);
  return order.filter((_, at) => bytesIn(order.slice(0, at)) < WIDENED.share * bytesIn(all));
}

/** What eight bits would cost and gain for each matrix. One that the survey missed is usual, unless it is a table. */
function wideningsOf(
  matrices: readonly ModelMatrix[],
  narrow: QuantizedWeightMap,
  sensitivities: readonly MatrixSensitivity[],
  inSpans: boolean,
): SpanUpgrade[] {
  const uses = new MatrixMap<MatrixSensitivity[]>();
  for (const use of sensitivities) uses.set(use.matrix, [...(uses.get(use.matrix) ?? []), use]);
  const allWeights = countMatrixWeights(matrices);
  const weighed = matrices.flatMap((stored) => {
    const { matrix } = stored;
    const residue = narrow.get(matrix)?.slices[0].residual;
    const errors = residue && predictErrorPerOutputChannel(residue, uses.get(matrix));
    return spansOf(matrix, inSpans ? allWeights : Infinity).map(({ from, to }) => ({
      ...stored,
      from,
      to,
      bytes: ((to - from) * matrix.inputs) / 2,
      error: errors && sum([...errors.subarray(from, to)]),
    }));
  });
  const known = weighed.flatMap(({ error, bytes }) => (error === undefined ? [] : { error, bytes }));
  const usual = errorIn(known) / bytesIn(known) || 1;
  return weighed.map(({ error, ...rest }) => ({
    ...rest,
    error: error ?? usual * rest.bytes * (rest.isEmbedding ? TABLE_ERROR : 1),
  }));
}

function logWidenings(all: readonly SpanUpgrade[], job: Job): void {
  const total = errorIn(all);
  for (const { matrix, from, to, bytes, error } of sortByErrorPerByte(all))
    job.log(
      `In four bits, ${matrix.name}[${from}:${to}] saves ${bytes} bytes and has ${((100 * error) / total).toFixed(2)} % of the error`,
    );
}

async function widenedForms(
  matrices: readonly ModelMatrix[],
  widened: readonly SpanUpgrade[],
  narrow: QuantizedWeightMap,
  inputs: MatrixQuantizationContext,
): Promise<QuantizedWeightMap> {
  const spansIn = (stored: ModelMatrix): OutputSlice[] => widened.filter(({ matrix }) => matrix === stored.matrix);
  const isWhole = (stored: ModelMatrix): boolean =>
    sum(spansIn(stored).map(({ from, to }) => to - from)) === stored.matrix.outputs;
  const forms = await quantizeMatrices(
    matrices.filter(isWhole),
    inputs.target.hasDynamicQuantization ? { bits: 8 } : WIDE_BLOCKS,
    inputs,
  );
  for (const stored of matrices.filter((own) => spansIn(own).length && !isWhole(own))) {
    const form = narrow.get(stored.matrix);
    if (form) forms.set(stored.matrix, await promoteSlicesToInt8(stored, form, spansIn(stored)));
  }
  return forms;
}

async function offer(parts: readonly ModelPart[], given: SampleSplit, run: RunContext): Promise<CandidateSet> {
  const { model, protocol, baseline, sources, settings, job } = run;
  const samples = { ...given, calibration: given.extended };
  // Apart, Q, K and V can each have their own bits. A decoder gains more by their being one node.
  const merges = parts.some(({ isGenerative: generates }) => generates);
  const ready = await prepareMatmuls(parts, samples, run, { opset: GROUP_WISE_OPSET, surveys: true, merges });
  const { graphs: own, unfusedGraphs: unfused, toWholeModel: among, matrices } = ready;
  // Without samples, the weights are rounded plainly.
  const inputs = await observeMatmulInputs(ready, samples, run, true);
  const { inputStatistics: seen } = inputs;
  job.enterStep('choose');
  const surveyed = toModelInputs(run, samples.calibration, sources.calib);
  const sensitivities = seen
    ? await protocol.measureSensitivities({
        graphs: among(unfused),
        graphsToAnalyze: unfused,
        data: surveyed,
        baseline,
        analyze: analyzeMatrixSensitivity,
        job,
      })
    : [];
  if (seen && !sensitivities.length)
    job.warn(`${model.name} could not be surveyed, so its tables get eight bits and its layers four.`);
  job.enterStep('refine');
  const narrow = await quantizeMatrices(matrices, INT4_GROUPWISE, inputs);
  // An older runtime looks no rows up in four bits, and runs blocks of eight slowly. So a table or a span of one is not an option.
  const isOld = explainRuntimeTooOld(settings, 'group-wise 8-bit weights') !== undefined;
  const spans = wideningsOf(matrices, narrow, sensitivities, !isOld);
  const forced = spans.filter(
    ({ isEmbedding: isTable }) => isTable && explainRuntimeTooOld(settings, 'a Cast from 4 bits'),
  );
  const mayWidenLayers =
    !isOld || settings.target.hasDynamicQuantization || settings.target.groupWiseSupport === 'dequantized';
  const all = spans.filter((span) => !forced.includes(span) && (mayWidenLayers || !span.isLayer));
  logWidenings(all, job);

  const build = async (widened: readonly SpanUpgrade[]): Promise<QuantizedParts> => {
    const wide = await widenedForms(matrices, [...forced, ...widened], narrow, inputs);
    const formOf = (matrix: WeightMatrix): QuantizedWeight | undefined => wide.get(matrix) ?? narrow.get(matrix);
    const built = own.map((graph) => storeLargeConstantsAsFp16(emitQuantizedMatmuls(graph, formOf, settings.target)));
    return {
      ...toQuantizedMatmulParts(ready, built, run),
      promotedBytes: bytesIn(widened),
      rebuildWithin: (bytes) => build(selectPromotions(all, bytes)),
    };
  };
  const ruined = sensitivities.length ? ruinedByFourBits(all) : all.filter(({ isEmbedding: isTable }) => isTable);
  const others = sortByErrorPerByte(all.filter((widening) => !ruined.includes(widening)));
  return {
    parts,
    samples,
    unreliableReason: ready.unreliableReason,
    limitDescription: 'even in eight bits',
    buildDefault: () => build(ruined),
    listCandidates: async () =>
      Array.from({ length: others.length + 1 }, (_, more) => ({
        error: errorIn(others.slice(more)) + LEFT_BY_EIGHT_BITS * errorIn(all),
        build: () => build([...ruined, ...others.slice(0, more)]),
      })),
  };
}

function against(parts: readonly ModelPart[], { settings }: RunContext): string | undefined {
  if (settings.target.groupWiseSupport === 'untested')
    return 'this target has no kernel for them. Pass --target cpu or --target web, or --precision weights for eight bits';
  const share = computeMatrixWeightShare(parts);
  if (share > 0.5)
    return explainRuntimeTooOld(
      settings,
      settings.target.groupWiseSupport === 'dequantized' ? 'a Cast from 4 bits' : 'group-wise 4-bit weights',
    );
  return `they serve only the matrices of MatMul, Gemm and Gather, which hold ${formatPercent(100 * share)} of its weights, and no Conv. Leave --precision out for eight bits, or pass --precision weights`;
}

/** Weights of four bits in blocks, rounded by GPTQ. Eight bits go to the matrices that four would ruin, and to more under a budget. */
export const INT4_GROUP_WISE_ALL_PARTS: Scheme = {
  name: 'weights of four bits',
  appliesTo: (part, run) => ['auto', 'int4'].includes(run.settings.precision) && !isExemptFromInt4(part, run),
  findUnsupportedReason: against,
  // With the scales, and room for the steps before the layers.
  minBytesPerWeight: 0.55,
  overfits: true,
  ignoredOptions: listOptionsIgnoredByMatmulSchemes,
  createCandidateSets: async (parts, samples, run) => [await offer(parts, samples, run)],
};

/** The same, but for a part that four bits are known to ruin. */
export const INT4_GROUP_WISE: Scheme = {
  ...INT4_GROUP_WISE_ALL_PARTS,
  appliesTo: (part, run) => !part.isMostlyPadding && INT4_GROUP_WISE_ALL_PARTS.appliesTo(part, run),
};
