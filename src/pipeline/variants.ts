/**
 * Implements `--dtypes`: quantizes a model folder several times, in the layout that transformers.js loads from the
 * Hugging Face Hub. A *variant* is the whole model in one dtype, whose files carry a suffix such as `_q4`.
 *
 * A *run* is the context of one quantization: the model, its samples, the user's `options`, and the `settings` that
 * result from resolving those against the defaults and the target.
 */

import { resolveSettings } from '../backends/targets/settings.js';
import { CHOICES, type Choice } from '../common/api/choices.js';
import type { QuantizeOptions } from '../common/api/options.js';
import type { QuantizeResult } from '../common/api/results.js';
import { type ErrorCode, KenosisError } from '../common/errors.js';
import type { Graph } from '../ir/graph/graph.js';
import type { RunContext } from '../quantization/prepare/run-context.js';
import { formatVariantsTable } from '../report/tables.js';
import { quantizeWithFallback } from './fallback.js';
import { type PendingOutput, prepareHubOutput } from './output/prepare-output.js';
import { buildQuantizeResult, verifyAndPrepareOutput } from './results/build-result.js';
import { findDefect } from './results/defects.js';
import { evaluateFidelity, evaluateModel } from './results/evaluate.js';
import { summarizeWeightStorage } from './results/stored-weights.js';
import { finalizeModel, type QuantizedModel, searchQuantizedModel } from './search.js';

type Dtype = Choice<'dtype'>;

/**
 * The file suffix and options of each transformers.js dtype. `q8` is INT8 for WebAssembly, and the others are for WebGPU.
 * `q4` and `q4f16` both have 4-bit weights, and differ only in computing in FP32 or in FP16.
 */
const VARIANTS: Record<Dtype, { suffix: string } & Pick<QuantizeOptions, 'target' | 'precision'>> = {
  q8: { suffix: '_quantized', target: 'web', precision: 'auto' },
  fp16: { suffix: '_fp16', target: 'webgpu', precision: 'fp16' },
  q4: { suffix: '_q4', target: 'webgpu', precision: 'int4' },
  q4f16: { suffix: '_q4f16', target: 'webgpu', precision: 'int4' },
};

/**
 * The errors that omit one variant without failing the command, each with its wording for the model card.
 * The card is published, so it cannot quote the errors' messages, which may name the user's files.
 */
const MODEL_CARD_REASONS: Partial<Record<ErrorCode, string>> = {
  'unsupported-model': 'The model cannot be stored in this form.',
  'verification-failed': 'It failed the comparison with FP32.',
  'budget-not-met': 'It misses the accuracy target.',
};

/** Returns the run with a variant's target and precision. */
function createVariantRun(dtype: Dtype, baseRun: RunContext): RunContext {
  const options = { ...baseRun.options, target: VARIANTS[dtype].target, precision: VARIANTS[dtype].precision };
  const { target, precision } = resolveSettings(options);
  return { ...baseRun, options, settings: { ...baseRun.settings, target, precision } };
}

function withFp32Arithmetic(run: RunContext): RunContext {
  return { ...run, settings: { ...run.settings, target: { ...run.settings.target, floatType: 'float32' } } };
}

/**
 * Quantizes and evaluates each variant, on the same samples and against the same FP32 outputs.
 *
 * @returns The result, which describes the first usable variant and lists them all, and the folder to write as `pendingOutput`.
 * @throws KenosisError `verification-failed` if no variant can be written.
 */
export async function quantizeVariants(
  dtypes: readonly Dtype[],
  baseRun: RunContext,
): Promise<{ result: QuantizeResult; pendingOutput: PendingOutput }> {
  if (baseRun.options.inputType === 'uint8') {
    const problem = '--dtypes keeps the FP32 model beside its variants, and a client feeds them all alike';
    throw new KenosisError(
      'invalid-option',
      `${problem}. Leave --input-type out, or write one variant without --dtypes.`,
    );
  }
  const searchesByPrecision = new Map<string, Promise<QuantizedModel>>();
  const variantsToWrite: { suffix: string; graphs: Graph[] }[] = [];
  const variants: NonNullable<QuantizeResult['variants']> = [];
  const modelCardReasons = new Map<Dtype, string | undefined>();
  let firstResult: QuantizeResult | undefined;

  for (const dtype of CHOICES.dtype.filter((choice) => dtypes.includes(choice))) {
    const variantRun = createVariantRun(dtype, baseRun);
    const fp32Run = withFp32Arithmetic(variantRun);
    const computesInFp16 = dtype.endsWith('16');
    const run = computesInFp16 ? variantRun : fp32Run;
    const buildVariant = async (): Promise<QuantizedModel> => {
      // The search chooses each layer's precision and quantizes it. `finalizeModel` converts the result to FP16
      // arithmetic afterwards, so q4 and q4f16 share one search.
      const { precision } = run.settings;
      const search = searchesByPrecision.get(precision) ?? searchQuantizedModel(fp32Run);
      searchesByPrecision.set(precision, search);
      const searched = await search;
      return computesInFp16 ? finalizeModel(searched, searched.quantizedParts, run) : searched;
    };
    try {
      // Only the first usable variant is timed and summarized. The others need only their fidelity (closeness
      // to FP32), for the table that compares the variants. `quantizeWithFallback` retries with safer settings if a
      // result is broken.
      const fullyEvaluated = firstResult ? undefined : await quantizeWithFallback(run, evaluateModel, buildVariant);
      const evaluated = fullyEvaluated ?? (await quantizeWithFallback(run, evaluateFidelity, buildVariant));
      const { quantized, evaluation } = evaluated;
      const fullResult = fullyEvaluated && (await buildQuantizeResult(fullyEvaluated)).result;
      const { fidelity, output } = fullResult ?? verifyAndPrepareOutput(quantized, evaluation, evaluated.run);
      // This call is only a check: it throws if the variant needs a newer runtime than --min-runtime.
      if (!fullResult) summarizeWeightStorage(quantized.graphs, run.model.main.graph, run.settings);
      // `fidelity.on` says which samples were used, such as held-out or synthetic. A 'useless' defect means that most
      // predictions differ from FP32's, or that an output is mostly noise. A merely 'poor' variant is still written.
      const defect = findDefect(evaluation.metrics, fidelity.on);
      // `leftOut` is the public field that says why a variant is not written.
      const leftOut = defect?.severity === 'useless' ? `It is broken. ${defect.description}.` : undefined;
      variants.push({ dtype, bytes: output.bytes, fidelity, leftOut });
      if (leftOut) continue;
      variantsToWrite.push({ suffix: VARIANTS[dtype].suffix, graphs: quantized.graphs });
      firstResult ??= fullResult;
    } catch (error) {
      if (!(error instanceof KenosisError && error.code in MODEL_CARD_REASONS)) throw error;
      modelCardReasons.set(dtype, MODEL_CARD_REASONS[error.code]);
      variants.push({ dtype, leftOut: error.message });
    }
  }
  if (!firstResult) throw new KenosisError('verification-failed', `No variant can be written. ${variants[0].leftOut}`);

  const result = { ...firstResult, variants };
  const modelCardVariants = variants.map((variant) => ({
    ...variant,
    leftOut: modelCardReasons.get(variant.dtype) ?? variant.leftOut,
  }));
  const table = formatVariantsTable({ ...result, variants: modelCardVariants });
  const pendingOutput = prepareHubOutput(baseRun.model, variantsToWrite, table, baseRun.options);
  return { result: { ...result, folder: pendingOutput.resultFields.folder }, pendingOutput };
}
