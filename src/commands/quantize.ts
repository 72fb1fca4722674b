import { checkOptions } from '../api/check-options.js';
import type { ModelSource, QuantizeOptions } from '../api/options.js';
import type { QuantizeResult } from '../api/results.js';
import { examine } from '../measure/examine.js';
import { largestCost, profileOf } from '../measure/profile.js';
import { readModel } from '../onnx/read.js';
import { gatherEvidence } from '../report/evidence.js';
import { quantizePage } from '../report/pages.js';
import { Job } from '../support/job.js';
import { settingsOf } from '../targets/settings.js';
import { checkWritable, packageModel, writeAll } from './output.js';
import { emitModel, runPipeline, sharesOf } from './pipeline.js';
import { type Run, withRun } from './run.js';
import { summaryOf } from './summary.js';
import { verify, warnOfUnfused } from './verify.js';

/** Timings wander by about this much. */
const LEVEL = 0.97;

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
  const { tally, kernels, fp32, int8 } = await examine({ graph: file.graph, task: settings.task }, model, {
    data,
    feed,
    job,
  });
  verify(file.name, tally, job);
  await warnOfUnfused(model, kernels, quantization, run);
  const slower = int8.speedup < LEVEL && kernels.integerConvs + kernels.integerMatMuls > 0;
  const slowerBecause = slower ? largestCost(await profileOf(model, feed, job)) : null;

  const stored = packageModel(model, output, options.externalData);
  const result: QuantizeResult = {
    source: { path: file.paths[0] ?? null, bytes: file.bytes },
    output: { path: output ?? null, bytes: stored.bytes },
    kernels,
    fidelity: { on: judged.on, ...tally.summary() },
    speed: {
      fp32Ms: fp32.medianMs,
      int8Ms: fp32.medianMs / int8.speedup,
      speedup: int8.speedup,
      noisy: int8.noisy,
      slowerBecause,
    },
    ...summaryOf(quantization, options, run),
  };
  if (report) {
    const evidence = await gatherEvidence(file.graph, model, data, tally, await sharesOf(quantization, run));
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
