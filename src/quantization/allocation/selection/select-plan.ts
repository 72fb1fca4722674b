/**
 * Selects one mixed-precision plan from the Pareto front of predicted time against predicted error.
 *
 * An *error* is the outputs' squared error divided by their squared signal. The selection minimizes a *loss*, which is
 * ln(time) plus a penalty for the error, so being 1% slower adds about 0.01. Times come from a cost model of the
 * target's kernels and are never measured, so the same model, samples and cost model always give the same plan.
 */
import { decibels } from '../../../common/math.js';
import { PLAN_SELECTION } from '../defaults.js';
import type { PrecisionPlan } from '../min-cut/pareto-front.js';

/** The plans that no other plan beats in both time and error. */
export interface ParetoFront {
  /** The plans in order of falling error. The first is the fastest, and the last is all in float. */
  plans: readonly PrecisionPlan[];
  /**
   * Set only if the cost model was tuned on a device: the time on that device, in nanoseconds, of the plan that the
   * default cost model would select.
   */
  untunedTime?: number;
  /** Whether most of the time is in layers that may use dynamic quantization, whose activation transforms buy accuracy in small steps. */
  isTransformer?: boolean;
  /** Whether the graph is one of several that run together, such as the encoder of a decoder. */
  isOneOfSeveralParts?: boolean;
}

/** A selected plan. */
export interface PlanSelection {
  plan: PrecisionPlan;
  /** Why it was selected, as a clause that follows "because" in the log. */
  reason: string;
}

/** Converts an error into a term of the loss. */
type ErrorPenalty = (error: number) => number;

/**
 * Returns the default penalty. Its main term is √error, because the fraction of a model's predictions that change grows
 * about as fast as that.
 */
function computePredictionPenalty(error: number): number {
  return PLAN_SELECTION.rootErrorWeight * Math.sqrt(error) + PLAN_SELECTION.errorWeight * error;
}

/**
 * Returns a penalty that falls linearly with the SQNR in dB. Unlike the default penalty, it tells apart errors that are
 * too small to change many predictions.
 */
function computeSqnrPenalty(error: number): number {
  return -PLAN_SELECTION.lossPerDecibel * Math.min(PLAN_SELECTION.maxUsefulSqnrDb, decibels(1, error));
}

/** Returns the penalty for each dB by which a transformer's SQNR is short of its goal. Other models have none. */
function computeShortfallPenalty(error: number, { isTransformer }: ParetoFront): number {
  const { goalSqnrDb, lossPerMissingDecibel } = PLAN_SELECTION.transformers;
  return isTransformer ? lossPerMissingDecibel * Math.max(0, goalSqnrDb - decibels(1, error)) : 0;
}

/** Returns the default penalty for the plans of a front. */
function getPenalty({ isOneOfSeveralParts }: ParetoFront, errorCorrection = 1): ErrorPenalty {
  const factor = errorCorrection * (isOneOfSeveralParts ? PLAN_SELECTION.partErrorFactor : 1);
  return (error) => computePredictionPenalty(factor * error);
}

/** Returns the loss of a plan of this front. Lower is better. */
export function computePlanLoss({ time, error }: Pick<PrecisionPlan, 'time' | 'error'>, front: ParetoFront): number {
  return Math.log(time) + getPenalty(front)(error) + computeShortfallPenalty(error, front);
}

function findLowestLoss(plans: readonly PrecisionPlan[], errorPenalty: ErrorPenalty): PrecisionPlan {
  const computeLoss = ({ time, error }: PrecisionPlan): number => Math.log(time) + errorPenalty(error);
  return plans.reduce((best, plan) => (computeLoss(plan) < computeLoss(best) ? plan : best));
}

/** Returns the plan of a Pareto front that runs every node in float. */
export function getAllFloatPlan(plans: readonly PrecisionPlan[]): PrecisionPlan {
  return plans[plans.length - 1];
}

/** Returns whether the fastest plan's predicted speed-up over FP32 is larger than the cost model's margin of error. */
export function predictsReliableSpeedup({ plans, untunedTime }: ParetoFront): boolean {
  const requiredSpeedup = untunedTime ? PLAN_SELECTION.minReliableSpeedupWhenTuned : PLAN_SELECTION.minReliableSpeedup;
  return plans[0].time * requiredSpeedup <= getAllFloatPlan(plans).time;
}

/**
 * Returns the plans that are noticeably faster than FP32. Every selected int8 plan must keep `minSpeedup`, whereas
 * `minReliableSpeedup` is asked only of the fastest plan, to decide whether to use int8 at all.
 */
export function findPlansWithSpeedup(plans: readonly PrecisionPlan[]): PrecisionPlan[] {
  return plans.filter(({ time }) => time * PLAN_SELECTION.minSpeedup <= getAllFloatPlan(plans).time);
}

/**
 * Selects the plan with the best trade of speed against accuracy.
 *
 * @param errorCorrection The factor by which a measurement showed the predicted errors to be too low.
 */
export function selectPlan(front: ParetoFront, errorCorrection = 1): PlanSelection {
  const { plans, untunedTime = Infinity } = front;
  const floatPlan = getAllFloatPlan(plans);

  // 1. The model stays in float if even the fastest plan might be no faster in practice.
  if (!predictsReliableSpeedup(front)) return { plan: floatPlan, reason: 'no plan predicts a reliable speed-up' };

  // 2. Otherwise the lowest loss wins. Users tune a cost model for speed, so the plan must be no slower than the plan
  // that the untuned cost model selects, unless a measurement has shown that more accuracy is needed.
  const maxTime = Math.max(plans[0].time, errorCorrection > 1 ? Infinity : untunedTime);
  const eligiblePlans = [floatPlan, ...findPlansWithSpeedup(plans)].filter(({ time }) => time <= maxTime);
  const lowestLossPlan = findLowestLoss(eligiblePlans, getPenalty(front, errorCorrection));

  // 3. A slightly slower plan replaces `lowestLossPlan` if the gain in SQNR is worth the extra time.
  const { maxRefinementSlowdown } = front.isTransformer ? PLAN_SELECTION.transformers : PLAN_SELECTION;
  const refinements = eligiblePlans.filter(
    ({ time, error }) => error <= lowestLossPlan.error && time <= maxRefinementSlowdown * lowestLossPlan.time,
  );
  const plan = findLowestLoss(
    refinements,
    (error) => computeSqnrPenalty(error) + computeShortfallPenalty(errorCorrection * error, front),
  );
  const reason =
    plan === lowestLossPlan
      ? 'it has the lowest loss'
      : 'its gain in SQNR over the plan with the lowest loss is worth the extra time';
  return { plan, reason };
}
