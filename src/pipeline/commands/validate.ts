/**
 * The `validate` command: compares any quantized model with its FP32 source on the user's samples.
 * A model is a file or a folder. Its *parts* are its graphs, and the *main* one is the last to be called.
 * Its *protocol* defines how the parts are called on a sample, such as a prefill followed by decode steps.
 * A model's *family* is its kind, such as a text generator, which decides its samples and its protocol. A *threshold*
 * is one of the options `minCosine`, `minSqnr`, `minAgreement` and `maxAccuracyDrop`.
 */

import { reportFailureAsModelError } from '../../backends/runtime/session.js';
import { hasAccuracyTarget } from '../../backends/targets/settings.js';
import type { ModelSource, ValidateOptions } from '../../common/api/options.js';
import type { ValidateResult } from '../../common/api/results.js';
import { KenosisError, required } from '../../common/errors.js';
import { withScratch } from '../../common/files.js';
import type { Job } from '../../common/job.js';
import type { SampleSource } from '../../data/data-source.js';
import { resolveDataSource } from '../../data/data-source.js';
import { checkInputNames, coversAllInputs, describeInput } from '../../data/inputs.js';
import { loadClassNames } from '../../data/labels/class-names.js';
import type { OpenedData } from '../../data/open.js';
import { findWorstOutput } from '../../evaluation/fidelity/worst-output.js';
import { findWorstSamples } from '../../evaluation/fidelity/worst-samples.js';
import { auditLayers } from '../../evaluation/kernels/audit.js';
import { checkProvider } from '../../evaluation/speed/webgpu-adapter.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { ModelFile } from '../../ir/onnx/read.js';
import { hasKenosisMetadata, readKenosisMetadata } from '../../ir/onnx/record.js';
import { createAccuracyMetric, getEvaluationLimit } from '../../models/accuracy/select-metric.js';
import { type IdentifiedModel, identifyModel } from '../../models/families/families.js';
import { downloadIfOnHub } from '../../models/hub/download.js';
import { withLoadedModels } from '../../models/protocols/timing.js';
import { getGraphs, listVariantLoaders, type Model, readFileOrFolder } from '../../models/read-folder.js';
import { findQuantizedNode } from '../../quantization/prepare/check-model.js';
import { summarizeFidelity, warnOfConstantInputs } from '../../quantization/prepare/coverage-checks.js';
import { createBaseline } from '../../quantization/prepare/run-context.js';
import { toModelInputs } from '../../quantization/prepare/sample-sources.js';
import { hasQuantizedGraph, isSameModel } from '../../quantization/prepare/self-comparison.js';
import { collectReportDetails } from '../../report/examples.js';
import { renderGenerationPage } from '../../report/generation-page.js';
import { renderValidatePage } from '../../report/pages.js';
import { applyConfig } from '../config-file.js';
import { normalizeMinAgreement, startJob, warnAboutIneffectiveFlags } from '../flags.js';
import { listProtectedPaths } from '../output/protect.js';
import { checkWritable, writeFilesAtomically } from '../output/write-files.js';
import { runAccuracyChecks } from '../results/accuracy-checks.js';
import { compareOnProvider } from '../results/compare-on-provider.js';
import { findConfigMismatches } from '../results/config-mismatches.js';
import { timeModelsOnSample } from '../results/evaluate.js';
import { generateContinuations } from '../results/report-examples.js';

/**
 * Throws unless the models have the same input names, and the quantized model has every output name of the FP32 model.
 */
function checkInterfaces(fp32: ModelFile, quantized: ModelFile): void {
  for (const side of ['inputs', 'outputs'] as const) {
    const fp32Names = fp32.graph[side].map(({ name }) => name);
    const quantizedNames = quantized.graph[side].map(({ name }) => name);
    const hasAll = fp32Names.every((name) => quantizedNames.includes(name));
    if (hasAll && (side === 'outputs' || fp32Names.length === quantizedNames.length)) continue;
    const describe = ({ name, graph }: ModelFile): string => `${name} has ${graph[side].map(describeInput).join(', ')}`;
    throw new KenosisError(
      'invalid-model',
      `The models have different ${side}: ${describe(fp32)}, and ${describe(quantized)}. Pass two versions of one model.`,
    );
  }
}

/** Whether a graph has quantized nodes, or the metadata entry that Kenosis adds to each model that it writes. */
const isQuantized = ({ graph }: ModelFile): boolean =>
  hasKenosisMetadata(graph) || findQuantizedNode(graph) !== undefined;

/** Swaps the models, with a warning, if only the first is quantized. */
function orderModels(first: Model, second: Model, job: Job): [fp32: Model, quantized: Model] {
  if (!isQuantized(first.main) || isQuantized(second.main)) return [first, second];
  job.warn(`${first.name} is the quantized model, so the two were swapped. The order is FP32 first, then INT8.`);
  return [second, first];
}

/** Returns a model's path and size. The path is null for a model that was passed as bytes. */
function summarizeModel({ name, main, bytes }: Model): ValidateResult['fp32'] {
  return { path: main.path ? name : null, bytes };
}

/** Returns the most samples to compare. */
const getSampleLimit = (options: ValidateOptions): number =>
  options.samples ?? getEvaluationLimit(options, options.data);

/** The FP32 model with its family, and the samples on which it is compared. */
interface ModelWithSamples extends IdentifiedModel {
  source: SampleSource;
}

/** Compares one quantized model with FP32 on opened samples, and writes the report if `options` asks for one. */
async function compareModels(
  identified: IdentifiedModel,
  quantized: Model,
  openedData: OpenedData,
  options: ValidateOptions,
  job: Job,
): Promise<ValidateResult> {
  const { model: fp32, family } = identified;
  const protocol = await family.createProtocol(fp32, options, openedData);
  // `preparation` says how the sample files became tensors. Nothing is calibrated here, but `--data` satisfies the
  // flags that need calibration data.
  warnAboutIneffectiveFlags(options, { preparation: openedData.preparation, protocol, hasCalibrationData: true }, job);
  const samples = openedData.all.subsample(getSampleLimit(options));
  const data = toModelInputs(identified, samples, openedData);
  const classNames = loadClassNames(fp32.main, options.classes, job);
  const accuracyMetric = await createAccuracyMetric({
    model: fp32,
    protocol,
    options,
    samples: { source: required(options.data, 'data'), data: openedData },
    job,
  });
  const timingSample = await protocol.selectTimingSample(samples);

  // There is only one comparison, so FP32's outputs are not cached.
  const baselineOptions = { maxCachedElements: 0, matchImage: accuracyMetric?.matchImage };
  const baseline = createBaseline(identified, protocol, options.task, job, baselineOptions);
  const { metrics, ranOn } = await compareOnProvider(options.provider, baseline, getGraphs(quantized), data);
  const firstGraph = fp32.parts[0].graph;
  // Inputs that never vary can make the comparison unreliable. That is checked only if the sample holds all of the graph's inputs.
  const unreliableReason = coversAllInputs(timingSample.feed, firstGraph)
    ? await warnOfConstantInputs(firstGraph, data, job)
    : undefined;
  const fidelity = { ...summarizeFidelity(metrics, unreliableReason, job), ...(ranOn && { ranOn }) };
  const accuracyMeasurement = await accuracyMetric?.measure({
    graphs: getGraphs(quantized),
    provider: options.provider,
    compare: async () => metrics,
  });
  const accuracy = accuracyMeasurement?.accuracy ?? null;
  const checks = runAccuracyChecks({ fidelity, accuracy }, options);
  const mismatches = findConfigMismatches(fp32, quantized);
  for (const mismatch of mismatches) job.warn(`${mismatch}. A client would read it, so copy it from ${fp32.name}.`);
  const result: ValidateResult = {
    fp32: summarizeModel(fp32),
    int8: summarizeModel(quantized),
    report: options.report ?? null,
    ...openedData.preparation,
    fidelity,
    accuracy,
    worst: findWorstSamples(metrics),
    checks,
    ...(quantized.folder && { mismatches }),
    // A config file that differs from the FP32 folder's fails the result if any threshold is set. With no threshold,
    // the result always passes.
    passed: checks.every(({ passed }) => passed && !mismatches.length),
    skipped: [...openedData.skipped].sort(),
    warnings: job.warnings,
  };
  if (!options.report) return result;

  const graphsByModel: [Graph[], Graph[]] = [getGraphs(fp32), getGraphs(quantized)];
  // A phase is one kind of call, such as a prefill or a decode step. Most models have one.
  const phases = await withLoadedModels(graphsByModel, { threads: 1 }, (models) =>
    timeModelsOnSample(protocol, models, timingSample, job),
  );
  const continuations = await generateContinuations(protocol, graphsByModel, samples);
  let page: Uint8Array;
  if (continuations) {
    page = renderGenerationPage(result, result.fp32, result.int8, phases, continuations);
  } else {
    const comparison = {
      protocol,
      data,
      source: openedData,
      metrics,
      classes: classNames,
      trueLabels: accuracyMeasurement?.trueLabels,
    };
    const details = await collectReportDetails(graphsByModel, comparison);
    const { floatLayers } = await auditLayers(quantized.main.graph);
    page = renderValidatePage(result, details, phases[0].latencies, floatLayers);
  }
  await writeFilesAtomically([{ path: options.report, chunks: [page] }], job);
  return result;
}

/**
 * Returns a loader for each quantized variant in a folder. In the Hugging Face Hub's layout the plain file names are
 * FP32's, and the variants are beside them with suffixes such as `_q4`.
 *
 * @throws KenosisError if the folder has none.
 */
function listQuantizedVariants(fp32: Model, folder: Model): (() => Model)[] {
  const loaders = [() => folder, ...listVariantLoaders(folder)].filter((load) => {
    const variant = load();
    return hasQuantizedGraph(variant) && !isSameModel(fp32, variant);
  });
  if (loaders.length) return loaders;
  throw new KenosisError(
    'invalid-model',
    `${folder.name} has no quantized graph to compare with ${fp32.name}. Pass the FP32 folder first, and then the quantized one.`,
  );
}

/**
 * Handles a model that is compared with itself. With a threshold that is an error, since it would always pass.
 * Otherwise it is only a warning, since it is a way to measure one model's accuracy on labels.
 */
function checkDistinct(fp32: Model, quantized: Model, options: ValidateOptions, job: Job): void {
  if (!isSameModel(fp32, quantized)) return;
  const problem = `${fp32.name} and ${quantized.name} are the same model`;
  if (options.minCosine !== undefined || hasAccuracyTarget(options))
    throw new KenosisError(
      'invalid-model',
      `${problem}, which meets any minimum. Pass the FP32 model first, and then the quantized one.`,
    );
  job.warn(`${problem}, so their agreement means nothing.`);
}

/** Orders results from the worst: failed ones first, and then by the SQNR of their worst output. */
function compareWorstFirst(a: ValidateResult, b: ValidateResult): number {
  const getWorstSqnr = ({ fidelity }: ValidateResult): number => findWorstOutput(fidelity.outputs)?.sqnr ?? 0;
  return Number(a.passed) - Number(b.passed) || getWorstSqnr(a) - getWorstSqnr(b);
}

/** Opens the samples, and compares one quantized model with FP32. `report` replaces the option of that name. */
function validateModel(
  identified: ModelWithSamples,
  quantized: Model,
  options: ValidateOptions,
  report: string | undefined,
  job: Job,
): Promise<ValidateResult> {
  const { model: fp32, family } = identified;
  checkInterfaces(fp32.main, quantized.main);
  // The metadata that Kenosis stored in the quantized model, if it wrote it. It includes the target.
  const [record] = quantized.parts.flatMap(({ graph, name }) => readKenosisMetadata(graph, name) ?? []);
  // Qualcomm's NPU (`qnn`) sums integer products exactly, whereas x64 kernels may saturate in int16.
  // A model that was written for it is therefore run with exact sums here too.
  for (const { graph } of quantized.parts) graph.hasExactAccumulation = record?.target === 'qnn';
  const openOptions = { options, limit: getSampleLimit(options), job, record };
  return withScratch(async (scratch) => {
    const openedData = await family.openSamples(identified.source, fp32, openOptions, scratch);
    return reportFailureAsModelError(`${fp32.name} or ${quantized.main.name}`, () =>
      compareModels(identified, quantized, openedData, { ...options, report }, job),
    );
  });
}

/** Validates each quantized variant in a folder. The result and the report describe the worst, and `variants` lists them all. */
async function validateFolder(
  identified: ModelWithSamples,
  folder: Model,
  options: ValidateOptions,
  job: Job,
): Promise<ValidateResult> {
  const loaders = listQuantizedVariants(identified.model, folder);
  // Among several variants the worst is only known at the end, so the worst is validated a second time to write the
  // report.
  const defersReport = loaders.length > 1;
  const validated: { load: () => Model; graphs: string[]; result: ValidateResult }[] = [];
  for (const load of loaders) {
    const variant = load();
    const result = await validateModel(identified, variant, options, defersReport ? undefined : options.report, job);
    validated.push({ load, graphs: variant.parts.map(({ name }) => name), result });
  }
  const [worst] = validated.toSorted((a, b) => compareWorstFirst(a.result, b.result));
  const variants = validated.map(({ graphs, result }) => ({
    graphs,
    bytes: result.int8.bytes,
    fidelity: result.fidelity,
    accuracy: result.accuracy,
    checks: result.checks,
    passed: result.passed,
  }));
  const worstResult =
    options.report && defersReport
      ? await validateModel(identified, worst.load(), options, options.report, job)
      : worst.result;
  return { ...worstResult, variants };
}

/**
 * Compares a quantized model with its FP32 source on real samples: cosine similarity, SQNR, the agreement of their
 * predictions, and accuracy: top-1 or mAP where there are labels, or the caller's own `metric`. The quantized model may
 * come from any tool.
 *
 * @param fp32Source The FP32 model: the path of a file or a folder, a `file:` URL, an `hf:` name, or its bytes.
 * @param int8Source The quantized model, in any precision. In a folder, every quantized variant is compared.
 * @param userOptions The flags of `kenosis validate`, in camel case. `data` is required.
 * @returns The measurements. A missed threshold does not throw: it makes `passed` false.
 * @throws {KenosisError} `invalid-option`, `invalid-model` or `invalid-data` for an argument that cannot be used,
 *   `cannot-write` if the report cannot be written, and `aborted` if `signal` fires.
 * @example
 * ```ts
 * const result = await validate('model.onnx', 'model.int8.onnx', { data: './images', minAgreement: 95 });
 * if (!result.passed) console.error(result.checks);
 * ```
 */
export async function validate(
  fp32Source: ModelSource,
  int8Source: ModelSource,
  userOptions: ValidateOptions,
): Promise<ValidateResult> {
  const configuredOptions = await applyConfig('validate', userOptions);
  const job = startJob('validate', configuredOptions, 'data');
  const options = normalizeMinAgreement(configuredOptions, job);
  const data = required(options.data, 'data');
  await checkProvider(options.provider);
  const [fp32, quantized] = orderModels(
    readFileOrFolder(await downloadIfOnHub(fp32Source, job)),
    readFileOrFolder(await downloadIfOnHub(int8Source, job)),
    job,
  );
  checkWritable([options.report], listProtectedPaths([fp32, quantized], options));
  checkInputNames(getGraphs(fp32), options);
  return withScratch(async (scratch) => {
    const source = await resolveDataSource(data, {
      split: 'val',
      limit: getSampleLimit(options),
      scratch,
      job,
    });
    const reference = { ...(await identifyModel(fp32, source, options, job)), source };
    if (quantized.folder) return validateFolder(reference, quantized, options, job);
    checkDistinct(fp32, quantized, options, job);
    return validateModel(reference, quantized, options, options.report, job);
  });
}
