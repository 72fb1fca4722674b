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
 * Selects plans from a front while the caller builds and measures them. While the measured error exceeds the predicted
 * one, the predictions are scaled up by that ratio and the selection is repeated. `Model` is whatever is built.
 */
export class PlanValidation<Model> {
  /** The plan to build next. */
  solution: PrecisionPlan;
  #best?: { plan: PrecisionPlan; model: Model; loss: number };
  #buildCount = 0;

  constructor(
    private readonly front: ParetoFront,
    private readonly job: Job,
  ) {
    const { plan, reason } = selectPlan(front);
    this.solution = plan;
    job.log(`Chose ${describePlan(front.plans, plan)}, because ${reason}`);
  }

  /** Returns the plan to try after one whose error was this many times the predicted one, if any promises a lower loss. */
  #selectAgain(errorCorrection: number, bestLoss: number): PrecisionPlan | undefined {
    this.job.log(`The built model has ${errorCorrection.toFixed(1)} times the predicted error`);
    const { plan } = selectPlan(this.front, errorCorrection);
    const expectedLoss = computePlanLoss({ time: plan.time, error: errorCorrection * plan.error }, this.front);
    const isPromising =
      plan.error < this.solution.error && expectedLoss <= bestLoss - PLAN_VALIDATION_DEFAULTS.minLossImprovement;
    return isPromising ? plan : undefined;
  }

  /**
   * Takes the model of `solution`, and its comparison with FP32 on the validation set if it has any predicted error.
   *
   * @returns The built model with the lowest loss, or undefined if `solution` now holds another plan to try.
   */
  record(model: Model, metrics?: MetricAccumulator): Model | undefined {
    const { front, job, solution: plan } = this;
    const error = Math.max(plan.error, metrics ? computeMeasuredError(metrics) : 0);
    const loss = computePlanLoss({ time: plan.time, error }, front);
    const best = this.#best && this.#best.loss <= loss ? this.#best : { plan, model, loss };
    this.#best = best;
    const mayRetry = ++this.#buildCount < PLAN_VALIDATION_DEFAULTS.maxBuilds && error > plan.error;
    const next = mayRetry ? this.#selectAgain(error / plan.error, best.loss) : undefined;
    if (next) {
      this.solution = next;
      job.log(
        `Chose ${describePlan(front.plans, next)}, because it has the lowest loss after correcting for the measured error`,
      );
      return undefined;
    }
    if (best.plan !== plan) job.log(`Went back to ${describePlan(front.plans, best.plan)}, which measured better`);
    return best.model;
  }
}
