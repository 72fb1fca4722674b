/**
 * The goals of the search, in the order in which they are pursued. An *error* is the squared error at the outputs,
 * divided by the squared signal.
 */

import type { AccuracyTarget } from '../../backends/targets/settings.js';
import { KenosisError } from '../../common/errors.js';
import type { Job } from '../../common/job.js';
import { sum } from '../../common/math.js';
import type { MetricAccumulator } from '../../evaluation/fidelity/metric-accumulator.js';
import type { Allocation, Selection } from '../../quantization/allocation/allocate.js';
import type { Candidate, CutSolutions, Front } from '../../quantization/allocation/fronts/front.js';
import {
  AccuracyTargetSearch,
  createSizeLimitError,
} from '../../quantization/allocation/selection/accuracy-target-search.js';
import { PlanValidation } from '../../quantization/allocation/selection/validate-plan.js';
import { emitPart } from '../../quantization/build/emit-model.js';
import type { RunContext } from '../../quantization/prepare/run-context.js';
import { toModelInputs } from '../../quantization/prepare/sample-sources.js';
import { getEvaluationData, needsEvaluationSamples } from '../../quantization/prepare/samples.js';
import { prepareOutput } from '../output/prepare-output.js';
import { measureAccuracy } from '../results/evaluate.js';
import type { Goal, Trial } from './trial.js';

/** The most builds that are spent on filling the bytes that a size limit leaves. Shrinking is not limited. */
const MAX_BUILDS_TO_GROW = 3;

/** Checks one front's selected solution on its validation set, and selects again if its error was underestimated. */
function createValidationGoal({ parts: [part] }: Front, frontIndex: number, cut: CutSolutions, job: Job): Goal {
  const validation = new PlanValidation<Trial>(cut, job);
  return async (trial) => {
    const { solution } = validation;
    // A solution with no predicted error is not evaluated: it is all in float, or no sensitivity analysis ran.
    const graph = solution.error
      ? await emitPart(await trial.getBuild(part), { isFinal: false, keepsBranchesFlat: true })
      : undefined;
    const metrics = graph && (await part.baseline.evaluateCandidate([graph], cut.validationSet, 'Validating the plan'));
    const best = validation.record(trial, metrics);
    return best ? { keep: best } : { next: trial.selection.with(frontIndex, cut.toCandidate(validation.solution)) };
  };
}

/**
 * Merges the candidates of several fronts into one list of selections, from the fastest to the most accurate.
 *
 * Each front's list starts with its default, and the errors fall from there. In a selection, all fronts reduce their
 * default's error by at least the same factor. A front with no such candidate contributes its most accurate one.
 */
function combineCandidates(candidatesByFront: readonly Candidate[][]): Selection[] {
  const relativeError = (candidates: readonly Candidate[], { error }: Candidate): number =>
    error / candidates[0].error || 0;
  const firstAtOrBelow = (candidates: readonly Candidate[], level: number): Candidate =>
    candidates.find((candidate) => relativeError(candidates, candidate) <= level) ?? candidates[candidates.length - 1];
  const levels = new Set(
    candidatesByFront.flatMap((candidates) =>
      candidates.slice(1).map((candidate) => relativeError(candidates, candidate)),
    ),
  );
  const moreAccurate = [...levels]
    .sort((a, b) => b - a)
    .map((level) => candidatesByFront.map((candidates) => firstAtOrBelow(candidates, level)));
  return [candidatesByFront.map(([defaultCandidate]) => defaultCandidate), ...moreAccurate];
}

/** Finds the fastest selection that meets an accuracy target on the evaluation set. */
function createAccuracyGoal(accuracyTarget: AccuracyTarget, { model, fronts }: Allocation, run: RunContext): Goal {
  const { samples, unreliableReason } = model;
  const { minSqnr, minAgreement, maxAccuracyDrop } = accuracyTarget;
  if (unreliableReason && needsEvaluationSamples(run))
    throw new KenosisError(
      'invalid-data',
      `An accuracy target cannot be checked on these samples, since ${unreliableReason}. Give them as .npz files, with values from real use.`,
    );
  // An SQNR target must also hold on the calibration set, which shows rare errors that a few held-out samples miss. That
  // set says nothing if a scheme overfits it.
  const overfits = model.parts.some(({ possibleSchemes }) => possibleSchemes.some((scheme) => scheme.overfits));
  const datasets = (minSqnr ?? minAgreement) === undefined ? [] : [getEvaluationData(samples, run)];
  if (minSqnr !== undefined && !overfits) datasets.push(toModelInputs(run, samples.calibration, run.sources.calib));

  // A limit on real accuracy says all that the user cares about, so it may also be met by a plan that is less accurate
  // than the default. SQNR and agreement are only proxies, and never lower the default's accuracy.
  const mayBeFaster = !datasets.length && fronts.length === 1 && run.settings.maxBytes === undefined;
  const fasterSelections = mayBeFaster
    ? (fronts[0].listFasterCandidates?.() ?? []).map((candidate) => [candidate])
    : [];
  const selections = [...fasterSelections, ...combineCandidates(fronts.map((front) => front.listCandidates()))];
  const search = new AccuracyTargetSearch<Trial>({
    name: run.model.name,
    accuracyTarget,
    plans: selections.map((selection) => ({ error: sum(selection.map(({ error }) => error)) })),
    defaultPlanIndex: fasterSelections.length,
    mostAccuratePlanDescription: fronts[fronts.length - 1].mostAccurateDescription,
    job: run.job,
  });
  return async (trial) => {
    const graphs = datasets.length ? await trial.emitForEvaluation() : [];
    const metricsPerSet: MetricAccumulator[] = [];
    for (const data of datasets)
      metricsPerSet.push(await run.baseline.evaluateCandidate(graphs, data, 'Checking the accuracy target'));
    // Accuracy is measured on the graphs as they will be written, so that the figure which passed is the one reported.
    const measurement = maxAccuracyDrop === undefined ? undefined : await measureAccuracy(await trial.finish(), run);
    const outcome = search.record(trial, { metricsPerSet, accuracy: measurement?.accuracy });
    return 'planIndex' in outcome ? { next: selections[outcome.planIndex] } : outcome;
  };
}

/** The size of the smallest model that any attempt has built, which the error for a missed size limit suggests. */
export interface SizeRecord {
  smallestBytes: number;
}

/**
 * Fits a model to `maxBytes` by changing how many weights are *promoted*, that is stored in more bits than the least. A
 * model that fits spends the bytes that are left on accuracy, if its front can. Per-layer sizes are estimates, so this can
 * take several builds.
 */
function createSizeGoal(maxBytes: number, { fronts }: Allocation, sizes: SizeRecord, run: RunContext): Goal {
  const frontIndex = fronts.findLastIndex(({ promotions }) => promotions);
  const promotions = fronts[frontIndex]?.promotions;
  let best: { trial: Trial; promotedBytes: number } | undefined;
  let fittingBuildCount = 0;
  return async (trial) => {
    const { bytes } = prepareOutput(run.model, (await trial.finish()).graphs, run.output, run.settings.target)
      .resultFields.output;
    run.job.log(`That result has ${bytes} bytes, and may have ${maxBytes}`);
    sizes.smallestBytes = Math.min(sizes.smallestBytes, bytes);
    const candidate = trial.selection[frontIndex];
    const promotedBytes = promotions?.countBytes(candidate) ?? 0;
    const fits = bytes <= maxBytes;
    if (fits) {
      best = { trial, promotedBytes };
      fittingBuildCount++;
    }

    const next = promotions?.reallocate(candidate, Math.max(0, promotedBytes + maxBytes - bytes));
    const nextBytes = (next && promotions?.countBytes(next)) ?? 0;
    const isWorthBuilding = best
      ? nextBytes > best.promotedBytes && fittingBuildCount <= MAX_BUILDS_TO_GROW
      : nextBytes < promotedBytes;
    if (next && isWorthBuilding) return { next: trial.selection.with(frontIndex, next) };
    return best
      ? { keep: best.trial }
      : { missed: createSizeLimitError(run.model.name, maxBytes, sizes.smallestBytes) };
  };
}

/**
 * Lists the goals that the settings imply.
 *
 * @param isFirstAttempt Whether the allocation has the schemes that the user's options ask for. Under a size limit, any
 *   later one is as accurate as fits, and an accuracy target is only checked at the end.
 */
export function listGoals(allocation: Allocation, isFirstAttempt: boolean, sizes: SizeRecord, run: RunContext): Goal[] {
  const { accuracyTarget, maxBytes } = run.settings;
  const accuracyGoals =
    accuracyTarget && (maxBytes === undefined || isFirstAttempt)
      ? [createAccuracyGoal(accuracyTarget, allocation, run)]
      : allocation.fronts.flatMap((front, index) =>
          front.cut ? createValidationGoal(front, index, front.cut, run.job) : [],
        );
  return maxBytes === undefined ? accuracyGoals : [...accuracyGoals, createSizeGoal(maxBytes, allocation, sizes, run)];
}
