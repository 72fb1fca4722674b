/**
 * Keeps a broken model from being written, by quantizing again with successively safer settings.
 *
 * A model is *broken* if its comparison with FP32 shows a *defect* (results/defects.ts). In rising severity, that is
 * `poor` accuracy, `useless` predictions, or `non-finite` outputs. A *plan* is the choice of precision for each layer.
 */

import type { Settings } from '../backends/targets/settings.js';
import { DEFAULTS } from '../common/api/choices.js';
import { SYNTHETIC } from '../common/api/measures.js';
import { KenosisError } from '../common/errors.js';
import type { RunContext } from '../quantization/prepare/run-context.js';
import { BROKEN_MODEL_RETRY } from './defaults.js';
import { type Defect, findDefect } from './results/defects.js';
import type { FidelityEvaluation } from './results/evaluate.js';
import { type QuantizedModel, searchQuantizedModel } from './search.js';

/** The errors after which the next fallback is still tried. `budget-not-met` is a missed accuracy target or size limit. */
const RECOVERABLE_ERROR_CODES = ['budget-not-met', 'invalid-data', 'unsupported-model'];

/** One retry with safer settings. */
interface Fallback {
  /** A noun phrase that completes "Fell back to …" in messages. */
  description: string;
  /** The settings that the retry overrides. */
  settings: Partial<Settings>;
}

/** A model that may be written, with its evaluation and the run whose settings produced it. */
export interface EvaluatedModel<Evaluation> {
  quantized: QuantizedModel;
  evaluation: Evaluation;
  run: RunContext;
}

/** Lists the fallbacks for these settings, from the fastest to the safest. */
function listFallbacks({ effort, target }: Settings): Fallback[] {
  // This fallback overrides nothing, because `quantizeWithFallback` runs each retry at effort `default`, given real
  // calibration samples.
  const defaultEffort: Fallback = { description: 'the plan of --effort default', settings: {} };
  const accuracyTarget: Fallback = {
    description: `a slower plan that reaches ${BROKEN_MODEL_RETRY.targetSqnrDb} dB`,
    settings: { accuracyTarget: { minSqnr: BROKEN_MODEL_RETRY.targetSqnrDb } },
  };
  const weightOnly: Fallback = {
    description: 'weight-only quantization, which is smaller than FP32 but no faster',
    settings: { precision: 'weights', target: { ...target, floatType: 'float32' } },
  };
  return [...(effort === 'fast' ? [defaultEffort] : []), accuracyTarget, weightOnly];
}

/** Whether the user chose the trade-off themselves, with a precision, a Q/DQ placement or an accuracy target. */
function hasExplicitTradeOff({ options, settings }: RunContext): boolean {
  const { precision = 'auto', placement = DEFAULTS.placement } = options;
  return precision !== 'auto' || placement !== DEFAULTS.placement || settings.accuracyTarget !== undefined;
}

/** Whether `--max-size` excuses the defect. A size limit accepts some loss of accuracy, but not a useless model. */
function isExcusedBySizeLimit({ severity }: Defect, { settings }: RunContext): boolean {
  return severity === 'poor' && settings.maxBytes !== undefined;
}

/** Returns the advice that follows a defect's description, as a sentence without its full stop. */
function suggestRemedy({ severity }: Defect, { settings }: RunContext): string {
  if (severity === 'non-finite') return 'Keep the layers before that output in float with --exclude';
  if (settings.maxBytes !== undefined) return 'Raise --max-size';
  if (settings.accuracyTarget) return 'Raise the accuracy target';
  if (settings.precision !== 'weights') return 'Set an accuracy target with --min-sqnr 20';
  return 'Calibrate with --precision auto, which keeps the most sensitive layers in more bits';
}

/** Reports a defect that no fallback will mend. Throws if the outputs hold NaN or infinity, and otherwise warns. */
export function reportDefect(defect: Defect | undefined, run: RunContext): void {
  if (!defect) return;
  const message = `${defect.description}. ${suggestRemedy(defect, run)}.`;
  if (defect.severity !== 'non-finite') run.job.warn(message);
  else throw new KenosisError('verification-failed', `The quantized ${run.model.name} is broken. ${message}`);
}

/** Quantizes with a fallback's settings. Returns undefined if they cannot produce a model. */
async function searchFallback(run: RunContext): Promise<QuantizedModel | undefined> {
  try {
    return await searchQuantizedModel(run);
  } catch (error) {
    if (!(error instanceof KenosisError && RECOVERABLE_ERROR_CODES.includes(error.code))) throw error;
    run.job.log(`That fallback has no result: ${error.message}`);
    return undefined;
  }
}

function createAllPlansFailedError(defect: Defect, run: RunContext): KenosisError {
  const remedy =
    run.settings.maxBytes === undefined
      ? 'Check the samples and their preprocessing, or keep FP32. An explicit --precision writes the model anyway'
      : 'Raise --max-size';
  const problem = `Even the safest plan breaks ${run.model.name}, so nothing was written`;
  return new KenosisError('verification-failed', `${problem}. ${defect.description}. ${remedy}.`);
}

/**
 * Quantizes and evaluates a model. If the model is broken, each fallback is tried in turn. No fallback is tried
 * if the user chose the trade-off, the evaluation samples are synthetic, or `--max-size` excuses the defect.
 *
 * @param evaluate Compares a quantized model with FP32.
 * @param buildFirst Builds the first model, for a caller that shares work between runs.
 * @throws KenosisError `verification-failed` if every plan gives a broken model.
 */
export async function quantizeWithFallback<Evaluation extends FidelityEvaluation>(
  run: RunContext,
  evaluate: (quantized: QuantizedModel, run: RunContext) => Promise<Evaluation>,
  buildFirst = (): Promise<QuantizedModel> => searchQuantizedModel(run),
): Promise<EvaluatedModel<Evaluation>> {
  const quantized = await buildFirst();
  const evaluation = await evaluate(quantized, run);
  const sampleOrigin = quantized.samples.evaluation.on;
  const firstDefect = findDefect(evaluation.metrics, sampleOrigin);
  const mayFallBack = !hasExplicitTradeOff(run) && sampleOrigin !== SYNTHETIC;
  if (!firstDefect || !mayFallBack || isExcusedBySizeLimit(firstDefect, run)) {
    reportDefect(firstDefect, run);
    return { quantized, evaluation, run };
  }

  let lastDefect = firstDefect;
  for (const { description, settings } of listFallbacks(run.settings)) {
    run.job.log(`${lastDefect.description}. Trying ${description}`);
    const safer: Settings = {
      ...run.settings,
      effort: run.sources.isSynthetic ? 'fast' : 'default',
      // Tells the schemes that Kenosis chose these settings, and the user did not.
      isFallback: true,
      ...settings,
    };
    const saferModel = await searchFallback({ ...run, settings: safer });
    if (!saferModel) continue;
    // The fallback's accuracy target is not the user's, so the summary does not show it.
    const saferRun = { ...run, settings: { ...safer, accuracyTarget: undefined } };
    const saferEvaluation = await evaluate(saferModel, saferRun);
    const defect = findDefect(saferEvaluation.metrics, saferModel.samples.evaluation.on);
    if (!defect || isExcusedBySizeLimit(defect, run)) {
      run.job.warn(`Fell back to ${description}, because the first plan was broken. ${firstDefect.description}.`);
      reportDefect(defect, saferRun);
      return { quantized: saferModel, evaluation: saferEvaluation, run: saferRun };
    }
    lastDefect = defect;
  }
  throw createAllPlansFailedError(lastDefect, run);
}
