import { checkOptions } from '../api/check-options.js';
import { DEFAULTS } from '../api/choices.js';
import type { Preprocessing } from '../api/measures.js';
import type { ModelSource, ValidateOptions } from '../api/options.js';
import type { Check, ValidateResult } from '../api/results.js';
import type { Dataset } from '../data/dataset.js';
import { describeInput } from '../data/inputs.js';
import { type Labels, labelsFromFile, labelsFromFolders } from '../data/labels.js';
import { withData } from '../data/open.js';
import { readRecord, withRecorded } from '../data/record.js';
import { accuracyOf, requiredAgreement, scoredOutput } from '../measure/accuracy.js';
import { auditLayers } from '../measure/audit.js';
import { compareModels, type Tally } from '../measure/fidelity.js';
import { ROUGH_TIMING, timeModels } from '../measure/latency.js';
import { worstSamples } from '../measure/worst.js';
import { measuredOutputs } from '../measure/worst-output.js';
import { type ModelFile, readModel } from '../onnx/read.js';
import { gatherEvidence } from '../report/evidence.js';
import { validatePage } from '../report/pages.js';
import { blamingModel } from '../runtime/session.js';
import { KenosisError } from '../support/errors.js';
import { Job } from '../support/job.js';
import { checkWritable, writeAll } from './output.js';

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

function checksOf(tally: Tally, { minCosine, minSqnr, minAgreement }: ValidateOptions): Check[] {
  const { answers, outputs: all } = tally.summary();
  const outputs = measuredOutputs(all);
  const check = (measure: Check['measure'], minimum: number | undefined, measured: () => number): Check[] =>
    minimum === undefined ? [] : [{ measure, minimum, value: measured(), passed: measured() >= minimum }];
  return [
    ...check('cosine', minCosine, () => Math.min(...outputs.map(({ cosine }) => cosine))),
    ...check('sqnr', minSqnr, () => Math.min(...outputs.map(({ sqnr }) => sqnr))),
    ...check('agreement', minAgreement, () => requiredAgreement(answers)),
  ];
}

function labelsFor(data: Dataset, path: string, folder: string, job: Job): Labels {
  const labels = labelsFromFile(path, folder);
  const missing = data.names.filter((name) => labels(name) === undefined);
  if (missing.length === data.names.length) {
    throw new KenosisError(
      'invalid-data',
      `${path} names none of the samples, such as ${missing[0]}. Start each line with a sample's file name.`,
    );
  }
  if (missing.length)
    job.warn(`${path} has no label for ${missing.length} of ${data.names.length} samples, such as ${missing[0]}.`);
  return labels;
}

export async function validate(
  fp32Source: ModelSource,
  int8Source: ModelSource,
  options: ValidateOptions,
): Promise<ValidateResult> {
  checkOptions(options, 'data');
  const job = new Job(options);
  const fp32 = readModel(fp32Source);
  const int8 = readModel(int8Source);
  checkInterfaces(fp32, int8);
  checkWritable([options.report], [...fp32.paths, ...int8.paths]);
  const settings = {
    options: withRecorded(options, readRecord(int8.graph, int8.name)),
    limit: options.samples ?? DEFAULTS.evalSamples,
    job,
  };
  const folder = typeof options.data === 'string' ? options.data : '';

  const measure = async (
    all: Dataset,
    preprocessing: Preprocessing | null,
    skipped: ReadonlySet<string>,
  ): Promise<ValidateResult> => {
    const data = all.take(settings.limit);
    const listed = options.labels ? labelsFor(data, options.labels, folder, job) : undefined;
    const { feed } = await data.first();
    const [tally] = await compareModels({ graph: fp32.graph, task: options.task }, [int8.graph], data);
    const classes = scoredOutput(tally)?.classes;
    const labels = listed ?? (folder && classes ? labelsFromFolders(folder, all.names, classes) : undefined);
    const checks = checksOf(tally, options);
    const result: ValidateResult = {
      fp32: { path: fp32.paths[0] ?? null, bytes: fp32.bytes },
      int8: { path: int8.paths[0] ?? null, bytes: int8.bytes },
      preprocessing,
      fidelity: tally.summary(),
      accuracy: labels ? accuracyOf(tally, labels, options.labels ?? folder) : null,
      worst: worstSamples(tally),
      checks,
      passed: checks.every(({ passed }) => passed),
      skipped: [...skipped].sort(),
      warnings: job.warnings,
    };
    if (options.report) {
      const latencies = await timeModels([fp32.graph, int8.graph], [feed, feed], ROUGH_TIMING, job);
      const { floatLayers } = await auditLayers(int8.graph);
      const evidence = await gatherEvidence(fp32.graph, int8.graph, data, tally);
      await writeAll([{ path: options.report, parts: [validatePage(result, evidence, latencies, floatLayers)] }], job);
    }
    return result;
  };
  return withData(options.data, fp32.graph, settings, ({ all, preprocessing, skipped }) =>
    blamingModel(`${fp32.name} or ${int8.name}`, () => measure(all, preprocessing, skipped)),
  );
}
