/**
 * Implements `--dtypes`: quantizes a model folder several times, in the layout that transformers.js loads from the
 * Hugging Face Hub. A *variant* is the whole model in one dtype, whose files carry a suffix such as `_q4`.
 *
 * A *run* is the context of one quantization: the model, its samples and the settings.
 */

import { resolveSettings } from '../backends/targets/settings.js';
import { CHOICES, type Choice } from '../common/api/choices.js';
import type { QuantizeOptions } from '../common/api/options.js';
import type { QuantizeResult } from '../common/api/results.js';
import { type ErrorCode, KenosisError } from '../common/errors.js';
import type { Graph } from '../ir/graph/graph.js';
import { prepareModel } from '../quantization/prepare/prepare-model.js';
import type { PreparedModel } from '../quantization/prepare/prepared-model.js';
import type { RunContext } from '../quantization/prepare/run-context.js';
import { formatVariantsTable } from '../report/tables.js';
import { warnAboutFlagsIgnoredBySchemes } from './flags.js';
import { type PendingOutput, prepareHubOutput } from './output/prepare-output.js';
import { buildQuantizeResult, verifyAndPrepareOutput } from './results/build-result.js';
import { findDefect } from './results/defects.js';
import { evaluateFidelity, evaluateModel } from './results/evaluate.js';
import { summarizeWeightStorage } from './results/stored-weights.js';
import { quantizeModel } from './search/search.js';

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

/** Returns the run with a variant's target, precision and float type. */
function createVariantRun(dtype: Dtype, baseRun: RunContext, options: QuantizeOptions): RunContext {
  const variant = VARIANTS[dtype];
  const { targetName, target, precision, isTradeOffExplicit } = resolveSettings({
    ...options,
    target: variant.target,
    precision: variant.precision,
  });
  const floatType = dtype.endsWith('16') ? 'float16' : 'float32';
  return {
    ...baseRun,
    settings: { ...baseRun.settings, targetName, target: { ...target, floatType }, precision, isTradeOffExplicit },
  };
}

/**
 * Returns a simplify step that reuses its last result if only the float type has changed. With it, q4 and q4f16 share
 * their calibration and their rounded weights.
 */
function createSharedPreparation(): typeof prepareModel {
  let last: { key: string; model: Promise<PreparedModel> } | undefined;
  return (schemesByPart, run) => {
    const { targetName, precision, isFallback } = run.settings;
    const key = JSON.stringify([
      targetName,
      precision,
      schemesByPart.map((schemes) => schemes.map(({ name }) => name)),
    ]);
    if (isFallback) return prepareModel(schemesByPart, run);
    if (last?.key !== key) last = { key, model: prepareModel(schemesByPart, run) };
    return last.model;
  };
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
  options: QuantizeOptions,
): Promise<{ result: QuantizeResult; pendingOutput: PendingOutput }> {
  if (baseRun.settings.inputType === 'uint8') {
    const problem = '--dtypes keeps the FP32 model beside its variants, and a client feeds them all alike';
    throw new KenosisError(
      'invalid-option',
      `${problem}. Leave --input-type out, or write one variant without --dtypes.`,
    );
  }
  const prepare = createSharedPreparation();
  const variantsToWrite: { dtype: Dtype; suffix: string; graphs: Graph[] }[] = [];
  const variants: NonNullable<QuantizeResult['variants']> = [];
  const modelCardReasons = new Map<Dtype, string | undefined>();
  let firstResult: QuantizeResult | undefined;

  for (const dtype of CHOICES.dtype.filter((choice) => dtypes.includes(choice))) {
    const run = createVariantRun(dtype, baseRun, options);
    try {
      // Only the first usable variant is timed and summarized. The others need only their fidelity (closeness
      // to FP32), for the table that compares the variants.
      const fullyEvaluated = firstResult ? undefined : await quantizeModel(run, { evaluate: evaluateModel, prepare });
      const evaluated = fullyEvaluated ?? (await quantizeModel(run, { evaluate: evaluateFidelity, prepare }));
      const { quantized, evaluation } = evaluated;
      if (fullyEvaluated) warnAboutFlagsIgnoredBySchemes(quantized.allocation.model.parts, options, run);
      const fullResult = fullyEvaluated && (await buildQuantizeResult(fullyEvaluated)).result;
      const { fidelity, accuracy, output } = fullResult ?? verifyAndPrepareOutput(quantized, evaluation, evaluated.run);
      // This throws if the variant needs a newer runtime than --min-runtime.
      const { needs } = summarizeWeightStorage(quantized.graphs, run.model.main.graph, run.settings);
      // `fidelity.on` says which samples were used, such as held-out or synthetic. A 'useless' defect means that most
      // predictions differ from FP32's, or that an output is mostly noise. A merely 'poor' variant is still written.
      const defect = findDefect(evaluation.metrics, fidelity.on);
      // `leftOut` is the public field that says why a variant is not written.
      const leftOut = defect?.severity === 'useless' ? `It is broken. ${defect.description}.` : undefined;
      variants.push({ dtype, bytes: output.bytes, fidelity, accuracy, needs, leftOut });
      if (leftOut) continue;
      variantsToWrite.push({ dtype, suffix: VARIANTS[dtype].suffix, graphs: quantized.graphs });
      firstResult ??= fullResult;
    } catch (error) {
      if (!(error instanceof KenosisError && error.code in MODEL_CARD_REASONS)) throw error;
      modelCardReasons.set(dtype, MODEL_CARD_REASONS[error.code]);
      variants.push({ dtype, leftOut: error.message });
    }
  }
  if (!firstResult) throw new KenosisError('verification-failed', `No variant can be written. ${variants[0].leftOut}`);

  const result = { ...firstResult, variants, transformersJs: undefined };
  const modelCardVariants = variants.map((variant) => ({
    ...variant,
    leftOut: modelCardReasons.get(variant.dtype) ?? variant.leftOut,
  }));
  const table = formatVariantsTable({ ...result, variants: modelCardVariants });
  const pendingOutput = prepareHubOutput(baseRun.model, variantsToWrite, table, baseRun.output);
  return { result: { ...result, folder: pendingOutput.resultFields.folder }, pendingOutput };
}
