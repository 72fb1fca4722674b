import type { Kernels } from '../api/measures.js';
import type { QuantizeOptions } from '../api/options.js';
import type { RunSummary } from '../api/results.js';
import { surveyUses } from '../blocks/importance.js';
import { backgroundOf } from '../commands/results/background.js';
import {
  admittedForBlocks,
  againstFourBits,
  giveRecords,
  mayFitInEightBits,
  recordAndCount,
  refuseUnlessFourBitsServe,
  summaryOfBlocks,
  warnOfRestored,
} from '../commands/steps/in-blocks.js';
import { CHECK_SAMPLES } from '../data/divide.js';
import { classNames } from '../data/labels/class-names.js';
import type { Workload } from '../formats/four-bit-blocks.js';
import { inFewerBits } from '../formats/four-bit-blocks.js';
import type { Quantization } from '../formats/pairs/quantization.js';
import { emitModel, recordOf, runPipeline, shrinkings } from '../formats/pairs/quantization.js';
import type { Graph } from '../graph/graph.js';
import { kernelNodesOf } from '../measure/kernels/kernels.js';
import type { Model } from '../model/read-folder.js';
import { tooSmall } from '../precision/choice/budget.js';
import { admitted } from '../prepare/admit.js';
import { warnOfHeldInputs, warnOfMadeUp } from '../prepare/blind-spots.js';
import type { Run } from '../prepare/run.js';
import type { Samples } from '../prepare/samples.js';
import { openSamples, skippedIn } from '../prepare/samples.js';
import type { Comparing } from '../report/exhibits.js';
import { liftConstants } from '../rewrite/lift-constants.js';
import { summaryOf } from './summary.js';
import { warnOfUnfused } from './verify.js';

/** One graph, quantized in either way, and ready to be checked. */
export interface Made {
  model: Graph;
  samples: Samples;
  /** Why the samples prove nothing of the model, if so. */
  unearned?: string;
  summary(): RunSummary;
  background(): Promise<Omit<Comparing, 'data' | 'tally'>>;
  warnOfUnfused(kernels: Kernels): Promise<void>;
}

async function fromPipeline(quantization: Quantization, options: QuantizeOptions, run: Run): Promise<Made> {
  run.job.enter('check');
  const model = await emitModel(quantization, options, run);
  return {
    model,
    samples: quantization.samples,
    unearned: quantization.unearned,
    summary: () => summaryOf(quantization, model, options, run),
    background: () => backgroundOf(quantization, options, run),
    warnOfUnfused: (kernels) => warnOfUnfused(model, kernels, quantization, run),
  };
}

export async function withPairs(options: QuantizeOptions, run: Run): Promise<Made> {
  return fromPipeline(await runPipeline(options, run), options, run);
}

function workloadOf(graph: Graph, { fitted, longer, judged }: Samples, { baseline, job }: Run): Workload {
  return {
    async exercise([runner]) {
      for await (const { feed } of fitted.with(longer).stream('Calibrating')) await runner.run(feed);
    },
    async survey() {
      const use = await baseline.use(fitted.take(CHECK_SAMPLES.fast));
      return (await surveyUses(graph, { data: fitted, nanoseconds: Infinity, use, baseline, job })).uses;
    },
    judge: ([built]) => baseline.judge(built, judged.data, 'Checking the budget'),
  };
}

async function withFourBits(source: Model, options: QuantizeOptions, run: Run): Promise<Made> {
  const { file, settings, job } = run;
  job.enter('prepare');
  const graph = admittedForBlocks(file, options);
  refuseUnlessFourBitsServe(file.name, [graph], settings);
  const samples = await openSamples(graph, options, run);
  const { madeUp, sources, fitted, judged } = samples;
  const unearned = madeUp ? warnOfMadeUp(file, job) : await warnOfHeldInputs(graph, judged.data, job);
  const bytesOf = (graphs: readonly Graph[]): number => recordAndCount(source, graphs, options, recordOf(sources[0]));
  const workload = madeUp ? undefined : workloadOf(graph, samples, run);
  const [model] = await inFewerBits([graph], { ...settings, name: file.name, workload, bytesOf, job });
  giveRecords([model], options, recordOf(sources[0]));
  job.enter('check');
  const calibration = (): RunSummary['calibration'] => ({
    samples: madeUp ? 0 : fitted.size,
    skipped: skippedIn(sources),
  });
  return {
    model,
    samples,
    unearned,
    summary: () => summaryOfBlocks([graph], { ...sources[0].preparation, calibration: calibration() }, options, run),
    background: async () => ({ source: sources[sources.length - 1], classes: classNames(file, options.classes, job) }),
    warnOfUnfused: async ({ operators }) =>
      warnOfRestored(operators.DequantizeLinear ? await kernelNodesOf(model) : [], job),
  };
}

/**
 * The first of these that fits the size, if there is one:
 * 1. The usual result.
 * 2. The same with more of its float layers' weights in int8, and then with no pairs at all.
 * 3. Weights in four bits.
 */
export async function make(source: Model, options: QuantizeOptions, run: Run): Promise<Made> {
  const { file, settings, job } = run;
  const { precision, maxBytes } = settings;
  if (precision === 'int4') return withFourBits(source, options, run);
  if (maxBytes === undefined) return withPairs(options, run);
  const graph = admitted(file, options);
  liftConstants(graph);
  const mayNarrow = precision === 'auto' && !againstFourBits([graph], settings);
  if (mayNarrow && !mayFitInEightBits([graph], settings)) return withFourBits(source, options, run);

  // 1. and 2.
  const usual = await runPipeline(options, run);
  const sizes: number[] = [];
  for (const shrink of [async () => usual, ...shrinkings(usual, run)]) {
    const made = await fromPipeline(await shrink(Math.min(...sizes) - maxBytes), options, run);
    const bytes = recordAndCount(source, [made.model], options);
    job.log(`That result has ${bytes} bytes, and may have ${maxBytes}`);
    if (bytes <= maxBytes) return made;
    sizes.push(bytes);
  }

  // 3.
  if (mayNarrow) return withFourBits(source, options, run);
  throw tooSmall(file.name, maxBytes, Math.min(...sizes));
}
