/**
 * Searches for the quantized model to write: the default one, or one that meets the user's accuracy target or size limit.
 *
 * - A *part* is one graph of a model, and the *main* part is the last.
 * - An *assignment* says which *scheme* (a method such as static INT8 or group-wise INT4) each part gets.
 * - A *candidate* is one plan, that is one choice of precision for each layer, which a scheme can build for some parts.
 *   A *candidate set* holds all the candidates for those parts. Its *default* is the one used without an accuracy target.
 * - A candidate's *error* is its predicted squared error at the outputs, divided by the squared signal.
 */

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

/** A quantized model, with the choices that produced it. */
export interface QuantizedModel {
  assignment: SchemeAssignment;
  candidateSets: CandidateSet[];
  /** The candidate that was built from each candidate set, in the same order. */
  quantizedParts: QuantizedParts[];
  /** The graph to write for each part. */
  graphs: Graph[];
  /** The calibration and evaluation sets. */
  samples: SampleSplit;
  /** Why an evaluation on these samples says nothing about real use. Absent where the samples are representative. */
  unreliableReason?: string;
}

/** The candidates of a whole model under one assignment, before any is built. */
type ModelCandidates = Omit<QuantizedModel, 'quantizedParts' | 'graphs'>;

/** Whether a scheme fits its calibration set so closely, as GPTQ does, that only held-out samples can evaluate it. */
function hasOverfittingScheme(assignment: SchemeAssignment): boolean {
  return assignment.some(({ scheme }) => scheme.overfits);
}

/** Splits the samples, and asks each scheme of the assignment for its candidates. */
async function createModelCandidates(assignment: SchemeAssignment, run: RunContext): Promise<ModelCandidates> {
  const initialSplit = await splitSamples(run, hasOverfittingScheme(assignment));
  const candidateSets: CandidateSet[] = [];
  for (const { scheme, parts } of assignment)
    candidateSets.push(...(await scheme.createCandidateSets(parts, initialSplit, run)));
  // A scheme may change how the samples are split into calibration and evaluation sets, so the last candidate set's
  // split is reported.
  const { samples } = candidateSets[candidateSets.length - 1];
  const unreliableReason =
    samples.evaluation.on === SYNTHETIC
      ? warnOfSyntheticSample(run.model.name, run.job)
      : candidateSets.find((candidateSet) => candidateSet.unreliableReason)?.unreliableReason;
  return { assignment, candidateSets, samples, unreliableReason };
}

/**
 * Emits the graphs of the built candidates, in the order of the model's parts.
 *
 * @param includesSpeedRewrites Whether to apply the rewrites that only improve speed, which a trial evaluation does not need.
 */
async function emitModelGraphs(
  candidateSets: readonly CandidateSet[],
  quantizedParts: readonly QuantizedParts[],
  includesSpeedRewrites: boolean,
  run: RunContext,
): Promise<Graph[]> {
  const graphs = getGraphs(run.model);
  for (const [setIndex, { parts }] of candidateSets.entries()) {
    const emitted = await quantizedParts[setIndex].emitGraphs(includesSpeedRewrites);
    for (const [indexInSet, graph] of emitted.entries()) graphs[run.parts.indexOf(parts[indexInSet])] = graph;
  }
  return graphs;
}

/** Turns one built candidate from each candidate set into a model that is ready to be evaluated and written. */
export async function finalizeModel(
  candidates: ModelCandidates,
  quantizedParts: QuantizedParts[],
  run: RunContext,
): Promise<QuantizedModel> {
  // `check` is the step that progress shows as Evaluating.
  run.job.enterStep('check');
  const graphs = await emitModelGraphs(candidates.candidateSets, quantizedParts, true, run);
  return { ...candidates, quantizedParts, graphs: await finalizeGraphs(graphs, candidates.samples, run) };
}

/**
 * Merges the candidate lists of several sets into one list of combinations, from the fastest to the most accurate.
 *
 * Each input list starts with its default, and the errors decrease from there. A combination has one candidate from each set,
 * chosen so that all sets reduce their default's error by at least the same factor. A set with no such candidate
 * contributes its most accurate candidate.
 */
function combineCandidates(candidatesBySet: readonly Candidate[][]): Candidate[][] {
  const relativeError = (candidates: readonly Candidate[], { error }: Candidate): number =>
    error / candidates[0].error || 0;
  const firstAtOrBelow = (candidates: readonly Candidate[], level: number): Candidate =>
    candidates.find((candidate) => relativeError(candidates, candidate) <= level) ?? candidates[candidates.length - 1];

  const errorLevels = new Set(
    candidatesBySet.flatMap((candidates) =>
      candidates.slice(1).map((candidate) => relativeError(candidates, candidate)),
    ),
  );
  const defaults = candidatesBySet.map((candidates) => candidates[0]);
  const moreAccurate = [...errorLevels]
    .sort((a, b) => b - a)
    .map((level) => candidatesBySet.map((candidates) => firstAtOrBelow(candidates, level)));
  return [defaults, ...moreAccurate];
}

/**
 * Builds the fastest combination of candidates that meets the accuracy target.
 *
 * @throws KenosisError `budget-not-met` if none does.
 */
async function buildForAccuracyTarget(
  accuracyTarget: AccuracyTarget,
  { assignment, candidateSets, samples, unreliableReason }: ModelCandidates,
  run: RunContext,
): Promise<QuantizedParts[]> {
  const { model, baseline, job } = run;
  if (unreliableReason)
    throw new KenosisError(
      'invalid-data',
      `An accuracy target cannot be checked on these samples, since ${unreliableReason}. Give them as .npz files, with values from real use.`,
    );
  const candidatesBySet: Candidate[][] = [];
  for (const candidateSet of candidateSets) candidatesBySet.push(await candidateSet.listCandidates());

  // An SQNR target must also hold on the calibration set, which shows rare errors that a few held-out samples miss.
  // The calibration set is checked only if no scheme overfits it. Calibrating activation ranges does not count as
  // overfitting.
  const checksCalibrationSet = accuracyTarget.minSqnr !== undefined && !hasOverfittingScheme(assignment);
  const datasets = [getEvaluationData(samples, run)];
  if (checksCalibrationSet) datasets.push(toModelInputs(run, samples.calibration, run.sources.calib));

  return searchForAccuracyTarget({
    name: model.name,
    accuracyTarget,
    // A plan for the whole model has one candidate from each set.
    plans: combineCandidates(candidatesBySet).map((candidates) => ({
      candidates,
      error: sum(candidates.map(({ error }) => error)),
    })),
    mostAccuratePlanDescription: candidateSets[candidateSets.length - 1].mostAccuratePlanDescription,
    job,
    async build({ candidates }) {
      const quantizedParts: QuantizedParts[] = [];
      for (const candidate of candidates) quantizedParts.push(await candidate.build());
      return quantizedParts;
    },
    async evaluate(quantizedParts) {
      const graphs = await emitModelGraphs(candidateSets, quantizedParts, false, run);
      const metrics: MetricAccumulator[] = [];
      for (const data of datasets)
        metrics.push(await baseline.evaluateCandidate(graphs, data, 'Checking the accuracy target'));
      return metrics;
    },
  });
}

/**
 * Fits a model to `maxBytes` by changing how many weights of its main part are *promoted*, that is stored in more
 * bits than the scheme's minimum for the sake of accuracy. `higherPrecisionBytes` is the extra size of the promoted
 * weights. The result can still be too large.
 *
 * @param mayGrow Whether a model that already fits first spends the bytes that are left on accuracy.
 */
async function fitToSizeLimit(
  initial: QuantizedModel,
  maxBytes: number,
  mayGrow: boolean,
  run: RunContext,
): Promise<{ quantized: QuantizedModel; bytes: number }> {
  let quantized = initial;
  // Per-layer sizes are estimates, so one pass may not be enough.
  while (true) {
    const { bytes } = prepareOutput(run.model, quantized.graphs, run.options).resultFields.output;
    run.job.log(`That result has ${bytes} bytes, and may have ${maxBytes}`);
    const { higherPrecisionBytes, rebuildWithin } = quantized.quantizedParts[quantized.quantizedParts.length - 1];
    const shouldRebuild = bytes > maxBytes ? higherPrecisionBytes > 0 : mayGrow && quantized === initial;
    if (!rebuildWithin || !shouldRebuild) return { quantized, bytes };
    const rebuilt = await rebuildWithin(Math.max(0, higherPrecisionBytes + maxBytes - bytes));
    quantized = await finalizeModel(quantized, quantized.quantizedParts.with(-1, rebuilt), run);
  }
}

/** Quantizes with the first of these assignments that can meet the accuracy target. */
async function quantizeForAccuracyTarget(
  accuracyTarget: AccuracyTarget,
  [assignment, ...alternatives]: readonly SchemeAssignment[],
  run: RunContext,
): Promise<QuantizedModel> {
  const candidates = await createModelCandidates(assignment, run);
  try {
    return await finalizeModel(candidates, await buildForAccuracyTarget(accuracyTarget, candidates, run), run);
  } catch (error) {
    const missedTarget = error instanceof KenosisError && error.code === 'budget-not-met';
    if (missedTarget && alternatives.length) return quantizeForAccuracyTarget(accuracyTarget, alternatives, run);
    throw error;
  }
}

/** Quantizes with each scheme's default candidate, or with dynamic quantization where that does better. */
async function quantizeWithDefaults(assignment: SchemeAssignment, run: RunContext): Promise<QuantizedModel> {
  const candidates = await applyDynamicFallback(await createModelCandidates(assignment, run), run);
  const quantizedParts: QuantizedParts[] = [];
  for (const candidateSet of candidates.candidateSets) quantizedParts.push(await candidateSet.buildDefault());
  return finalizeModel(candidates, quantizedParts, run);
}

/**
 * Chooses how every layer is stored and computed, and builds that model.
 *
 * 1. By default, each part gets the first scheme that applies to it, and that scheme's default candidate.
 * 2. Under an accuracy target, it gets the fastest candidate that meets the target, from the first scheme that has one.
 * 3. Under a size limit, a result that is too large has its main part shrunk. If that is not enough, each later
 *    assignment is tried, with its most accurate candidate that fits.
 *
 * @throws KenosisError `budget-not-met` if the accuracy target or the size limit cannot be met.
 */
export async function searchQuantizedModel(run: RunContext): Promise<QuantizedModel> {
  const { model, sources, settings } = run;
  const { accuracyTarget, maxBytes } = settings;
  checkMemory(model.name, getGraphs(model), (await sources.calib.all.first()).feed, settings);
  const assignments = listSchemeAssignments(run);
  const [defaultAssignment] = assignments;
  if (maxBytes === undefined) {
    return accuracyTarget
      ? quantizeForAccuracyTarget(accuracyTarget, assignments, run)
      : quantizeWithDefaults(defaultAssignment, run);
  }

  const sizesReached: number[] = [];
  for (const assignment of filterBySizeLimit(assignments, maxBytes)) {
    const isDefault = assignment === defaultAssignment;
    const initial =
      accuracyTarget && isDefault
        ? await quantizeForAccuracyTarget(accuracyTarget, [assignment], run)
        : await quantizeWithDefaults(assignment, run);
    const { quantized, bytes } = await fitToSizeLimit(initial, maxBytes, !isDefault, run);
    if (bytes <= maxBytes) return quantized;
    sizesReached.push(bytes);
  }
  throw createSizeLimitError(model.name, maxBytes, Math.min(...sizesReached));
}
