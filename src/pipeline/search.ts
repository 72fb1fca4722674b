import type { AccuracyTarget } from '../backends/targets/settings.js';
import { SYNTHETIC } from '../common/api/measures.js';
import { KenosisError } from '../common/errors.js';
import { sum } from '../common/math.js';
import type { MetricAccumulator } from '../evaluation/fidelity/metric-accumulator.js';
import type { Graph } from '../ir/graph/graph.js';
import { getGraphs } from '../models/read-folder.js';
import {
  createSizeLimitError,
  searchForAccuracyTarget,
} from '../quantization/allocation/selection/accuracy-target-search.js';
import { checkMemory } from '../quantization/prepare/check-memory.js';
import { warnOfSyntheticSample } from '../quantization/prepare/coverage-checks.js';
import type { RunContext } from '../quantization/prepare/run-context.js';
import { toModelInputs } from '../quantization/prepare/sample-sources.js';
import { getEvaluationData, type SampleSplit, splitSamples } from '../quantization/prepare/samples.js';
import type { Candidate, CandidateSet, QuantizedParts } from '../quantization/schemes/scheme.js';
import { applyDynamicFallback } from './dynamic-fallback.js';
import { finalizeGraphs } from './finalize.js';
import { prepareOutput } from './output/prepare-output.js';
import { filterBySizeLimit, listSchemeAssignments, type SchemeAssignment } from './scheme-assignments.js';

/** A quantized model, and how it came about. */
export interface QuantizedModel {
  assignment: SchemeAssignment;
  candidateSets: CandidateSet[];
  /** One for each offer. */
  quantizedParts: QuantizedParts[];
  /** One for each part, as it is written. */
  graphs: Graph[];
  samples: SampleSplit;
  /** Why the samples prove nothing of the model, if so. */
  unreliableReason?: string;
}

type Offered = Omit<QuantizedModel, 'quantizedParts' | 'graphs'>;

async function offered(lineup: SchemeAssignment, run: RunContext): Promise<Offered> {
  const overfits = lineup.some(({ scheme }) => scheme.overfits);
  const given = await splitSamples(run, overfits);
  const offers: CandidateSet[] = [];
  for (const { scheme, parts } of lineup) offers.push(...(await scheme.createCandidateSets(parts, given, run)));
  const { samples } = offers[offers.length - 1];
  const unearned =
    samples.evaluation.on === SYNTHETIC
      ? warnOfSyntheticSample(run.model.name, run.job)
      : offers.find((offer) => offer.unreliableReason)?.unreliableReason;
  return { assignment: lineup, candidateSets: offers, samples, unreliableReason: unearned };
}

/** In the order of the model's parts. */
async function graphsIn(
  offers: readonly CandidateSet[],
  built: readonly QuantizedParts[],
  final: boolean,
  run: RunContext,
): Promise<Graph[]> {
  const graphs = getGraphs(run.model);
  for (const [at, { parts }] of offers.entries())
    for (const [own, graph] of (await built[at].emitGraphs(final)).entries())
      graphs[run.parts.indexOf(parts[own])] = graph;
  return graphs;
}

export async function finalizeModel(
  start: Offered,
  builds: QuantizedParts[],
  run: RunContext,
): Promise<QuantizedModel> {
  run.job.enterStep('check');
  const graphs = await graphsIn(start.candidateSets, builds, true, run);
  return { ...start, quantizedParts: builds, graphs: await finalizeGraphs(graphs, start.samples, run) };
}

/** The offers' plans as one list, along which the error of each falls by the same factor as far as it can. */
function inStep(byOffer: readonly Candidate[][]): Candidate[][] {
  const shareOf = (plans: readonly Candidate[], { error }: Candidate): number => error / plans[0].error || 0;
  const shares = new Set(byOffer.flatMap((plans) => plans.slice(1).map((plan) => shareOf(plans, plan))));
  const planAt = (plans: readonly Candidate[], share: number): Candidate =>
    plans.find((plan) => shareOf(plans, plan) <= share) ?? plans[plans.length - 1];
  const later = [...shares].sort((a, b) => b - a).map((share) => byOffer.map((plans) => planAt(plans, share)));
  return [byOffer.map(([usual]) => usual), ...later];
}

/** The fastest plans that meet the budget. */
async function buildsWithin(
  budget: AccuracyTarget,
  { assignment: lineup, candidateSets: offers, samples, unreliableReason: unearned }: Offered,
  run: RunContext,
): Promise<QuantizedParts[]> {
  const { model, baseline, job } = run;
  if (unearned)
    throw new KenosisError(
      'invalid-data',
      `A budget cannot be judged on these samples, since ${unearned}. Give them as .npz files, with values from real use.`,
    );
  const byOffer: Candidate[][] = [];
  for (const offer of offers) byOffer.push(await offer.listCandidates());
  // Ranges hardly flatter their own samples, and those show rare errors that a few held-out ones miss.
  const judgesToo = budget.minSqnr !== undefined && !lineup.some(({ scheme }) => scheme.overfits);
  const judges = [
    getEvaluationData(samples, run),
    ...(judgesToo ? [toModelInputs(run, samples.calibration, run.sources.calib)] : []),
  ];
  return searchForAccuracyTarget({
    name: model.name,
    accuracyTarget: budget,
    plans: inStep(byOffer).map((plans) => ({ plans, error: sum(plans.map(({ error }) => error)) })),
    limitDescription: offers[offers.length - 1].limitDescription,
    job,
    async build({ plans }) {
      const builds: QuantizedParts[] = [];
      for (const plan of plans) builds.push(await plan.build());
      return builds;
    },
    async evaluate(builds) {
      const graphs = await graphsIn(offers, builds, false, run);
      const tallies: MetricAccumulator[] = [];
      for (const data of judges) tallies.push(await baseline.evaluateCandidate(graphs, data, 'Checking the budget'));
      return tallies;
    },
  });
}

/** Shrinks the main part until the model fits or cannot shrink. If it `mayGrow`, it first spends the room that is left. */
async function sized(
  first: QuantizedModel,
  maxBytes: number,
  mayGrow: boolean,
  run: RunContext,
): Promise<{ chosen: QuantizedModel; bytes: number }> {
  for (let chosen = first; ; ) {
    const { bytes } = prepareOutput(run.model, chosen.graphs, run.options).resultFields.output;
    run.job.log(`That result has ${bytes} bytes, and may have ${maxBytes}`);
    const { promotedBytes: optionalBytes, rebuildWithin: within } =
      chosen.quantizedParts[chosen.quantizedParts.length - 1];
    const goesOn = bytes > maxBytes ? optionalBytes > 0 : mayGrow && chosen === first;
    if (!within || !goesOn) return { chosen, bytes };
    const other = await within(Math.max(0, optionalBytes + maxBytes - bytes));
    chosen = await finalizeModel(chosen, chosen.quantizedParts.with(-1, other), run);
  }
}

/** The first of these lineups that has a plan within the budget. */
async function firstWithin(
  budget: AccuracyTarget,
  [lineup, ...later]: readonly SchemeAssignment[],
  run: RunContext,
): Promise<QuantizedModel> {
  const start = await offered(lineup, run);
  try {
    return await finalizeModel(start, await buildsWithin(budget, start, run), run);
  } catch (error) {
    const isUnmet = error instanceof KenosisError && error.code === 'budget-not-met';
    if (isUnmet && later.length) return firstWithin(budget, later, run);
    throw error;
  }
}

async function usualOf(lineup: SchemeAssignment, run: RunContext): Promise<QuantizedModel> {
  const start = await applyDynamicFallback(await offered(lineup, run), run);
  const builds: QuantizedParts[] = [];
  for (const offer of start.candidateSets) builds.push(await offer.buildDefault());
  return finalizeModel(start, builds, run);
}

/**
 * Chooses how every layer is stored and computed.
 * 1. Each part gets the first scheme that takes it, in that scheme's usual plan.
 * 2. Under a budget it gets the fastest plan that meets it, from the first scheme that has one.
 * 3. If the result is too large, its main part takes smaller plans, and then each later scheme its most faithful that fits.
 */
export async function searchQuantizedModel(run: RunContext): Promise<QuantizedModel> {
  const { model, sources, settings } = run;
  const { accuracyTarget: budget, maxBytes } = settings;
  checkMemory(model.name, getGraphs(model), (await sources.calib.all.first()).feed, settings);
  const lineups = listSchemeAssignments(run);
  // 1. and 2.
  if (maxBytes === undefined) return budget ? firstWithin(budget, lineups, run) : usualOf(lineups[0], run);
  // 3.
  const sizes: number[] = [];
  for (const lineup of filterBySizeLimit(lineups, maxBytes)) {
    const isUsual = lineup === lineups[0];
    const first = await (budget && isUsual ? firstWithin(budget, [lineup], run) : usualOf(lineup, run));
    const { chosen, bytes } = await sized(first, maxBytes, !isUsual, run);
    if (bytes <= maxBytes) return chosen;
    sizes.push(bytes);
  }
  throw createSizeLimitError(model.name, maxBytes, Math.min(...sizes));
}
