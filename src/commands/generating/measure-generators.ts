import { DEFAULTS } from '../../api/choices.js';
import type { BenchOptions, ValidateOptions } from '../../api/options.js';
import type { BenchResult, ValidateResult } from '../../api/results.js';
import { worstSamples } from '../../measure/fidelity/worst.js';
import type { Timing } from '../../measure/speed/latency.js';
import type { Model } from '../../model/read-folder.js';
import { writeAll } from '../../output/write-files.js';
import { checksOf } from '../../pipeline/checks.js';
import { conventionsOf } from '../../protocols/generate/conventions.js';
import {
  compareGenerators,
  continuationsOf,
  timeGenerators,
  withGenerators,
} from '../../protocols/generate/generate.js';
import { generationPage } from '../../report/generation.js';
import type { Scratch } from '../../support/files.js';
import type { Job } from '../../support/job.js';
import { decoderFor, graphsOf, madeUpPrompt, openPrompts, passagesIn, promptsIn } from './prompts.js';

const described = ({ name, main, bytes }: Model): ValidateResult['fp32'] => ({ path: main.path ? name : null, bytes });

/** `validate`, for two models that generate text. */
export async function validateGenerators(
  [fp32, int8]: readonly Model[],
  options: ValidateOptions,
  scratch: Scratch,
  job: Job,
): Promise<ValidateResult> {
  const limit = options.samples ?? DEFAULTS.evalSamples;
  const source = await openPrompts(options.data, fp32, { options, limit, job }, scratch);
  const prompts = await promptsIn(source.all.take(limit), source);
  const judges = await passagesIn(source.all.take(limit), source, fp32);
  const decode = await decoderFor(fp32, source, options);
  const { report = null } = options;
  // The report's times are on one thread.
  const using = { ...conventionsOf(fp32, options), threads: report ? 1 : 0 };
  return withGenerators([fp32, int8].map(graphsOf), using, async (pair) => {
    const tally = await compareGenerators(pair, graphsOf(fp32), judges, decode, job);
    const fidelity = tally.summary();
    const checks = checksOf(fidelity, options);
    const result = {
      fp32: described(fp32),
      int8: described(int8),
      report,
      ...source.preparation,
      fidelity,
      accuracy: null,
      worst: worstSamples(tally),
      checks,
      passed: checks.every(({ passed }) => passed),
      skipped: [...source.skipped].sort(),
      warnings: job.warnings,
    };
    if (!report) return result;
    const speeds = await timeGenerators(pair, prompts[0], job);
    const continuations = await continuationsOf(pair, prompts, decode, job);
    await writeAll(
      [{ path: report, parts: [generationPage(result, result.fp32, result.int8, speeds, continuations)] }],
      job,
    );
    return result;
  });
}

/** `bench`, for folders that generate text. The time does not depend on which tokens they read. */
export async function benchGenerators(
  models: readonly Model[],
  options: BenchOptions,
  timing: Timing,
  job: Job,
): Promise<BenchResult['models']> {
  const prompt = madeUpPrompt(models[0], options);
  const using = { ...conventionsOf(models[0], options), threads: timing.threads };
  const speeds = await withGenerators(models.map(graphsOf), using, (all) => timeGenerators(all, prompt, job, timing));
  return speeds.map(({ token, prompt: ofPrompt }, at) => ({
    ...described(models[at]),
    shapes: { prompt: prompt.sound ? [1] : [1, prompt.tokens.length] },
    ...token,
    prompt: ofPrompt,
  }));
}
