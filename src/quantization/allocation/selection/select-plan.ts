import { decibels } from '../../../common/math.js';
import type { PrecisionPlan } from '../min-cut/pareto-front.js';

/**
 * The most by which a table promised more than a model gave: the default one on another CPU, and a device's on its own
 * (docs/benchmarks.md). A model whose fastest plan promises less may well be slower than FP32.
 */
const LEAST_PROMISE = { usual: 1.15, tuned: 1.07 };
/** Where integers do gain, a more faithful plan must keep at least this much of it. */
const LEAST_SPEEDUP = 1.04;

/**
 * What a relative error is worth, as the logarithm of a factor in time. The share of the answers that change grows about
 * as the error's square root, so the first term prices each of them alike. The second makes a broken model worth no
 * speed at all. Both factors are a preference and no law. They were set on 17 of the models of docs/results.md, where they
 * pay 18 % of the time to be rid of an error of 20 dB, and 5 % for one of 30 dB.
 */
const WORTH = { ofRoot: 1.5, ofError: 2 };
const worthInAnswers = (error: number): number => WORTH.ofRoot * Math.sqrt(error) + WORTH.ofError * error;

/** Where few answers are left to change, a decibel is still worth 1 % of the time, up to 45 dB. */
export const computeSqnrPenalty = (error: number): number => -0.01 * Math.min(45, decibels(1, error));
/** Predictions of very small errors are the least sure, so they may cost no more time than this. */
const MOST_FOR_DECIBELS = 1.05;

/** What the choice makes least. */
export function computePlanLoss(
  { time, error }: Pick<PrecisionPlan, 'time' | 'error'>,
  worthOf = worthInAnswers,
): number {
  return Math.log(time) + worthOf(error);
}

function bestOf(plans: readonly PrecisionPlan[], worthOf: (error: number) => number): PrecisionPlan {
  return plans.reduce((best, plan) => (computePlanLoss(plan, worthOf) < computePlanLoss(best, worthOf) ? plan : best));
}

export const getAllFloatPlan = (plans: readonly PrecisionPlan[]): PrecisionPlan => plans[plans.length - 1];

export interface ParetoFront {
  /** From the fastest plan to all in float. */
  plans: readonly PrecisionPlan[];
  /** Only by a device's table: the time there of the plan that the usual table would choose. */
  untunedTime?: number;
}

export function predictsReliableSpeedup({ plans, untunedTime }: ParetoFront): boolean {
  return plans[0].time * LEAST_PROMISE[untunedTime ? 'tuned' : 'usual'] <= getAllFloatPlan(plans).time;
}

function gainingSpeed(plans: readonly PrecisionPlan[]): PrecisionPlan[] {
  return plans.filter(({ time }) => time * LEAST_SPEEDUP <= getAllFloatPlan(plans).time);
}

export interface PlanSelection {
  plan: PrecisionPlan;
  /** In plain words, for the log. */
  reason: string;
}

/**
 * The best trade of speed against answers, where errors are `understated` times what was predicted. It depends on the
 * table and the samples, and never on a timing.
 * 1. All stays in float, if even the fastest plan promises too little.
 * 2. Otherwise the plan with the least loss wins. A device's table is for speed, so it never picks a slower one than the usual.
 * 3. A more faithful neighbour takes its place, if that costs next to no time.
 */
export function selectPlan(frontier: ParetoFront, understated = 1): PlanSelection {
  const { plans, untunedTime = Infinity } = frontier;
  // 1. No gain
  if (!predictsReliableSpeedup(frontier))
    return { plan: getAllFloatPlan(plans), reason: 'no plan promises a sure gain' };

  // 2. The least loss
  const mostTime = Math.max(plans[0].time, understated > 1 ? Infinity : untunedTime);
  const worthwhile = [getAllFloatPlan(plans), ...gainingSpeed(plans)].filter(({ time }) => time <= mostTime);
  const best = bestOf(worthwhile, (error) => worthInAnswers(understated * error));

  // 3. Cheap decibels
  const finer = worthwhile.filter(({ time, error }) => error <= best.error && time <= MOST_FOR_DECIBELS * best.time);
  const plan = bestOf(finer, computeSqnrPenalty);
  const reason =
    plan === best
      ? 'it has the least loss'
      : 'it gains a decibel for each 1 % of time over the plan with the least loss';
  return { plan, reason };
}

/** A plan, and then the more faithful ones that still gain speed. */
export function listPlansStartingAt(plans: readonly PrecisionPlan[], first: PrecisionPlan): PrecisionPlan[] {
  return [first, ...gainingSpeed(plans).filter(({ error }) => error < first.error)];
}
