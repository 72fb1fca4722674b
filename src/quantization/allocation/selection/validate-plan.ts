import type { Job } from '../../../common/job.js';
import { estimateErrorFromAgreement, summarizeErrors } from '../../../evaluation/fidelity/error-summary.js';
import type { MetricAccumulator } from '../../../evaluation/fidelity/metric-accumulator.js';
import type { PrecisionPlan } from '../min-cut/pareto-front.js';
import { describePlan } from './explain.js';
import { computePlanLoss, type ParetoFront, selectPlan } from './select-plan.js';

/** Each try lowers, calibrates and rounds anew. */
const MOST_TRIES = 3;
/** A try must promise to lower the loss by this much, which is the worth of 2 % of the time. */
const WORTH_A_TRY = 0.02;

/**
 * The error that the outputs and the answers both bear out. Near ties change answers under the least error, and values
 * that no answer rests on can be far off.
 */
function errorShown(tally: MetricAccumulator): number {
  const { meanError, agreement, broken } = summarizeErrors(tally);
  return agreement === undefined || broken ? meanError : Math.min(meanError, estimateErrorFromAgreement(agreement));
}

export interface PlanValidation<Built> extends ParetoFront {
  build(plan: PrecisionPlan): Promise<Built>;
  evaluate(built: Built): Promise<MetricAccumulator>;
  job: Job;
}

/**
 * Builds the preferred plan, and measures it. The survey is linear and blind to clipping, so it can promise too much.
 * Then the choice is made again on the error that was found, and the model that proves best is kept.
 */
export async function buildAndValidatePlan<Built>(candidates: PlanValidation<Built>): Promise<Built> {
  const { plans, build, evaluate: judge, job } = candidates;
  let { plan, reason } = selectPlan(candidates);
  let best: { plan: PrecisionPlan; built: Built; loss: number } | undefined;
  for (let tries = 1; ; tries++) {
    job.log(`Chose ${describePlan(plans, plan)}, because ${reason}`);
    const built = await build(plan);
    const error = plan.error && Math.max(plan.error, errorShown(await judge(built)));
    const loss = computePlanLoss({ time: plan.time, error });
    if (!best || loss < best.loss) best = { plan, built, loss };
    if (!(error > plan.error) || tries === MOST_TRIES) break;

    const understated = error / plan.error;
    job.log(`The built model has ${understated.toFixed(1)} times the predicted error`);
    const next = selectPlan(candidates, understated).plan;
    const promised = computePlanLoss({ time: next.time, error: understated * next.error });
    if (next.error >= plan.error || promised > best.loss - WORTH_A_TRY) break;
    plan = next;
    reason = 'it is the best on the error that was found';
  }
  if (best.plan !== plan) job.log(`Went back to ${describePlan(plans, best.plan)}, which proved better`);
  return best.built;
}
