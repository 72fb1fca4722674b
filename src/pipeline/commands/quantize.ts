import { describeUsage } from '../../backends/runtime/usage.js';
import { parseMinorVersion } from '../../backends/targets/runtime-versions.js';
import { isCpuTarget, resolveSettings, type Settings } from '../../backends/targets/settings.js';
import { parseSizeLimit } from '../../common/api/check-options.js';
import type { ModelSource, QuantizeOptions } from '../../common/api/options.js';
import type { QuantizeResult } from '../../common/api/results.js';
import { KenosisError } from '../../common/errors.js';
import { loadClassNames } from '../../data/labels/class-names.js';
import { getGraphs, type Model, readFileOrFolder } from '../../models/read-folder.js';
import { type RunContext, withRun } from '../../quantization/prepare/run-context.js';
import { renderGenerationPage } from '../../report/generation-page.js';
import { renderQuantizePage } from '../../report/pages.js';
import { type EvaluatedModel, quantizeWithFallback } from '../fallback.js';
import { findUint8Input } from '../finalize.js';
import { normalizeMinAgreement, startJob, warnAboutIneffectiveFlags } from '../flags.js';
import { checkOutputOptions, type PendingOutput } from '../output/prepare-output.js';
import { buildQuantizeResult } from '../results/build-result.js';
import { evaluateModel, type ModelEvaluation } from '../results/evaluate.js';
import { collectExamplesForReport, generateContinuations } from '../results/report-examples.js';
import { quantizeVariants } from '../variants.js';

async function quantizeOnce(
  run: RunContext,
): Promise<{ result: QuantizeResult; stored: PendingOutput; page?: Uint8Array }> {
  const evaluated = await quantizeWithFallback(run, evaluateModel);
  const { result, stored } = await buildQuantizeResult(evaluated);
  return { result, stored, page: run.options.report ? await reportOn(result, evaluated) : undefined };
}

/** The one way through, for every model: search, evaluate, verify, summarize, write. */
async function quantizeModel(run: RunContext): Promise<QuantizeResult> {
  const { protocol, sources, options, job } = run;
  const setting = {
    preparation: sources.userData?.preparation,
    protocol,
    hasCalibrationData: !sources.isSynthetic,
    targetsCpu: isCpuTarget(options),
    needsFixedShapes: run.settings.target.qdqCoverage === 'all',
  };
  warnAboutIneffectiveFlags(options, setting, job);
  // A flag that cannot be honoured is refused now, and not after minutes of work.
  findUint8Input(run);
  const { result, stored, page } = options.dtypes
    ? { ...(await quantizeVariants(options.dtypes, run)), page: undefined }
    : await quantizeOnce(run);
  job.enterStep('write');
  await stored.write(page, job);
  result.seconds = job.finish();
  job.log(describeUsage());
  return result;
}

async function reportOn(
  result: QuantizeResult,
  { quantized: chosen, evaluation, run }: EvaluatedModel<ModelEvaluation>,
): Promise<Uint8Array> {
  const written = await generateContinuations(
    run.protocol,
    [getGraphs(run.model), chosen.graphs],
    chosen.samples.evaluation.data,
  );
  if (!written || !result.generation)
    return renderQuantizePage(result, await collectExamplesForReport(chosen, evaluation, run));
  result.generation.continuations = written;
  return renderGenerationPage(result, result.source, result.output, evaluation.phases, written);
}

/** Made-up numbers can show that a model runs. They must not guide its rounding, and they have no answers. */
function settingsFor(options: QuantizeOptions, { bytes }: Model): Settings {
  const settings = resolveSettings(options);
  return {
    ...settings,
    effort: options.calib ? settings.effort : 'fast',
    task: options.calib || options.eval ? settings.task : 'none',
    minRuntime: options.minRuntime === undefined ? undefined : parseMinorVersion(options.minRuntime),
    maxBytes: options.maxSize === undefined ? undefined : parseSizeLimit(options.maxSize, bytes),
  };
}

export async function quantize(source: ModelSource, given: QuantizeOptions): Promise<QuantizeResult> {
  const isBudgeted = (given?.minSqnr ?? given?.minAgreement) !== undefined;
  const hasNoRanges =
    given?.precision === 'int4' || given?.precision === 'fp16' || given?.target === 'webgpu' || given?.dtypes;
  const needsSamples = given?.precision !== 'weights' && (isBudgeted || !hasNoRanges);
  const job = startJob('quantize', given, ...(needsSamples ? ['calib'] : []));
  const options = normalizeMinAgreement(given, job);
  if (options.precision === 'weights' && isBudgeted) {
    const remedy = 'Leave the minimum out, and check the result with `kenosis validate`';
    throw new KenosisError('invalid-option', `--precision weights has no layers to trade for a budget. ${remedy}.`);
  }
  const model = readFileOrFolder(source, { whole: !options.calib && !options.eval });
  checkOutputOptions(model, options);
  // A file that cannot be used is refused now, and not after minutes of work.
  if (options.classes) loadClassNames(model.main, options.classes, job);
  return withRun({ model, options, settings: settingsFor(options, model), job }, quantizeModel);
}
