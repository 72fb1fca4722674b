import { requiredAgreement } from '../../measure/fidelity/accuracy.js';
import type { Tally } from '../../measure/fidelity/tally.js';
import { KenosisError } from '../../support/errors.js';
import { decibels, sum } from '../../support/math.js';
import type { Budget } from '../../targets/settings.js';
import type { PrecisionPlan } from '../cut/frontier.js';

/** Errors have heavy tails, and a search ends where the samples happen to flatter it. */
const STANDARD_ERRORS = 2.5;
/** Each try lowers, calibrates and rounds anew. */
const MOST_TRIES = 6;

/** Somewhat above the worst part's measured error, so that the budget is likely to hold on other samples too. */
function cautiousError(tally: Tally): number {
  const each = tally.parts().map(({ signal, noise }) => {
    const share = sum(noise) / (sum(signal) || 1);
    const standardError = Math.hypot(...noise.map((energy, i) => energy - share * signal[i]));
    return 10 ** (-decibels(sum(signal), sum(noise) + STANDARD_ERRORS * standardError) / 10);
  });
  return Math.max(...each);
}

/** By what factor the error has to fall. The budget is met at 1 or less. */
function shortfall(tally: Tally, { minSqnr, minAgreement }: Budget): number {
  const bySqnr = minSqnr === undefined ? 0 : cautiousError(tally) * 10 ** (minSqnr / 10);
  if (minAgreement === undefined) return bySqnr;
  const changed = 100 - requiredAgreement(tally.answers());
  // The answers that change grow about as the square root of the error.
  return Math.max(bySqnr, changed ? (changed / (100 - minAgreement)) ** 2 : 0);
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
      : `${decibels(1, cautiousError(best)).toFixed(1)} dB`;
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
}

/** The fastest plan that meets the budget. Each try shows how far the predictions are off, and so where to try next. */
export async function meetBudget<Built>({ name, budget, plans, build, judge }: BudgetSearch<Built>): Promise<Built> {
  let failed = -1;
  let met: { at: number; built: Built } | undefined;
  let at = 0;
  for (let tries = 1; ; tries++) {
    const built = await build(plans[at]);
    const tallies = await judge(built);
    const factor = Math.max(...tallies.map((tally) => shortfall(tally, budget)));
    if (factor <= 1) met = { at, built };
    else failed = at;
    if (failed === plans.length - 1) throw budgetNotMet(name, budget, tallies[0]);
    if (met && (met.at === failed + 1 || tries >= MOST_TRIES)) return met.built;

    // Clipping and the like are not predicted, so each failure aims further.
    const aim = plans[at].error / factor / (met ? 1 : 1.1 ** tries);
    const likely = plans.findIndex(({ error }) => error <= aim);
    if (met && likely >= met.at) return met.built;
    const last = (met?.at ?? plans.length) - 1;
    at = likely < 0 || (!met && tries >= MOST_TRIES) ? last : Math.max(failed + 1, Math.min(last, likely));
  }
}
