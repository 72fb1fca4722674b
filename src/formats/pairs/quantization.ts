import { DEFAULTS } from '../../api/choices.js';
import type { ModelRecord } from '../../api/measures.js';
import type { QuantizeOptions } from '../../api/options.js';
import { calibrate } from '../../calibrate/calibrate.js';
import type { Data } from '../../data/open.js';
import { writeRecord } from '../../data/record.js';
import type { Graph } from '../../graph/graph.js';
import { needsFloatWeights } from '../../graph/precision.js';
import { place, withNaivePairs } from '../../plan/place.js';
import type { Placement } from '../../plan/plan.js';
import { meetBudget } from '../../precision/choice/budget.js';
import { confirmedBuild } from '../../precision/choice/confirm.js';
import { logFloatLayers, logFrontier } from '../../precision/choice/explain.js';
import { keepDurationsInFloat, saveBytes, withInt8WeightsOnly, withPlan } from '../../precision/choice/mark-plan.js';
import { plansFrom, preferredPlan } from '../../precision/choice/prefer.js';
import { type PrecisionPlan, uniformPlan } from '../../precision/cut/frontier.js';
import type { Outlook } from '../../precision/outlook.js';
import { outlookOf } from '../../precision/outlook.js';
import { admitted, refuseUnlessWorthwhile } from '../../prepare/admit.js';
import { keepUnexercisedInFloat, warnOfHeldInputs, warnOfMadeUp } from '../../prepare/blind-spots.js';
import { warnOfPoorSamples } from '../../prepare/doubts.js';
import { refuseUnlessItFits } from '../../prepare/memory.js';
import type { Run } from '../../prepare/run.js';
import { openSamples, type Samples, unpaddedOf } from '../../prepare/samples.js';
import { refine, requestFor } from '../../refine/refine.js';
import { quantizedGraph, type Refined } from '../../refine/refined.js';
import { applyRewrites, withShapes } from '../../rewrite/apply.js';
import { type Reference, takeReference } from '../../rewrite/reference.js';
import { KenosisError } from '../../support/errors.js';
import { isLayer } from '../../targets/operators.js';
import type { Budget } from '../../targets/settings.js';
import { AFTER_CHOICE, BEFORE_CHOICE } from '../rewrites.js';
import { withEnoughSamples } from './enough-samples.js';

/** A calibrated model, from which any placement can be written. */
export interface Quantization {
  samples: Samples;
  reference: Reference;
  /** The graph that precision was chosen on. */
  simple: Graph;
  /** Why the samples prove nothing of the model, if so. */
  unearned?: string;
  /** Absent where the user's precision left nothing to choose. */
  chosen?: { outlook: Outlook; plan: PrecisionPlan };
  placement: Placement;
  refined: Refined;
}

type Start = Pick<Quantization, 'samples' | 'reference' | 'simple' | 'unearned'>;

/** The steps that `quantize` and `ablate` share. Each then emits, verifies and writes. */
export async function runPipeline(options: Omit<QuantizeOptions, 'output'>, run: Run): Promise<Quantization> {
  const { file, settings, job } = run;
  job.enter('prepare');
  const modern = admitted(file, options);
  const given = await openSamples(modern, options, run);
  refuseUnlessItFits(file.name, modern, given.feed, settings);
  const reference = await takeReference(file, given.fitted);

  const shaped = await withShapes(modern, reference);
  const simple = await applyRewrites(shaped, BEFORE_CHOICE, { reference, settings, job });
  refuseUnlessWorthwhile(file.name, simple, settings);

  const samples = options.samples || settings.budget ? given : await withEnoughSamples(simple, given, settings);
  await warnOfPoorSamples(simple, samples, run);
  await keepUnexercisedInFloat(simple, samples.fitted);
  keepDurationsInFloat(simple);
  const unearned = samples.madeUp
    ? warnOfMadeUp(file, job)
    : await warnOfHeldInputs(modern, samples.judged.data, job, reference.trials[0].outputs);

  job.enter('choose');
  const start = { samples, reference, simple, unearned };
  if (settings.precision === 'weights') return build(withInt8WeightsOnly(simple), start, run);
  if (settings.precision === 'int8' && !settings.budget) return build(simple, start, run);
  const outlook = await outlookOf(simple, samples.fitted, run);
  logFrontier(outlook, job);
  if (!settings.budget) return buildConfirmed(outlook, start, run);
  const plan = settings.precision === 'int8' ? uniformPlan(outlook.problem, true) : preferredPlan(outlook.plans).plan;
  return buildWithin(settings.budget, { outlook, plan }, start, run);
}

/** From a graph with its precision marked. */
async function build(marked: Graph, start: Start, { baseline, settings, job }: Run): Promise<Quantization> {
  const { samples, reference } = start;
  job.enter('calibrate');
  const graph = await applyRewrites(marked, AFTER_CHOICE, { reference, settings, job });
  const placement = place(graph, settings);
  const data = samples.fitted.with(samples.longer);
  const statistics = await calibrate(
    graph,
    requestFor(graph, placement, data, settings),
    await unpaddedOf(start.simple, data),
  );
  job.enter('refine');
  const refined = await refine(graph, placement, statistics, {
    data,
    options: settings,
    reference,
    baseline,
    job,
  });
  return { ...start, placement, refined };
}

function buildConfirmed(outlook: Outlook, start: Start, run: Run): Promise<Quantization> {
  const { baseline, settings } = run;

  return confirmedBuild({
    plans: outlook.plans,
    job: run.job,
    build: async (plan) => ({ ...(await build(withPlan(outlook, plan), start, run)), chosen: { outlook, plan } }),
    judge: async ({ refined, placement }) =>
      baseline.judge(await quantizedGraph(refined, placement, settings), outlook.studied, 'Checking the choice'),
  });
}

function buildWithin(
  budget: Budget,
  { outlook, plan: usual }: Required<Quantization>['chosen'],
  start: Start,
  run: Run,
): Promise<Quantization> {
  const { file, baseline, settings } = run;
  if (start.unearned)
    throw new KenosisError(
      'invalid-data',
      `A budget cannot be judged on these samples, since ${start.unearned}. Give them as .npz files, with values from real use.`,
    );
  const { fitted, judged } = start.samples;
  // Calibration hardly flatters its own samples, and they show rare errors that a few held-out ones miss.
  const judges = [judged.data, ...(budget.minSqnr === undefined ? [] : [fitted])];
  const error = 10 ** (-(budget.minSqnr ?? 0) / 10);
  return meetBudget({
    name: file.name,
    budget,
    plans: plansFrom(outlook.plans, usual),
    job: run.job,
    build: async (plan) => ({
      ...(await build(withPlan(outlook, plan, { usual, error }), start, run)),
      chosen: { outlook, plan },
    }),
    async judge({ refined, placement }) {
      const model = await quantizedGraph(refined, placement, settings);
      const tallies = [];
      for (const data of judges) tallies.push(await baseline.judge(model, data, 'Checking the budget'));
      return tallies;
    },
  });
}

/** Ever smaller forms of a result, each given the bytes that are still too many. */
export function shrinkings(usual: Quantization, run: Run): ((excess: number) => Promise<Quantization>)[] {
  const { chosen, samples, reference, simple, unearned } = usual;
  const start = { samples, reference, simple, unearned };
  const withoutPairs = (): Promise<Quantization> => build(withInt8WeightsOnly(simple, 'size'), start, run);
  const lastResort = run.settings.precision === 'auto' ? [withoutPairs] : [];
  if (!chosen) return lastResort;
  const saving = async (bytes: number): Promise<Quantization> => {
    const marked = withPlan(chosen.outlook, chosen.plan);
    saveBytes(marked, chosen.outlook.problem, bytes);
    return { ...(await build(marked, start, run)), chosen };
  };
  const keepsFloats = usual.refined.graph.nodes().some((node) => isLayer(node) && needsFloatWeights(node));
  return [...(keepsFloats ? [saving, () => saving(Infinity)] : []), ...lastResort];
}

/** What a written model keeps of how its samples were read. */
export function recordOf({ preparation, side }: Data): Pick<ModelRecord, 'preprocessing' | 'inputs' | 'sampleRate'> {
  return { preprocessing: preparation.preprocessing, inputs: side, sampleRate: preparation.sound?.sampleRate };
}

/** The model as it is written, with its record. */
export async function emitModel(
  { refined, placement, samples, reference, chosen }: Quantization,
  options: Pick<QuantizeOptions, 'target'>,
  { settings, job }: Pick<Run, 'settings' | 'job'>,
): Promise<Graph> {
  if (chosen) logFloatLayers(chosen.outlook, chosen.plan, job);
  const pairs = settings.naive ? withNaivePairs(placement) : placement;
  const model = await quantizedGraph(refined, pairs, settings, { reference, settings, job });
  writeRecord(model, { target: options.target ?? DEFAULTS.target, ...recordOf(samples.sources[0]) });
  return model;
}
