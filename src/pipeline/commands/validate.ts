import { reportFailureAsModelError } from '../../backends/runtime/session.js';
import { DEFAULTS } from '../../common/api/choices.js';
import type { ModelSource, ValidateOptions } from '../../common/api/options.js';
import type { ValidateResult } from '../../common/api/results.js';
import { KenosisError } from '../../common/errors.js';
import { withScratch } from '../../common/files.js';
import type { Job } from '../../common/job.js';
import { checkInputNames, describeInput, feedsAllInputs } from '../../data/inputs.js';
import { loadClassNames } from '../../data/labels/class-names.js';
import { dataSourcePaths, type OpenedData } from '../../data/open.js';
import { computeTop1Accuracy } from '../../evaluation/fidelity/accuracy.js';
import { findWorstOutput } from '../../evaluation/fidelity/worst-output.js';
import { findWorstSamples } from '../../evaluation/fidelity/worst-samples.js';
import { auditLayers } from '../../evaluation/kernels/audit.js';
import { checkProvider } from '../../evaluation/speed/webgpu-adapter.js';
import type { ModelFile } from '../../ir/onnx/read.js';
import { hasRecord, readRecord } from '../../ir/onnx/record.js';
import { type IdentifiedModel, identifyModel } from '../../models/families/families.js';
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
import { normalizeMinAgreement, startJob, warnAboutIneffectiveFlags } from '../flags.js';
import { listProtectedPaths } from '../output/protect.js';
import { checkWritable, writeFilesAtomically } from '../output/write-files.js';
import { runAccuracyChecks } from '../results/accuracy-checks.js';
import { compareOnProvider } from '../results/compare-on-provider.js';
import { findConfigMismatches } from '../results/config-mismatches.js';
import { timeModelsOnSample } from '../results/evaluate.js';
import { inferFolderLabels, loadLabelFile } from '../results/labels.js';
import { generateContinuations } from '../results/report-examples.js';

function checkInterfaces(fp32: ModelFile, int8: ModelFile): void {
  for (const side of ['inputs', 'outputs'] as const) {
    const [a, b] = [fp32, int8].map(({ graph }) => graph[side].map(({ name }) => name).sort());
    if (a.every((name) => b.includes(name)) && (side === 'outputs' || a.length === b.length)) continue;
    const [first, second] = [fp32, int8].map(
      ({ name, graph }) => `${name} has ${graph[side].map(describeInput).join(', ')}`,
    );
    throw new KenosisError(
      'invalid-model',
      `The models have different ${side}: ${first}, and ${second}. Pass two forms of one model.`,
    );
  }
}

const isQuantized = ({ graph }: ModelFile): boolean => hasRecord(graph) || findQuantizedNode(graph) !== undefined;

function inOrder(first: Model, second: Model, job: Job): [fp32: Model, int8: Model] {
  if (!isQuantized(first.main) || isQuantized(second.main)) return [first, second];
  job.warn(`${first.name} is the quantized model, so the two were swapped. The order is FP32 first, then INT8.`);
  return [second, first];
}

const described = ({ name, main, bytes }: Model): ValidateResult['fp32'] => ({ path: main.path ? name : null, bytes });

async function compareModels(
  identified: IdentifiedModel,
  int8: Model,
  source: OpenedData,
  options: ValidateOptions,
  job: Job,
): Promise<ValidateResult> {
  const { model: fp32, family } = identified;
  const protocol = await family.createProtocol(fp32, options, source);
  warnAboutIneffectiveFlags(options, { preparation: source.preparation, protocol, hasCalibrationData: true }, job);
  const samples = source.all.take(options.samples ?? DEFAULTS.evalSamples);
  const data = toModelInputs(identified, samples, source);
  const classes = loadClassNames(fp32.main, options.classes, job);
  const listed =
    options.labels && !protocol.createMetricSink ? loadLabelFile(data, options.labels, classes, job) : undefined;
  const timed = await protocol.selectTimingSample(samples);

  const baseline = createBaseline(identified, protocol, options.task, job, 0);
  const { metrics, ranOn } = await compareOnProvider(options.provider, baseline, getGraphs(int8), data);
  const [{ graph: first }] = fp32.parts;
  const unearned = feedsAllInputs(timed.feed, first) ? await warnOfConstantInputs(first, data, job) : undefined;
  const fidelity = { ...summarizeFidelity(metrics, unearned, job), ...(ranOn && { ranOn }) };
  const labels = listed ?? inferFolderLabels(source, options, metrics, classes, job);
  const checks = runAccuracyChecks(fidelity, options);
  const mismatches = findConfigMismatches(fp32, int8);
  for (const mismatch of mismatches) job.warn(`${mismatch}. A client would read it, so copy it from ${fp32.name}.`);
  const result: ValidateResult = {
    fp32: described(fp32),
    int8: described(int8),
    report: options.report ?? null,
    ...source.preparation,
    fidelity,
    accuracy: labels.length
      ? computeTop1Accuracy(metrics, labels, options.labels ?? String(dataSourcePaths(options.data)), job)
      : null,
    worst: findWorstSamples(metrics),
    checks,
    ...(int8.folder && { mismatches }),
    passed: checks.every(({ passed }) => passed && !mismatches.length),
    skipped: [...source.skipped].sort(),
    warnings: job.warnings,
  };
  if (!options.report) return result;

  const pair = [fp32, int8].map(getGraphs);
  const phases = await withLoadedModels(pair, { threads: 1 }, (models) =>
    timeModelsOnSample(protocol, models, timed, job),
  );
  const written = await generateContinuations(protocol, pair, samples);
  const pageOnGraphs = async (): Promise<Uint8Array> => {
    const exhibits = await collectReportDetails([getGraphs(fp32), getGraphs(int8)], {
      callStyle: protocol,
      data,
      source,
      metrics,
      classes,
    });
    return renderValidatePage(result, exhibits, phases[0].latencies, (await auditLayers(int8.main.graph)).floatLayers);
  };
  const page = written ? renderGenerationPage(result, result.fp32, result.int8, phases, written) : await pageOnGraphs();
  await writeFilesAtomically([{ path: options.report, chunks: [page] }], job);
  return result;
}

/**
 * Lists a folder's quantized variants. In the Hub's layout the plain names are FP32's, and the variants stand beside them.
 *
 * @throws KenosisError if it has none.
 */
function quantizedVariantsOf(fp32: Model, folder: Model): (() => Model)[] {
  const variants = [() => folder, ...listVariantLoaders(folder)].filter((load) => {
    const variant = load();
    return hasQuantizedGraph(variant) && !isSameModel(fp32, variant);
  });
  if (variants.length) return variants;
  throw new KenosisError(
    'invalid-model',
    `${folder.name} has no quantized graph to compare with ${fp32.name}. Pass the FP32 folder first, and then the quantized one.`,
  );
}

/** A file may be compared with itself to measure its accuracy on labels, but never to meet a minimum. */
function checkDistinct(
  fp32: Model,
  int8: Model,
  { minCosine, minSqnr, minAgreement }: ValidateOptions,
  job: Job,
): void {
  if (!isSameModel(fp32, int8)) return;
  const problem = `${fp32.name} and ${int8.name} are the same model`;
  if ((minCosine ?? minSqnr ?? minAgreement) !== undefined)
    throw new KenosisError(
      'invalid-model',
      `${problem}, which meets any minimum. Pass the FP32 model first, and then the quantized one.`,
    );
  job.warn(`${problem}, so their agreement means nothing.`);
}

function worstFirst(a: ValidateResult, b: ValidateResult): number {
  const sqnrOf = ({ fidelity }: ValidateResult): number => findWorstOutput(fidelity.outputs)?.sqnr ?? 0;
  return Number(a.passed) - Number(b.passed) || sqnrOf(a) - sqnrOf(b);
}

export async function validate(
  fp32Source: ModelSource,
  int8Source: ModelSource,
  given: ValidateOptions,
): Promise<ValidateResult> {
  const job = startJob('validate', given, 'data');
  const options = normalizeMinAgreement(given, job);
  await checkProvider(options.provider);
  const [fp32, int8] = inOrder(readFileOrFolder(fp32Source), readFileOrFolder(int8Source), job);
  checkWritable([options.report], listProtectedPaths([fp32, int8], options));
  checkInputNames(getGraphs(fp32), options);
  const identified = await identifyModel(fp32, options.data, options, job);
  const judge = (form: Model, report?: string): Promise<ValidateResult> => {
    checkInterfaces(fp32.main, form.main);
    const [record] = form.parts.flatMap(({ graph, name }) => readRecord(graph, name) ?? []);
    // A CPU only stands in for the NPU, whose sums are exact.
    for (const { graph } of form.parts) graph.hasExactAccumulation = record?.target === 'qnn';
    const opening = { options, limit: options.samples ?? DEFAULTS.evalSamples, job, record };
    return withScratch(async (scratch) => {
      const source = await identified.family.openSamples(options.data, fp32, opening, scratch);
      return reportFailureAsModelError(`${fp32.name} or ${form.main.name}`, () =>
        compareModels(identified, form, source, { ...options, report }, job),
      );
    });
  };
  if (!int8.folder) {
    checkDistinct(fp32, int8, options, job);
    return judge(int8, options.report);
  }

  const forms = quantizedVariantsOf(fp32, int8);
  const judged: { form: () => Model; graphs: string[]; result: ValidateResult }[] = [];
  for (const form of forms) {
    const model = form();
    const result = await judge(model, forms.length > 1 ? undefined : options.report);
    judged.push({ form, graphs: model.parts.map(({ name }) => name), result });
  }
  const [worst] = judged.toSorted((a, b) => worstFirst(a.result, b.result));
  const variants = judged.map(({ graphs, result: { int8: own, fidelity, checks, passed } }) => ({
    graphs,
    bytes: own.bytes,
    fidelity,
    checks,
    passed,
  }));
  return {
    ...(options.report && forms.length > 1 ? await judge(worst.form(), options.report) : worst.result),
    variants,
  };
}
