import { checkOptions } from '../api/check-options.js';
import type { ModelSource, QuantizeOptions } from '../api/options.js';
import type { QuantizeResult } from '../api/results.js';
import { compareModels } from '../measure/fidelity.js';
import { kernelsOf } from '../measure/kernels.js';
import { ROUGH_TIMING, timeModels } from '../measure/latency.js';
import { largestCost, profileOf } from '../measure/profile.js';
import { readModel } from '../onnx/read.js';
import { gatherEvidence } from '../report/evidence.js';
import { quantizePage } from '../report/pages.js';
import { Job } from '../support/job.js';
import { settingsOf } from '../targets/settings.js';
import { checkWritable, packageModel, writeAll } from './output.js';
import { emitModel, rankingOf, runPipeline } from './pipeline.js';
import { type Run, withRun } from './run.js';
import { summaryOf } from './summary.js';
import { verify, warnOfUnfused } from './verify.js';

/** The closing check runs on at most this many samples, unless the caller chose some or set a budget. */
const CHECK_SAMPLES = { default: 50, fast: 8 };

async function quantizeFile(options: QuantizeOptions, run: Run): Promise<QuantizeResult> {
  const { file, settings, job } = run;
  const { output, report } = options;
  const quantization = await runPipeline(options, run);
  const model = emitModel(quantization, options, settings);
  const { feed, judged } = quantization.samples;
  const whole = judged.on === 'eval' || settings.budget;
  const data = whole ? judged.data : judged.data.take(CHECK_SAMPLES[options.effort ?? 'default']);
  const [tally] = await compareModels(file.graph, [model], data);
  const kernels = await kernelsOf(model);
  const [fp32, int8] = await timeModels([file.graph, model], [feed, feed], ROUGH_TIMING, job);
  const summary = summaryOf(quantization, options, run);
  verify(file.name, { tally, speedup: int8.speedup, summary }, job);
  await warnOfUnfused(model, kernels, summary, job);
  const slowerBecause = int8.speedup < 1 ? largestCost(await profileOf(model, feed, job)) : null;

  const stored = packageModel(model, output, options.externalData);
  const result: QuantizeResult = {
    source: { path: file.paths[0] ?? null, bytes: file.bytes },
    output: { path: output ?? null, bytes: stored.bytes },
    kernels,
    fidelity: { on: judged.on, ...tally.summary() },
    speed: { fp32Ms: fp32.medianMs, int8Ms: fp32.medianMs / int8.speedup, speedup: int8.speedup, slowerBecause },
    ...summary,
  };
  if (report) {
    const evidence = await gatherEvidence(file.graph, model, data, tally, await rankingOf(quantization, run));
    stored.files.push({ path: report, parts: [quantizePage(result, evidence)] });
  }
  await writeAll(stored.files, job);
  return stored.model ? { ...result, model: stored.model } : result;
}

export async function quantize(source: ModelSource, options: QuantizeOptions): Promise<QuantizeResult> {
  checkOptions(options, 'calib');
  const { output, report } = options;
  const file = readModel(source);
  checkWritable([output, output && `${output}.data`, report], file.paths);
  return withRun({ file, settings: settingsOf(options), job: new Job(options) }, (run) => quantizeFile(options, run));
}
