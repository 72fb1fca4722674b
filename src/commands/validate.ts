import { statSync } from 'node:fs';
import { DEFAULTS } from '../api/choices.js';
import type { ModelSource, ValidateOptions } from '../api/options.js';
import type { ValidateResult } from '../api/results.js';
import type { Dataset } from '../data/dataset.js';
import { describeInput } from '../data/inputs.js';
import { classNames } from '../data/labels/class-names.js';
import { type Labels, labelsFromFile, labelsFromFolders } from '../data/labels/labels.js';
import type { Data } from '../data/open.js';
import { pathsOf, withData } from '../data/open.js';
import { hasRecord, readRecord } from '../data/record.js';
import { accuracyOf, scoredOutput } from '../measure/fidelity/accuracy.js';
import { Baseline } from '../measure/fidelity/baseline.js';
import type { Tally } from '../measure/fidelity/tally.js';
import { worstSamples } from '../measure/fidelity/worst.js';
import { auditLayers } from '../measure/kernels/audit.js';
import { ROUGH_TIMING, timeModels } from '../measure/speed/latency.js';
import type { Model } from '../model/read-folder.js';
import { readFileOrFolder } from '../model/read-folder.js';
import type { ModelFile } from '../onnx/read.js';
import { checkWritable, writeAll } from '../output/write-files.js';
import { checksOf } from '../pipeline/checks.js';
import { startJob, withAgreementInPercent } from '../pipeline/flags.js';
import { evidenceOf } from '../pipeline/meanings.js';
import { quantizedNode } from '../prepare/admit.js';
import { earnedFigures, warnOfHeldInputs } from '../prepare/blind-spots.js';
import { gatherExhibits } from '../report/exhibits.js';
import { validatePage } from '../report/pages.js';
import { blamingModel } from '../runtime/session.js';
import { KenosisError } from '../support/errors.js';
import { withScratch } from '../support/files.js';
import type { Job } from '../support/job.js';
import { validateGenerators } from './generating/measure-generators.js';
import { generates } from './generating/prompts.js';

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

const isQuantized = ({ graph }: ModelFile): boolean => hasRecord(graph) || quantizedNode(graph) !== undefined;

function inOrder(first: Model, second: Model, job: Job): [fp32: Model, int8: Model] {
  if (!isQuantized(first.main) || isQuantized(second.main)) return [first, second];
  job.warn(`${first.name} is the quantized model, so the two were swapped. The order is FP32 first, then INT8.`);
  return [second, first];
}

function labelsFor(data: Dataset, path: string, classes: string[] | undefined, job: Job): Labels[] {
  const candidates = labelsFromFile(path, data.names, classes);
  const missing = data.names.filter((name) => !candidates[0].has(name));
  if (missing.length)
    job.warn(`${path} has no label for ${missing.length} of ${data.names.length} samples, such as ${missing[0]}.`);
  return candidates;
}

function labelsByFolder(
  { all }: Data,
  options: ValidateOptions,
  tally: Tally,
  classes: string[] | undefined,
  job: Job,
): Labels[] {
  const paths = pathsOf(options.data);
  const count = scoredOutput(tally)?.classes;
  if (!paths || !count || !tally.use.answers.some(({ kind }) => kind === 'classes' || kind === 'labels')) return [];
  const isFolder = paths.length === 1 && statSync(paths[0], { throwIfNoEntry: false })?.isDirectory();
  return labelsFromFolders(all.names, { folder: isFolder ? paths[0] : undefined, count, classes, job });
}

async function compareFiles(
  [fp32, int8]: ModelFile[],
  source: Data,
  options: ValidateOptions,
  job: Job,
): Promise<ValidateResult> {
  const data = source.all.take(options.samples ?? DEFAULTS.evalSamples);
  const classes = classNames(fp32, options.classes, job);
  const listed = options.labels ? labelsFor(data, options.labels, classes, job) : undefined;
  const { feed } = await data.first();
  const [tally] = await new Baseline(evidenceOf(fp32, options.task, job), 0).compareModels([int8.graph], data);
  const fidelity = earnedFigures(tally, await warnOfHeldInputs(fp32.graph, data, job), job);
  const labels = listed ?? labelsByFolder(source, options, tally, classes, job);
  const checks = checksOf(fidelity, options);
  const result: ValidateResult = {
    fp32: { path: fp32.path ?? null, bytes: fp32.bytes },
    int8: { path: int8.path ?? null, bytes: int8.bytes },
    report: options.report ?? null,
    ...source.preparation,
    fidelity,
    accuracy: labels.length ? accuracyOf(tally, labels, options.labels ?? String(pathsOf(options.data)), job) : null,
    worst: worstSamples(tally),
    checks,
    passed: checks.every(({ passed }) => passed),
    skipped: [...source.skipped].sort(),
    warnings: job.warnings,
  };
  if (options.report) {
    const latencies = await timeModels([fp32.graph, int8.graph], [feed, feed], ROUGH_TIMING, job);
    const { floatLayers } = await auditLayers(int8.graph);
    const exhibits = await gatherExhibits([fp32.graph, int8.graph], { data, source, tally, classes });
    await writeAll([{ path: options.report, parts: [validatePage(result, exhibits, latencies, floatLayers)] }], job);
  }
  return result;
}

export async function validate(
  fp32Source: ModelSource,
  int8Source: ModelSource,
  given: ValidateOptions,
): Promise<ValidateResult> {
  const job = startJob('validate', given, 'data');
  const options = withAgreementInPercent(given, job);
  const models = inOrder(readFileOrFolder(fp32Source), readFileOrFolder(int8Source), job);
  const [fp32, int8] = models.map(({ main }) => main);
  checkInterfaces(fp32, int8);
  checkWritable(
    [options.report],
    models.flatMap(({ parts }) => parts.flatMap(({ file }) => file.paths)),
  );
  const names = `${models[0].name} or ${models[1].name}`;
  if (await generates(models[0], options.data, job))
    return withScratch((scratch) => blamingModel(names, () => validateGenerators(models, options, scratch, job)));
  const opening = {
    options,
    limit: options.samples ?? DEFAULTS.evalSamples,
    job,
    modelPath: fp32.path,
    record: readRecord(int8.graph, int8.name),
  };
  return withData(options.data, fp32.graph, opening, (data) =>
    blamingModel(names, () => compareFiles([fp32, int8], data, options, job)),
  );
}
