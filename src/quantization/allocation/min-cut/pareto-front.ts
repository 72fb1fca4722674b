/**
 * Traces the Pareto front of time against error for mixed-precision plans, by the weighted-sum method.
 *
 * A *problem* has boolean variables, and cost *terms* that each add time or error if one variable (`when`) is true and
 * another (`unless`) is false. Some terms offer a *rescaling*: scaling a tensor at run time, which removes the term's
 * error but takes time.
 *
 * For a fixed `errorWeight`, the plan with the least time + errorWeight · error is a minimum cut. Sweeping
 * `errorWeight` upward yields plans from the fastest to the most accurate, none of which is beaten by another in both
 * time and error.
 */
import type { Job } from '../../../common/job.js';
import { PARETO_SWEEP } from '../defaults.js';
import { ALWAYS, NEVER, solveMinCut, type Variable } from './min-cut.js';
import type { CostTerm, MinCutProblem } from './problem.js';

/** A choice of int8 or float for every node, with its predicted time and error. */
export interface PrecisionPlan {
  /**
   * The value of each variable of the problem. A node's variable is true if it runs in int8. The other variables are
   * auxiliary: they stand for memory layouts, and for ANDs and ORs of other variables.
   */
  assignment: readonly boolean[];
  /** The names of the tensors that are rescaled at run time before being quantized: per channel, or per row (token). */
  rescaledTensors: Record<'channels' | 'rows', ReadonlySet<string>>;
  /** The predicted inference time, in nanoseconds. */
  time: number;
  /** The predicted relative error: the outputs' squared error divided by their squared signal. */
  error: number;
}

/**
 * Returns the plan with the least time + errorWeight · error.
 *
 * @param errorWeight The nanoseconds that a relative error of 1 is worth.
 */
export function solveForErrorWeight(
  { variableCount, terms }: Pick<MinCutProblem, 'variableCount' | 'terms'>,
  errorWeight: number,
): PrecisionPlan {
  const isWorthRescaling = ({ error, rescaling }: CostTerm): boolean =>
    rescaling !== undefined && rescaling.time < errorWeight * error;
  const weightedCosts = terms.map((term) => ({
    when: term.when,
    unless: term.unless,
    cost: term.rescaling && isWorthRescaling(term) ? term.rescaling.time : term.time + errorWeight * term.error,
  }));
  return createPrecisionPlan(terms, solveMinCut(variableCount, weightedCosts), isWorthRescaling);
}

/** Returns whether a term's cost applies under an assignment. */
export function isTermActive({ when, unless }: CostTerm, assignment: readonly boolean[]): boolean {
  return assignment[when] && !assignment[unless];
}

/** Returns whether a plan includes the rescaling that removes a term's error. */
export function rescalesToRemoveError(plan: PrecisionPlan, { rescaling }: CostTerm): boolean {
  return rescaling !== undefined && plan.rescaledTensors[rescaling.granularity].has(rescaling.tensorName);
}

/**
 * Returns the plan of an assignment, by adding up the time and the error of its active terms.
 *
 * @param shouldRescale Says whether a term's rescaling is used. Its time then counts in place of the term's error.
 */
export function createPrecisionPlan(
  terms: CostTerm[],
  assignment: readonly boolean[],
  shouldRescale: (term: CostTerm) => boolean,
): PrecisionPlan {
  const rescaledTensors = { channels: new Set<string>(), rows: new Set<string>() };
  let time = 0;
  let error = 0;
  for (const term of terms) {
    if (!isTermActive(term, assignment)) continue;
    if (term.rescaling && shouldRescale(term)) {
      rescaledTensors[term.rescaling.granularity].add(term.rescaling.tensorName);
      time += term.rescaling.time;
    } else {
      time += term.time;
      error += term.error;
    }
  }
  return { assignment, rescaledTensors, time, error };
}

/**
 * Returns the fastest plan in which the nodes' variables have the values that `isInteger` returns. Only the auxiliary
 * variables are solved for.
 */
export function solveWithFixedPrecisions(
  problem: MinCutProblem,
  isInteger: (variable: Variable) => boolean,
): PrecisionPlan {
  // The opposite value of each variable gets an infinite cost. `ALWAYS` and `NEVER` are variables fixed at true and
  // false.
  const constraints = [...problem.nodeVariables.values()].map((variable): CostTerm => {
    const violation = isInteger(variable) ? { when: ALWAYS, unless: variable } : { when: variable, unless: NEVER };
    return { name: 'constraint', ...violation, time: Infinity, error: 0 };
  });
  return solveForErrorWeight({ variableCount: problem.variableCount, terms: [...problem.terms, ...constraints] }, 0);
}

/** Returns the plan in which every node that can run in int8 does so, or the plan in which none does. */
export function createUniformPlan(problem: MinCutProblem, isInteger: boolean): PrecisionPlan {
  return solveWithFixedPrecisions(problem, () => isInteger);
}

function hasIntegerNodes({ nodeVariables }: MinCutProblem, { assignment }: PrecisionPlan): boolean {
  return [...nodeVariables.values()].some((variable) => assignment[variable]);
}

/**
 * Returns the Pareto front in order of falling error. The last plan is all in float. The others have int8 nodes, and
 * get slower as their error falls.
 */
export async function computeParetoFront(problem: MinCutProblem, job: Job): Promise<PrecisionPlan[]> {
  const fastest = solveForErrorWeight(problem, 0);
  const plans = [fastest];
  let lowestError = fastest.error;
  const { firstExponent, lastExponent, exponentStep } = PARETO_SWEEP;
  for (let exponent = firstExponent; exponent <= lastExponent && lowestError; exponent += exponentStep) {
    await job.reportProgress('Choosing precision');
    // `errorWeight` is relative to the fastest plan, so that one sweep suits models of any speed and sensitivity.
    const errorWeight = (2 ** exponent * fastest.time) / Math.min(1, fastest.error);
    const plan = solveForErrorWeight(problem, errorWeight);
    if (plan.error < lowestError) {
      plans.push(plan);
      lowestError = plan.error;
    }
  }
  return [...plans.filter((plan) => hasIntegerNodes(problem, plan)), createUniformPlan(problem, false)];
}
