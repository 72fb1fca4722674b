import { requiredAgreement } from '../../measure/fidelity/accuracy.js';
import { errorBehind, readTally } from '../../measure/fidelity/reading.js';
import type { Tally } from '../../measure/fidelity/tally.js';
import { KenosisError } from '../../support/errors.js';
import type { Job } from '../../support/job.js';
import { decibels } from '../../support/math.js';
import type { Budget } from '../../targets/settings.js';
import type { PrecisionPlan } from '../cut/frontier.js';

/** Each try lowers, calibrates and rounds anew. */
const MOST_TRIES = 6;

/** By what factor the error has to fall. The budget is met at 1 or less. */
function shortfall(tally: Tally, { minSqnr, minAgreement }: Budget): number {
  const bySqnr = minSqnr === undefined ? 0 : readTally(tally).cautiousError * 10 ** (minSqnr / 10);
  if (minAgreement === undefined) return bySqnr;
  const shown = errorBehind(requiredAgreement(tally.answers()));
  return Math.max(bySqnr, shown && shown / errorBehind(minAgreement));
}

function budgetNotMet(name: string, { minSqnr, minAgreement }: Budget, best: Tally): KenosisError {
  const asked = [
    minSqnr === undefined ? [] : `${minSqnr} dB`,
    minAgreement === undefined ? [] : `${minAgreement} % agreement`,
  ]
    .flat()
    .join(' and ');
  const reached =
    minSqnr === undefined
      ? `${requiredAgreement(best.answers()).toFixed(1)} %`
      : `${decibels(1, readTally(best).cautiousError).toFixed(1)} dB`;
  return new KenosisError(
    'budget-not-met',
    `${name} cannot reach ${asked} with any speed-up left: the most faithful plan that has one reaches ${reached}. Lower the budget, or keep the FP32 model.`,
  );
}

export interface BudgetSearch<Built> {
  name: string;
  budget: Budget;
  /** The plans to try, from the fastest to the most faithful. */
  plans: readonly PrecisionPlan[];
  build(plan: PrecisionPlan): Promise<Built>;
  /** On each set of samples that the budget must hold on. */
  judge(built: Built): Promise<Tally[]>;
  job: Job;
}

/** Clipping and the like are not predicted, so until some plan meets the budget, each try aims this much further. */
const OVERSHOOT = 1.1;

/** What is known of a list of plans: up to `failed` they fall short, and from `met` on they do not. */
interface Bracket {
  failed: number;
  met?: number;
}

/**
 * The plan to try after one whose error must fall by `factor`, or nothing if the search is over. It is an interpolation
 * search: each try shows how far the predictions are off, and so which plan should just meet the budget.
 */
function nextTry(
  plans: readonly PrecisionPlan[],
  { failed, met }: Bracket,
  last: { at: number; factor: number; tries: number },
): number | undefined {
  const untried = { first: failed + 1, last: (met ?? plans.length) - 1 };
  if (untried.first > untried.last) return undefined;
  // Out of tries, it keeps what it has, or stakes all on the most faithful plan.
  if (last.tries >= MOST_TRIES) return met === undefined ? untried.last : undefined;

  const aim = plans[last.at].error / last.factor / (met === undefined ? OVERSHOOT ** last.tries : 1);
  const likely = plans.findIndex(({ error }) => error <= aim);
  if (likely < 0) return untried.last;
  return likely > untried.last ? undefined : Math.max(untried.first, likely);
}

/** The fastest plan that meets the budget. */
export async function meetBudget<Built>({
  name,
  budget,
  plans,
  build,
  judge,
  job,
}: BudgetSearch<Built>): Promise<Built> {
  const bracket: Bracket = { failed: -1 };
  let best: Built | undefined;
  for (let at = 0, tries = 1; ; tries++) {
    const built = await build(plans[at]);
    const tallies = await judge(built);
    const factor = Math.max(...tallies.map((tally) => shortfall(tally, budget)));
    job.log(
      `Try ${tries} for the budget, predicted at ${decibels(1, plans[at].error).toFixed(1)} dB, has ${factor.toFixed(2)} times the error allowed`,
    );
    if (factor <= 1) {
      bracket.met = at;
      best = built;
    } else bracket.failed = at;

    const next = nextTry(plans, bracket, { at, factor, tries });
    if (next !== undefined) at = next;
    else if (best !== undefined) return best;
    else throw budgetNotMet(name, budget, tallies[0]);
  }
}
