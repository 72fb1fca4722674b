/**
 * The `quantize` command. Every model takes the same steps: read it, choose each layer's precision and quantize, compare
 * the result with FP32, and write it. An *accuracy target* is the option `minSqnr`, `minAgreement` or
 * `maxAccuracyDrop`.
 *
 * A run's `protocol` is the way in which the model's graphs are called, such as once or in a decoding loop.
 */

import { describeUsage } from '../../backends/runtime/usage.js';
import { parseMinorVersion } from '../../backends/targets/runtime-versions.js';
import {
  hasAccuracyTarget,
  isCpuTarget,
  isNpuTarget,
  resolveSettings,
  type Settings,
} from '../../backends/targets/settings.js';
import { checkOptions, parseSizeLimit } from '../../common/api/check-options.js';
import type { ModelSource, Plan, QuantizeOptions } from '../../common/api/options.js';
import type { QuantizeResult } from '../../common/api/results.js';
import { KenosisError } from '../../common/errors.js';
import { loadClassNames } from '../../data/labels/class-names.js';
import { isQatFile } from '../../ir/detect-qat.js';
import { downloadIfOnHub } from '../../models/hub/download.js';
import { getGraphs, type Model, readFileOrFolder } from '../../models/read-folder.js';
import { formatPlan } from '../../quantization/plan/plan-file.js';
import { type RunContext, withRun } from '../../quantization/prepare/run-context.js';
import { renderGenerationPage } from '../../report/generation-page.js';
import { renderQuantizePage } from '../../report/pages.js';
import { applyConfig } from '../config-file.js';
import { findUint8Input } from '../finalize.js';
import {
  normalizeMinAgreement,
  startJob,
  warnAboutFlagsIgnoredBySchemes,
  warnAboutIneffectiveFlags,
} from '../flags.js';
import { checkOutputOptions, type PendingOutput } from '../output/prepare-output.js';
import type { OutputFile } from '../output/write-files.js';
import { buildQuantizeResult } from '../results/build-result.js';
import { evaluateModel, type ModelEvaluation } from '../results/evaluate.js';
import { collectExamplesForReport, generateContinuations } from '../results/report-examples.js';
import { applyPlanOptions, toPlanFile, toRecordedOptions } from '../save-plan.js';
import type { EvaluatedModel } from '../search/search.js';
import { quantizeModel } from '../search/search.js';
import { quantizeVariants } from '../variants.js';

/** A quantized model that is ready to be written. */
interface QuantizeOutcome {
  result: QuantizeResult;
  /** The model's files, encoded but not yet written. */
  pendingOutput: PendingOutput;
  /** The HTML report and the plan, if they were asked for. */
  otherFiles?: OutputFile[];
}

/** Renders the HTML report. For a text generator, it also adds the generated examples to `result`. */
async function renderReport(
  result: QuantizeResult,
  { quantized, evaluation, run }: EvaluatedModel<ModelEvaluation>,
): Promise<Uint8Array> {
  const continuations = await generateContinuations(
    run.protocol,
    [getGraphs(run.model), quantized.graphs],
    quantized.samples.evaluation.data,
  );
  if (!continuations || !result.generation)
    return renderQuantizePage(result, await collectExamplesForReport(quantized, evaluation, run));
  result.generation.continuations = continuations;
  // `phases` holds both models' latencies in each phase of generation, such as the prefill and a decode step.
  return renderGenerationPage(result, result.source, result.output, evaluation.phases, continuations);
}

/** Produces one quantized model, as opposed to `--dtypes`, which produces one *variant* for each dtype that it lists. */
async function quantizeSingleVariant(run: RunContext, options: QuantizeOptions): Promise<QuantizeOutcome> {
  const { report, savePlan } = options;
  const evaluated = await quantizeModel(run, { evaluate: evaluateModel });
  const { quantized } = evaluated;
  warnAboutFlagsIgnoredBySchemes(quantized.allocation.model.parts, options, run);
  const { result, pendingOutput } = await buildQuantizeResult(evaluated);
  const otherFiles: OutputFile[] = [];
  if (savePlan) {
    result.savedPlan = savePlan;
    otherFiles.push({
      path: savePlan,
      chunks: [Buffer.from(formatPlan(toPlanFile(quantized, options, evaluated.run)))],
    });
  }
  if (report) otherFiles.push({ path: report, chunks: [await renderReport(result, evaluated)] });
  return { result, pendingOutput, otherFiles };
}

/** Quantizes and writes a model whose samples have been opened. */
async function quantizeAndWrite(run: RunContext, options: QuantizeOptions): Promise<QuantizeResult> {
  const { protocol, sources, job } = run;
  const flagContext = {
    // `preparation` says how samples become tensors: the preprocessing and the tokenizer. The primary source is
    // `--calib`, or else `--eval`.
    preparation: sources.primaryUserSource?.preparation,
    protocol,
    hasCalibrationData: !sources.isSynthetic,
    targetsCpu: isCpuTarget(options),
    needsFixedShapes: isNpuTarget(run.settings),
  };
  warnAboutIneffectiveFlags(options, flagContext, job);
  // This call is only a check, so that an unusable --input-type fails before minutes of work.
  findUint8Input(run);
  const {
    result,
    pendingOutput,
    otherFiles = [],
  }: QuantizeOutcome = options.dtypes
    ? await quantizeVariants(options.dtypes, run, options)
    : await quantizeSingleVariant(run, options);
  job.enterStep('write');
  await pendingOutput.write(otherFiles, job);
  result.seconds = job.finish();
  job.log(describeUsage());
  return result;
}

/**
 * Resolves the options into settings. Without `calib`, the model runs on one synthetic sample, whose statistics mean
 * nothing. The effort is then `fast`, which skips data-driven rounding. Without `eval` either, no task metric is computed.
 */
function resolveQuantizeSettings(options: QuantizeOptions, model: Model, plan: Plan | undefined): Settings {
  const settings = resolveSettings(options);
  return {
    ...settings,
    target: { ...settings.target, floatType: plan?.floatType ?? settings.target.floatType },
    holdsOutSamples: settings.holdsOutSamples || Boolean(plan?.holdsOutSamples),
    inputType: options.inputType,
    skipPadding: options.skipPadding,
    effort: options.calib ? settings.effort : 'fast',
    task: options.calib || options.eval ? settings.task : 'none',
    minRuntime: options.minRuntime === undefined ? undefined : parseMinorVersion(options.minRuntime),
    maxBytes: options.maxSize === undefined ? undefined : parseSizeLimit(options.maxSize, model.bytes),
  };
}

/** Whether `calib` is required: to calibrate activation ranges, or to check an accuracy target. */
function needsCalibrationData(options: QuantizeOptions, { parts }: Model): boolean {
  if (options.precision === 'weights') return false;
  const worksWithoutRanges =
    options.precision === 'int4' || options.precision === 'fp16' || options.target === 'webgpu' || options.dtypes;
  return hasAccuracyTarget(options) || !(worksWithoutRanges || parts.some(isQatFile));
}

/**
 * Quantizes an FP32 ONNX model, compares the result with it, and writes the result.
 *
 * By default each layer runs in INT8 only where the speed-up is worth its error. If the comparison shows that the
 * model's outputs are far from FP32's, it is quantized again with safer settings, unless the options set the precision
 * or an accuracy target.
 *
 * @param source The FP32 model: the path of a file or a folder, a `file:` URL, an `hf:` name, or its bytes.
 * @param userOptions The flags of `kenosis quantize`, in camel case. `calib` is required wherever activations are
 *   calibrated. Without `output` nothing is written, and the result's `model` holds the bytes.
 * @returns The output's size, its speed, and its closeness to FP32.
 * @throws {KenosisError} With one of these codes, among others:
 *   - `invalid-option`, `invalid-model` or `invalid-data` for an argument that cannot be used
 *   - `unsupported-model`, `already-quantized` or `nothing-to-quantize` for a model that cannot be quantized
 *   - `budget-not-met` if an accuracy target or `maxSize` cannot be met
 *   - `verification-failed` if the quantized model is unusably inaccurate, and no fallback helps
 *   - `cannot-write` if the output cannot be written, or would overwrite an input
 *   - `aborted` if `signal` fires
 * @example
 * ```ts
 * const result = await quantize('model.onnx', { calib: './images', output: 'model.int8.onnx' });
 * console.log(`${result.speed.speedup.toFixed(2)} times as fast, in ${result.output.bytes} bytes`);
 * ```
 */
export async function quantize(source: ModelSource, userOptions: QuantizeOptions): Promise<QuantizeResult> {
  const configuredOptions = await applyConfig('quantize', userOptions);
  const job = startJob('quantize', configuredOptions);
  // A JavaScript caller may have passed no options.
  const { options, plan } = applyPlanOptions(normalizeMinAgreement({ ...configuredOptions }, job));
  if (options.precision === 'weights' && hasAccuracyTarget(options)) {
    const remedy = 'Leave the target out, and check the result with `kenosis validate`';
    throw new KenosisError(
      'invalid-option',
      `--precision weights has no layers to trade for an accuracy target. ${remedy}.`,
    );
  }
  // Samples need a known set of graphs that run together, such as an encoder and a decoder. Without samples, every
  // graph of a folder is read and quantized.
  const model = readFileOrFolder(await downloadIfOnHub(source, job), {
    readsAllGraphs: !options.calib && !options.eval,
  });
  if (needsCalibrationData(options, model)) checkOptions(options, 'calib');
  checkOutputOptions(model, options);
  // This call is only a check, so that an unusable --classes file fails before minutes of work.
  if (options.classes) loadClassNames(model.main, options.classes, job);
  const recordedOptions = toRecordedOptions({ ...configuredOptions }, plan);
  const settings = { ...resolveQuantizeSettings(options, model, plan), recordedOptions };
  return withRun({ model, options, plan, settings, job }, (run) => quantizeAndWrite(run, options));
}
