import { maxBytesOf } from '../api/check-options.js';
import type { ModelSource, QuantizeOptions } from '../api/options.js';
import type { QuantizeResult } from '../api/results.js';
import { CHECK_SAMPLES } from '../data/divide.js';
import { classNames } from '../data/labels/class-names.js';
import { lacksAnswers } from '../measure/fidelity/reading.js';
import { LEVEL, realTimeOf } from '../measure/speed/latency.js';
import { largestCost, profileOf } from '../measure/speed/profile.js';
import type { Model } from '../model/read-folder.js';
import { readFileOrFolder } from '../model/read-folder.js';
import { checkStorable, storeLike } from '../output/store.js';
import { examine } from '../pipeline/evaluate.js';
import { startJob, withAgreementInPercent } from '../pipeline/flags.js';
import { make } from '../pipeline/search.js';
import { refuseUnmet, verify } from '../pipeline/verify.js';
import { earnedFigures } from '../prepare/blind-spots.js';
import { type Run, withRun } from '../prepare/run.js';
import { hasCache } from '../protocols/generate/generator.js';
import { gatherExhibits } from '../report/exhibits.js';
import { quantizePage } from '../report/pages.js';
import { describeUsage } from '../runtime/usage.js';
import { KenosisError } from '../support/errors.js';
import { settingsOf } from '../targets/settings.js';
import { generates } from './generating/prompts.js';
import { quantizeGenerator } from './generating/quantize-generator.js';
import { secondsOfSound } from './results/sound.js';
import { storageOf } from './steps/in-blocks.js';

async function quantizeGraph(source: Model, options: QuantizeOptions, run: Run): Promise<QuantizeResult> {
  const { file, baseline, settings, job } = run;
  const made = await make(source, options, run);
  const { model, samples } = made;
  const { feed, judged } = samples;
  const whole = judged.on === 'eval' || settings.budget;
  const data = whole ? judged.data : judged.data.take(CHECK_SAMPLES[options.effort ?? 'default']);

  const { tally: first, kernels, fp32, int8 } = await examine(baseline, model, { data, feed, job });
  const goesOn = settings.effort === 'default' && data.size < judged.data.size && lacksAnswers(first.answers());
  const [tally] = goesOn ? await baseline.compareModels([model], judged.data) : [first];
  const stored = storeLike(source, [model], options);
  if (settings.maxBytes !== undefined && settings.budget)
    refuseUnmet(file.name, tally, options, stored.fields.output.bytes);
  verify(tally, run);
  const fidelity = earnedFigures(tally, made.unearned, job);
  await made.warnOfUnfused(kernels);
  const slower = int8.speedup < LEVEL && kernels.integerConvs + kernels.integerMatMuls > 0;
  const slowerBecause = slower ? largestCost(await profileOf(model, feed, job)) : null;

  const times = { fp32Ms: fp32.medianMs, int8Ms: fp32.medianMs / int8.speedup };
  const realTime = realTimeOf(await secondsOfSound(samples, tally.use, run), times);
  const result: QuantizeResult = {
    ...stored.fields,
    ...storageOf([model], file.graph),
    kernels,
    fidelity: { on: judged.on, ...fidelity },
    speed: { ...times, speedup: int8.speedup, noisy: int8.noisy, slowerBecause },
    ...(realTime && { realTime }),
    ...made.summary(),
  };
  let page: Uint8Array | undefined;
  if (options.report) {
    const exhibits = await gatherExhibits([file.graph, model], {
      data: goesOn ? judged.data : data,
      tally,
      ...(await made.background()),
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
  const isBudgeted = (given?.minSqnr ?? given?.minAgreement) !== undefined;
  const needsSamples = given?.precision === 'int4' ? isBudgeted : given?.precision !== 'weights';
  const job = startJob('quantize', given, ...(needsSamples ? ['calib'] : []));
  const options = withAgreementInPercent(given, job);
  if (options.precision === 'weights' && isBudgeted) {
    const remedy = 'Leave the minimum out, and check the result with `kenosis validate`';
    throw new KenosisError('invalid-option', `--precision weights has no layers to trade for a budget. ${remedy}.`);
  }
  const model = readFileOrFolder(source);
  const file = model.main;
  checkStorable(model, options);
  const { calib = options.eval } = options;
  const isGenerator =
    !calib && options.precision === 'int4' ? hasCache(file.graph) : await generates(model, calib, job);
  const maxBytes = options.maxSize === undefined ? undefined : maxBytesOf(options.maxSize, model.bytes);
  // A file that cannot be used is refused now, and not after minutes of work.
  if (options.classes) classNames(file, options.classes, job);
  return withRun(
    { file, settings: { ...settingsOf(calib ? options : withoutSamples(options)), maxBytes }, job },
    (run) => (isGenerator ? quantizeGenerator(model, { ...options, calib }, run) : quantizeGraph(model, options, run)),
  );
}
