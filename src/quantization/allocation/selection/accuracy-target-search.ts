/**
 * Finds the fastest quantization plan that meets an accuracy target (`--min-sqnr`, `--min-agreement` or
 * `--max-accuracy-drop`).
 *
 * A *plan* says which nodes get which precision. The plans come in order of falling predicted error. Building and
 * evaluating one is slow, so this is an interpolation search: each measurement shows how far the predictions are off,
 * and thereby which plan to try next. An *error* here is the outputs' squared error divided by their squared signal.
 */
import type { AccuracyTarget } from '../../../backends/targets/settings.js';
import type { Accuracy } from '../../../common/api/measures.js';
import { KenosisError } from '../../../common/errors.js';
import type { Job } from '../../../common/job.js';
import { decibels } from '../../../common/math.js';
import { getAgreementOrThrow } from '../../../evaluation/fidelity/agreement-summary.js';
import { estimateErrorFromAgreement, summarizeErrors } from '../../../evaluation/fidelity/error-summary.js';
import type { MetricAccumulator } from '../../../evaluation/fidelity/metric-accumulator.js';
import { findSqnrShortfall } from '../../../evaluation/fidelity/required-sqnr.js';
import { ACCURACY_TARGET_SEARCH } from '../defaults.js';
import type { PrecisionPlan } from '../min-cut/pareto-front.js';

/** All that the search needs to know about a plan. */
type PlanWithError = Pick<PrecisionPlan, 'error'>;

/** The inputs of the search. */
interface SearchInputs {
  /** The model's name, for the error message. */
  name: string;
  accuracyTarget: AccuracyTarget;
  /** The plans to try, from the fastest to the most accurate. */
  plans: readonly PlanWithError[];
  /** The plan that would be used without a target, which is built first. The default is the first. */
  defaultPlanIndex?: number;
  /**
   * Why no more accurate plan exists, as a phrase that follows "cannot reach 40 dB", such as "even as weight-only
   * int8". Omitted if more accurate plans would be no faster than FP32.
   */
  mostAccuratePlanDescription?: string;
  job: Job;
}

/** What was measured of one built plan. */
export interface PlanEvidence {
  /** The comparison with FP32 on each set of samples on which `minSqnr` and `minAgreement` must hold. */
  metricsPerSet: readonly MetricAccumulator[];
  /** The accuracy to which `maxAccuracyDrop` applies. */
  accuracy?: Accuracy;
}

/** One plan that was built and evaluated. */
interface Measurement {
  planIndex: number;
  /** The measured error divided by the allowed error. */
  errorRatio: number;
}

/** The trials between which the fastest acceptable plan lies. */
interface Bracket {
  /** The most accurate plan that missed the target. */
  missed?: Measurement;
  /** The fastest plan that met the target. */
  met?: Measurement;
}

/** Returns the measured error divided by the error that the target allows. The target is met if this is at most 1. */
function computeErrorRatio(metrics: MetricAccumulator, { minSqnr, minAgreement }: AccuracyTarget): number {
  // The error of the worst output, or group of its columns, plus a margin for sampling noise.
  const { errorUpperBound } = summarizeErrors(metrics);
  const sqnrRatio = minSqnr === undefined ? 0 : errorUpperBound * 10 ** (minSqnr / 10);
  if (minAgreement === undefined) return sqnrRatio;

  const summary = metrics.agreementSummary();
  // Agreement is the percentage of predictions that match FP32's. `impliedError` is the error at which a model
  // typically has the measured agreement.
  const impliedError = estimateErrorFromAgreement(getAgreementOrThrow(summary));
  // Full agreement meets even a target of 100%, where the division would be 0 / 0.
  const agreementRatio = impliedError && impliedError / estimateErrorFromAgreement(minAgreement);
  // An agreement target also sets a minimum SQNR for the outputs that the agreement metric does not cover. A shortfall
  // is one such uncovered output below that minimum.
  const shortfall = findSqnrShortfall(summary, minAgreement);
  const uncoveredOutputRatio = shortfall ? 10 ** ((shortfall.requiredSqnr - shortfall.sqnr) / 10) : 0;
  return Math.max(sqnrRatio, uncoveredOutputRatio, agreementRatio);
}

/** Stands in for the ratio of any drop to a limit of zero, or of a score that is not finite. */
const MAX_DROP_RATIO = 100;

/**
 * Returns the drop in accuracy divided by the allowed drop. The labels' noise could let a poor plan pass by chance, so a
 * plan that is faster than the default must pass with its whole confidence interval. The default plan passes without
 * that, but its ratio then leaves no room for a faster one.
 *
 * @param offsetFromDefault The plan's index minus that of the default plan.
 */
function computeDropRatio({ drop, interval }: Accuracy, maxDrop: number, offsetFromDefault: number): number {
  const loss = Math.max(0, drop);
  const toRatio = (allowed: number): number => loss && Math.min(loss / allowed, MAX_DROP_RATIO);
  if (offsetFromDefault > 0) return toRatio(maxDrop);

  const upperBound = Math.max(loss, interval?.[1] ?? loss);
  // The interval's width uses up a part of the limit.
  if (upperBound <= maxDrop) return Math.min(1, toRatio(maxDrop - (upperBound - loss)));
  return offsetFromDefault === 0 ? Math.max(1, toRatio(maxDrop)) : Math.min(upperBound / maxDrop, MAX_DROP_RATIO);
}

/** Describes a missed target, and what a plan achieved instead, as phrases that follow "cannot" and "the plan". */
function describeMiss(
  { minSqnr, minAgreement, maxAccuracyDrop = Infinity }: AccuracyTarget,
  { metricsPerSet: [metrics], accuracy }: PlanEvidence,
): { target: string; achieved: string } {
  if (accuracy && accuracy.drop > maxAccuracyDrop)
    return {
      target: `keep its drop in accuracy within ${maxAccuracyDrop}`,
      achieved: `loses ${Number(accuracy.drop.toPrecision(3))}`,
    };

  const requirements: string[] = [];
  if (minSqnr !== undefined) requirements.push(`${minSqnr} dB`);
  if (minAgreement !== undefined) requirements.push(`${minAgreement} % agreement`);

  const reached =
    minSqnr === undefined
      ? `${getAgreementOrThrow(metrics.agreementSummary()).toFixed(1)} %`
      : `${decibels(1, summarizeErrors(metrics).errorUpperBound).toFixed(1)} dB`;
  const shortfall =
    minAgreement === undefined ? undefined : findSqnrShortfall(metrics.agreementSummary(), minAgreement);
  const shortfallNote = shortfall
    ? `, but output "${shortfall.uncoveredOutput.output}" has ${shortfall.sqnr.toFixed(1)} dB SQNR and needs ${shortfall.requiredSqnr.toFixed(1)} dB`
    : '';

  return { target: `reach ${requirements.join(' and ')}`, achieved: `reaches ${reached}${shortfallNote}` };
}

/** Returns the error to throw when no plan meets the target. `evidence` is the most accurate plan's. */
function createTargetNotMetError(
  { name, accuracyTarget, mostAccuratePlanDescription }: SearchInputs,
  evidence: PlanEvidence,
): KenosisError {
  const { target, achieved } = describeMiss(accuracyTarget, evidence);
  const problem = `${name} cannot ${target} ${mostAccuratePlanDescription ?? 'and still be faster than FP32'}`;
  const bestPlan = mostAccuratePlanDescription ? 'the most accurate plan' : 'the most accurate plan with a speed-up';
  return new KenosisError(
    'budget-not-met',
    `${problem}: ${bestPlan} ${achieved}. Lower the accuracy target, or keep the FP32 model.`,
  );
}

/** Estimates the predicted error that a plan must have to just meet the target. */
function estimateRequiredError(
  plans: readonly PlanWithError[],
  missed: Measurement,
  met: Measurement | undefined,
  buildCount: number,
): number {
  const missedError = plans[missed.planIndex].error;
  // While every build has missed, each one aims lower by a further safety factor.
  if (!met) return missedError / missed.errorRatio / ACCURACY_TARGET_SEARCH.errorSafetyFactor ** buildCount;
  // Interpolate between the two trials on a log scale. A ratio of 0 or infinity gives no slope, so the midpoint is
  // used.
  const fraction = Math.log(missed.errorRatio) / Math.log(missed.errorRatio / met.errorRatio) || 0.5;
  return missedError * (plans[met.planIndex].error / missedError) ** fraction;
}

/** Returns the index of the fastest plan that a passing plan's margin predicts to pass too, if it is another one. */
function findFasterPlan(plans: readonly PlanWithError[], { planIndex, errorRatio }: Measurement): number | undefined {
  const allowedError = plans[planIndex].error / errorRatio;
  const index = plans.findIndex(({ error }) => error <= allowedError);
  return index >= 0 && index < planIndex ? index : undefined;
}

/** Returns the index of the plan to try next, or undefined if the search is over. */
function chooseNextPlan(
  plans: readonly PlanWithError[],
  { missed, met }: Bracket,
  buildCount: number,
): number | undefined {
  const lastUntriedIndex = (met?.planIndex ?? plans.length) - 1;
  if (!missed) return met && buildCount < ACCURACY_TARGET_SEARCH.maxBuilds ? findFasterPlan(plans, met) : undefined;
  if (missed.planIndex >= lastUntriedIndex) return undefined;
  // After `maxBuilds` builds, the search keeps the plan that met the target. If there is none, it makes a last try with
  // the most accurate plan.
  if (buildCount >= ACCURACY_TARGET_SEARCH.maxBuilds) return met ? undefined : lastUntriedIndex;

  const requiredError = estimateRequiredError(plans, missed, met, buildCount);
  const firstSufficientIndex = plans.findIndex(({ error }) => error <= requiredError);
  if (firstSufficientIndex < 0) return lastUntriedIndex;
  return firstSufficientIndex > lastUntriedIndex ? undefined : Math.max(missed.planIndex + 1, firstSufficientIndex);
}

/** Picks plans while the caller builds and measures them, starting with the default one. `Model` is whatever is built. */
export class AccuracyTargetSearch<Model> {
  readonly #bracket: Bracket = {};
  #bestModel?: Model;
  #planIndex: number;
  #buildCount = 0;

  constructor(private readonly inputs: SearchInputs) {
    this.#planIndex = inputs.defaultPlanIndex ?? 0;
  }

  /**
   * Takes the model of the current plan, with what was measured of it.
   *
   * @returns The index of the plan to try next, or the fastest model that met the target, or the error if none did.
   */
  record(model: Model, evidence: PlanEvidence): { planIndex: number } | { keep: Model } | { missed: KenosisError } {
    const { accuracyTarget, plans, defaultPlanIndex = 0, job } = this.inputs;
    const { metricsPerSet, accuracy } = evidence;
    const planIndex = this.#planIndex;
    const dropRatio = accuracy
      ? computeDropRatio(accuracy, accuracyTarget.maxAccuracyDrop ?? Infinity, planIndex - defaultPlanIndex)
      : 0;
    const errorRatio = Math.max(
      dropRatio,
      ...metricsPerSet.map((metrics) => computeErrorRatio(metrics, accuracyTarget)),
    );
    const predictedSqnr = decibels(1, plans[planIndex].error).toFixed(1);
    job.log(
      `The plan predicted at ${predictedSqnr} dB has ${errorRatio.toFixed(2)} times the error that the accuracy target allows`,
    );
    if (errorRatio <= 1) {
      this.#bracket.met = { planIndex, errorRatio };
      this.#bestModel = model;
    } else {
      this.#bracket.missed = { planIndex, errorRatio };
    }

    const nextIndex = chooseNextPlan(plans, this.#bracket, ++this.#buildCount);
    if (nextIndex !== undefined) {
      this.#planIndex = nextIndex;
      return { planIndex: nextIndex };
    }
    return this.#bestModel === undefined
      ? { missed: createTargetNotMetError(this.inputs, evidence) }
      : { keep: this.#bestModel };
  }
}

/**
 * Returns the error to throw when a model cannot meet `--max-size`. The suggested limit is `smallestBytes` rounded up,
 * so that the smallest result fits.
 */
export function createSizeLimitError(name: string, maxBytes: number, smallestBytes: number): KenosisError {
  const { unit, bytesPerUnit } =
    smallestBytes < 1e6 ? { unit: 'kB', bytesPerUnit: 1e3 } : { unit: 'MB', bytesPerUnit: 1e6 };
  const suggestedSize = `${Math.ceil((10 * smallestBytes) / bytesPerUnit) / 10}${unit}`;
  const problem = `${name} does not fit in ${maxBytes.toLocaleString('en')} bytes: the smallest result has ${smallestBytes.toLocaleString('en')}`;
  return new KenosisError('budget-not-met', `${problem}. Pass --max-size ${suggestedSize} or more.`);
}
