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

/** By transformers.js's names. `q8` is its default in WebAssembly, and the others are loaded on WebGPU. */
const VARIANTS: Record<Dtype, { suffix: string } & Pick<QuantizeOptions, 'target' | 'precision'>> = {
  q8: { suffix: '_quantized', target: 'web', precision: 'auto' },
  fp16: { suffix: '_fp16', target: 'webgpu', precision: 'fp16' },
  q4: { suffix: '_q4', target: 'webgpu', precision: 'int4' },
  q4f16: { suffix: '_q4f16', target: 'webgpu', precision: 'int4' },
};
/** The errors that leave out one variant, as the model card words them. Their messages can name the user's files. */
const CARD_REASONS: Partial<Record<ErrorCode, string>> = {
  'unsupported-model': 'The model cannot be stored in this form.',
  'verification-failed': 'It failed the comparison with FP32.',
  'budget-not-met': 'It misses the accuracy target.',
};

/** Makes each variant on the same samples and the same outputs of FP32. The two of four bits share all but their last step. */
export async function quantizeVariants(
  dtypes: readonly Dtype[],
  base: RunContext,
): Promise<{ result: QuantizeResult; stored: PendingOutput }> {
  if (base.options.inputType === 'uint8') {
    const problem = '--dtypes keeps the FP32 model beside its variants, and a client feeds them all alike';
    throw new KenosisError(
      'invalid-option',
      `${problem}. Leave --input-type out, or write one variant without --dtypes.`,
    );
  }
  const searched = new Map<string, Promise<QuantizedModel>>();
  const made: { suffix: string; graphs: Graph[] }[] = [];
  let first: QuantizeResult | undefined;
  const variants: NonNullable<QuantizeResult['variants']> = [];
  const cardReasons = new Map<Dtype, string | undefined>();
  for (const dtype of CHOICES.dtype.filter((own) => dtypes.includes(own))) {
    const { suffix, ...flags } = VARIANTS[dtype];
    const options = { ...base.options, ...flags };
    const { target, precision } = resolveSettings(options);
    const run = { ...base, options, settings: { ...base.settings, target, precision } };
    const inFloat32: RunContext = {
      ...run,
      settings: { ...run.settings, target: { ...target, arithmetic: 'float32' } },
    };
    const own = dtype.endsWith('16') ? run : inFloat32;
    const buildVariant = async (): Promise<QuantizedModel> => {
      // The search leaves the arithmetic alone, so either variant may finish its result.
      const found = searched.get(precision) ?? searchQuantizedModel(inFloat32);
      searched.set(precision, found);
      const plain = await found;
      return own === run ? finalizeModel(plain, plain.quantizedParts, run) : plain;
    };
    try {
      // The result describes the first variant. The table needs only the fidelity of the others.
      const summarized = first ? undefined : await quantizeWithFallback(own, evaluateModel, buildVariant);
      const evaluated = summarized ?? (await quantizeWithFallback(own, evaluateFidelity, buildVariant));
      const { quantized: chosen, evaluation } = evaluated;
      const whole = summarized && (await buildQuantizeResult(summarized)).result;
      const { fidelity, output } = whole ?? verifyAndPrepareOutput(chosen, evaluation, evaluated.run);
      // This refuses a variant that is too new for --min-runtime.
      if (!whole) summarizeWeightStorage(chosen.graphs, own.model.main.graph, own.settings);
      const defect = findDefect(evaluation.metrics, fidelity.on);
      const leftOut = defect?.severity === 'lost' ? `It is broken. ${defect.description}.` : undefined;
      variants.push({ dtype, bytes: output.bytes, fidelity, leftOut });
      if (leftOut) continue;
      made.push({ suffix, graphs: chosen.graphs });
      first ??= whole;
    } catch (error) {
      if (!(error instanceof KenosisError && error.code in CARD_REASONS)) throw error;
      cardReasons.set(dtype, CARD_REASONS[error.code]);
      variants.push({ dtype, leftOut: error.message });
    }
  }
  if (!first) throw new KenosisError('verification-failed', `No variant can be written. ${variants[0].leftOut}`);
  const result = { ...first, variants };
  const forCard = variants.map((variant) => ({
    ...variant,
    leftOut: cardReasons.get(variant.dtype) ?? variant.leftOut,
  }));
  const stored = prepareHubOutput(
    base.model,
    made,
    formatVariantsTable({ ...result, variants: forCard }),
    base.options,
  );
  return { result: { ...result, folder: stored.resultFields.folder }, stored };
}
