/**
 * Checks a selected mixed-precision plan against measurements, and selects again if its error was underestimated.
 *
 * A *plan* says which nodes run in int8. Predicted errors come from a linear model that ignores clipping, so the built
 * model can be much worse. An *error* here is the outputs' squared error divided by their squared signal. A plan's
 * *loss* is a score that grows with both its time and its error, and the selection minimizes it.
 */
import type { Job } from '../../../common/job.js';
import { estimateErrorFromAgreement, summarizeErrors } from '../../../evaluation/fidelity/error-summary.js';
import type { MetricAccumulator } from '../../../evaluation/fidelity/metric-accumulator.js';
import { PLAN_VALIDATION_DEFAULTS } from '../defaults.js';
import type { PrecisionPlan } from '../min-cut/pareto-front.js';
import { describePlan } from './explain.js';
import { computePlanLoss, type ParetoFront, selectPlan } from './select-plan.js';

/** A Pareto front of plans, and the means to try one. `Model` is whatever `build` makes of a plan. */
export interface PlanValidation<Model> extends ParetoFront {
  build(plan: PrecisionPlan): Promise<Model>;
  /** Compares the model with FP32 on the validation set. */
  evaluate(model: Model): Promise<MetricAccumulator>;
  job: Job;
}

/**
 * Returns the lower of the outputs' numerical error (`meanError`, averaged over the outputs or their groups of columns)
 * and the error that their agreement with FP32 implies. Either can overstate the harm: near ties flip under a tiny
 * error, and values that no prediction depends on can be far off.
 */
function computeMeasuredError(metrics: MetricAccumulator): number {
  const { meanError, agreement, broken: brokenOutput } = summarizeErrors(metrics);
  // `agreement` is the percentage of predictions that match FP32's. It is ignored if there is a `brokenOutput`: an
  // output that the agreement metric does not cover, and whose values are far off.
  if (agreement === undefined || brokenOutput) return meanError;
  return Math.min(meanError, estimateErrorFromAgreement(agreement));
}

/**
 * Selects a plan, builds it and measures it. While the measured error exceeds the predicted one, the predictions are
 * scaled up by that ratio and the selection is repeated. Returns the built model with the lowest loss.
 */
export async function buildAndValidatePlan<Model>(validation: PlanValidation<Model>): Promise<Model> {
  const { plans, build, evaluate, job } = validation;
  let { plan, reason } = selectPlan(validation);
  let best: { plan: PrecisionPlan; model: Model; loss: number } | undefined;
  for (let buildCount = 1; ; buildCount++) {
    job.log(`Chose ${describePlan(plans, plan)}, because ${reason}`);
    const model = await build(plan);
    // A plan with no predicted error is not evaluated: it is all in float, or no sensitivity analysis ran.
    const error = plan.error && Math.max(plan.error, computeMeasuredError(await evaluate(model)));
    const loss = computePlanLoss({ time: plan.time, error });
    if (!best || loss < best.loss) best = { plan, model, loss };
    const wasUnderestimated = error > plan.error;
    if (!wasUnderestimated || buildCount === PLAN_VALIDATION_DEFAULTS.maxBuilds) break;

    const errorCorrection = error / plan.error;
    job.log(`The built model has ${errorCorrection.toFixed(1)} times the predicted error`);
    const nextPlan = selectPlan(validation, errorCorrection).plan;
    const expectedLoss = computePlanLoss({ time: nextPlan.time, error: errorCorrection * nextPlan.error });
    if (nextPlan.error >= plan.error || expectedLoss > best.loss - PLAN_VALIDATION_DEFAULTS.minLossImprovement) break;
    plan = nextPlan;
    reason = 'it has the lowest loss after correcting for the measured error';
  }
  if (best.plan !== plan) job.log(`Went back to ${describePlan(plans, best.plan)}, which measured better`);
  return best.model;
}
