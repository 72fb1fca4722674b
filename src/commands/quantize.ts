import type { ModelSource, QuantizeOptions } from '../api/options.js';
import type { QuantizeResult } from '../api/results.js';
import { CHECK_SAMPLES } from '../data/divide.js';
import { classNames } from '../data/labels/class-names.js';
import { examine } from '../measure/examine.js';
import { lacksAnswers } from '../measure/fidelity/reading.js';
import { LEVEL, realTimeOf } from '../measure/speed/latency.js';
import { largestCost, profileOf } from '../measure/speed/profile.js';
import { gatherExhibits } from '../report/exhibits.js';
import { quantizePage } from '../report/pages.js';
import { describeUsage } from '../runtime/usage.js';
import { KenosisError } from '../support/errors.js';
import { newerRuntimeFor } from '../targets/runtime-versions.js';
import { settingsOf } from '../targets/settings.js';
import type { Model } from './folders/read-folder.js';
import { readFileOrFolder } from './folders/read-folder.js';
import { checkStorable, storeLike } from './folders/store.js';
import { generates } from './generating/prompts.js';
import { quantizeGenerator } from './generating/quantize-generator.js';
import { backgroundOf } from './results/background.js';
import { secondsOfSound } from './results/sound.js';
import { storedWeightsOf } from './results/stored-weights.js';
import { summaryOf } from './results/summary.js';
import { startJob, withAgreementInPercent } from './start.js';
import { earnedFigures } from './steps/blind-spots.js';
import { emitModel, runPipeline } from './steps/pipeline.js';
import { type Run, withRun } from './steps/run.js';
import { verify, warnOfUnfused } from './steps/verify.js';

async function quantizeGraph(source: Model, options: QuantizeOptions, run: Run): Promise<QuantizeResult> {
  const { file, baseline, settings, job } = run;
  const quantization = await runPipeline(options, run);
  job.enter('check');
  const model = await emitModel(quantization, options, run);
  const { feed, judged } = quantization.samples;
  const whole = judged.on === 'eval' || settings.budget;
  const data = whole ? judged.data : judged.data.take(CHECK_SAMPLES[options.effort ?? 'default']);

  const { tally: first, kernels, fp32, int8 } = await examine(baseline, model, { data, feed, job });
  const goesOn = settings.effort === 'default' && data.size < judged.data.size && lacksAnswers(first.answers());
  const [tally] = goesOn ? await baseline.compareModels([model], judged.data) : [first];
  verify(tally, run);
  const fidelity = earnedFigures(tally, quantization.unearned, job);
  await warnOfUnfused(model, kernels, quantization, run);
  const slower = int8.speedup < LEVEL && kernels.integerConvs + kernels.integerMatMuls > 0;
  const slowerBecause = slower ? largestCost(await profileOf(model, feed, job)) : null;

  const stored = storeLike(source, [model], options);
  const times = { fp32Ms: fp32.medianMs, int8Ms: fp32.medianMs / int8.speedup };
  const realTime = realTimeOf(await secondsOfSound(quantization.samples, tally.use, run), times);
  const result: QuantizeResult = {
    ...stored.fields,
    weights: storedWeightsOf(model),
    needs: newerRuntimeFor(model, file.graph),
    kernels,
    fidelity: { on: judged.on, ...fidelity },
    speed: { ...times, speedup: int8.speedup, noisy: int8.noisy, slowerBecause },
    ...(realTime && { realTime }),
    ...summaryOf(quantization, model, options, run),
  };
  let page: Uint8Array | undefined;
  if (options.report) {
    const exhibits = await gatherExhibits([file.graph, model], {
      data: goesOn ? judged.data : data,
      tally,
      ...(await backgroundOf(quantization, options, run)),
    });
    page = quantizePage(result, exhibits);
  }
  job.enter('write');
  await stored.write(page, job);
  result.seconds = job.finish();
  job.log(describeUsage());
  return result;
}

/** Made-up numbers can show that a model runs. They must not guide its rounding, and they have no answers. */
function withoutSamples(options: QuantizeOptions): QuantizeOptions {
  return { ...options, effort: 'fast', task: 'none' };
}

export async function quantize(source: ModelSource, given: QuantizeOptions): Promise<QuantizeResult> {
  const job = startJob('quantize', given, ...(given?.precision === 'weights' ? [] : ['calib']));
  const options = withAgreementInPercent(given, job);
  if (options.precision === 'weights' && (options.minSqnr ?? options.minAgreement) !== undefined) {
    const remedy = 'Leave the minimum out, and check the result with `kenosis validate`';
    throw new KenosisError('invalid-option', `--precision weights has no layers to trade for a budget. ${remedy}.`);
  }
  const model = readFileOrFolder(source);
  const file = model.main;
  checkStorable(model, options);
  const { calib = options.eval } = options;
  const isGenerator = await generates(model, calib, job);
  // A file that cannot be used is refused now, and not after minutes of work.
  if (options.classes) classNames(file, options.classes, job);
  return withRun({ file, settings: settingsOf(calib ? options : withoutSamples(options)), job }, (run) =>
    isGenerator && calib ? quantizeGenerator(model, { ...options, calib }, run) : quantizeGraph(model, options, run),
  );
}
