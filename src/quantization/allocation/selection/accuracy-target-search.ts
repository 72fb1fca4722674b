import type { AccuracyTarget } from '../../../backends/targets/settings.js';
import { KenosisError } from '../../../common/errors.js';
import type { Job } from '../../../common/job.js';
import { decibels } from '../../../common/math.js';
import { getAgreementOrThrow } from '../../../evaluation/fidelity/accuracy.js';
import { estimateErrorFromAgreement, summarizeErrors } from '../../../evaluation/fidelity/error-summary.js';
import type { MetricAccumulator } from '../../../evaluation/fidelity/metric-accumulator.js';
import { findBoundViolation } from '../../../evaluation/fidelity/output-bounds.js';
import type { PrecisionPlan } from '../min-cut/pareto-front.js';

/** Each try lowers, calibrates and rounds anew. */
const MOST_TRIES = 6;

/** By what factor the error has to fall. The budget is met at 1 or less. */
function shortfall(tally: MetricAccumulator, { minSqnr, minAgreement }: AccuracyTarget): number {
  const { errorUpperBound: cautiousError } = summarizeErrors(tally);
  const bySqnr = minSqnr === undefined ? 0 : cautiousError * 10 ** (minSqnr / 10);
  if (minAgreement === undefined) return bySqnr;
  const answers = tally.agreementSummary();
  const shown = estimateErrorFromAgreement(getAgreementOrThrow(answers));
  const violation = findBoundViolation(answers, minAgreement);
  const byBound = violation ? 10 ** ((violation.requiredSqnr - violation.sqnr) / 10) : 0;
  return Math.max(bySqnr, byBound, shown && shown / estimateErrorFromAgreement(minAgreement));
}

function budgetNotMet(
  {
    name,
    accuracyTarget: budget,
    limitDescription: limit,
  }: Pick<AccuracyTargetSearch<unknown>, 'name' | 'accuracyTarget' | 'limitDescription'>,
  best: MetricAccumulator,
): KenosisError {
  const { minSqnr, minAgreement } = budget;
  const asked = [
    minSqnr === undefined ? [] : `${minSqnr} dB`,
    minAgreement === undefined ? [] : `${minAgreement} % agreement`,
  ]
    .flat()
    .join(' and ');
  const { errorUpperBound: cautiousError } = summarizeErrors(best);
  const reached =
    minSqnr === undefined
      ? `${getAgreementOrThrow(best.agreementSummary()).toFixed(1)} %`
      : `${decibels(1, cautiousError).toFixed(1)} dB`;
  const violation = minAgreement === undefined ? undefined : findBoundViolation(best.agreementSummary(), minAgreement);
  const lost = violation
    ? `, but output "${violation.field.output}" has ${violation.sqnr.toFixed(1)} dB SQNR and needs ${violation.requiredSqnr.toFixed(1)} dB`
    : '';
  return new KenosisError(
    'budget-not-met',
    `${name} cannot reach ${asked} ${limit ?? 'with any speed-up left'}: the most faithful plan${limit ? '' : ' that has one'} reaches ${reached}${lost}. Lower the budget, or keep the FP32 model.`,
  );
}

type Predicted = Pick<PrecisionPlan, 'error'>;

export interface AccuracyTargetSearch<Built, Plan extends Predicted = PrecisionPlan> {
  name: string;
  accuracyTarget: AccuracyTarget;
  /** The plans to try, from the fastest to the most faithful. */
  plans: readonly Plan[];
  /** What ends that list, in words, unless it is the speed. */
  limitDescription?: string;
  build(plan: Plan): Promise<Built>;
  /** On each set of samples that the budget must hold on. */
  evaluate(built: Built): Promise<MetricAccumulator[]>;
  job: Job;
}

/** Clipping and the like are not predicted, so until some plan meets the budget, each try aims this much further. */
const OVERSHOOT = 1.1;

/** A plan's place in the list, and the factor by which its error had to fall. */
interface Try {
  at: number;
  factor: number;
}

/** The most faithful plan that fell short, and the fastest that did not. The answer lies between them. */
interface Bracket {
  failed?: Try;
  met?: Try;
}

/** The predicted error at which a plan should just meet the budget. Each try shows how far the predictions are off. */
function aimFrom(plans: readonly Predicted[], failed: Try, met: Try | undefined, tries: number): number {
  const from = plans[failed.at].error;
  if (!met) return from / failed.factor / OVERSHOOT ** tries;
  // A straight line through both tries, in decibels. A factor of 0 or infinity gives none, and the middle is taken.
  const share = Math.log(failed.factor) / Math.log(failed.factor / met.factor) || 0.5;
  return from * (plans[met.at].error / from) ** share;
}

/** The plan to try next, or nothing if the search is over. */
function nextTry(plans: readonly Predicted[], { failed, met }: Bracket, tries: number): number | undefined {
  const last = (met?.at ?? plans.length) - 1;
  if (!failed || failed.at >= last) return undefined;
  // Out of tries, it keeps what it has, or stakes all on the most faithful plan.
  if (tries >= MOST_TRIES) return met ? undefined : last;

  const aim = aimFrom(plans, failed, met, tries);
  const likely = plans.findIndex(({ error }) => error <= aim);
  if (likely < 0) return last;
  return likely > last ? undefined : Math.max(failed.at + 1, likely);
}

/** The fastest plan that meets the budget, by an interpolation search. */
export async function searchForAccuracyTarget<Built, Plan extends Predicted>(
  search: AccuracyTargetSearch<Built, Plan>,
): Promise<Built> {
  const { accuracyTarget: budget, plans, build, evaluate: judge, job } = search;
  const bracket: Bracket = {};
  let best: Built | undefined;
  for (let at = 0, tries = 1; ; tries++) {
    const built = await build(plans[at]);
    const tallies = await judge(built);
    const factor = Math.max(...tallies.map((tally) => shortfall(tally, budget)));
    const predicted = decibels(1, plans[at].error).toFixed(1);
    job.log(`The plan predicted at ${predicted} dB has ${factor.toFixed(2)} times the error that the budget allows`);
    bracket[factor <= 1 ? 'met' : 'failed'] = { at, factor };
    if (factor <= 1) best = built;

    const next = nextTry(plans, bracket, tries);
    if (next !== undefined) at = next;
    else if (best !== undefined) return best;
    else throw budgetNotMet(search, tallies[0]);
  }
}

/** The size that it names is rounded up, so that it can be asked for as it stands. */
export function createSizeLimitError(name: string, maxBytes: number, smallest: number): KenosisError {
  const [unit, factor] = smallest < 1e6 ? ['kB', 1e3] : ['MB', 1e6];
  const least = `${Math.ceil((10 * smallest) / factor) / 10}${unit}`;
  const problem = `${name} does not fit in ${maxBytes.toLocaleString('en')} bytes: the smallest result has ${smallest.toLocaleString('en')}`;
  return new KenosisError('budget-not-met', `${problem}. Pass --max-size ${least} or more.`);
}
