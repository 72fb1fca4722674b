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

import type { TradeOff } from '../../../common/api/plan.js';
import type { Job } from '../../../common/job.js';
import type { Node } from '../../../ir/graph/node.js';
import { PARETO_SWEEP } from '../defaults.js';
import { solveMinCut, type Variable } from './min-cut.js';
import type { CostTerm, LayerOption, MinCutProblem } from './problem.js';

/** A choice of int8 or float for every node, with its predicted time and error. */
export interface PrecisionPlan {
  /**
   * The value of each variable of the problem. A node's variable is true if it runs in int8. The other variables are
   * auxiliary: they stand for memory layouts, and for ANDs and ORs of other variables.
   */
  assignment: readonly boolean[];
  /** The names of the tensors that are rescaled at run time before being quantized: per channel, or per row (token). */
  rescaledTensors: Record<'channels' | 'rows', ReadonlySet<string>>;
  /** The option that each node takes, if it has options and does not run with static quantization. */
  options: ReadonlyMap<Node, LayerOption>;
  /** The trade-off that gives this solution again. */
  tradeOff: TradeOff;
  /** The predicted inference time, in nanoseconds. */
  time: number;
  /** The predicted relative error: the outputs' squared error divided by their squared signal. */
  error: number;
}

/** Returns the option with the least cost. */
function findCheapestOption(options: readonly LayerOption[], getCost: (option: LayerOption) => number): LayerOption {
  return options.reduce((best, option) => (getCost(option) < getCost(best) ? option : best));
}

/**
 * Returns the plan with the least time + errorWeight · error.
 *
 * @param errorWeight The nanoseconds that a relative error of 1 is worth.
 */
export function solveForErrorWeight(
  { variableCount, terms }: Pick<MinCutProblem, 'variableCount' | 'terms'>,
  errorWeight: number,
  tradeOff: TradeOff = 'fastest',
): PrecisionPlan {
  const weigh = ({ time, error }: LayerOption): number => time + errorWeight * error;
  const chooseOption = (options: readonly LayerOption[]): LayerOption =>
    findCheapestOption(options, tradeOff === 'most-accurate' ? ({ error }) => error : weigh);
  const isWorthRescaling = ({ error, rescaling }: CostTerm): boolean =>
    rescaling !== undefined && rescaling.time < errorWeight * error;
  const weightedCosts = terms.map((term) => ({
    when: term.when,
    unless: term.unless,
    cost:
      term.rescaling && isWorthRescaling(term)
        ? term.rescaling.time
        : weigh(term.options ? chooseOption(term.options) : term),
  }));
  return {
    ...createPrecisionPlan(terms, solveMinCut(variableCount, weightedCosts), isWorthRescaling, chooseOption),
    tradeOff,
  };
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
  chooseOption = (options: readonly LayerOption[]): LayerOption => options[0],
): Omit<PrecisionPlan, 'tradeOff'> {
  const options = new Map<Node, LayerOption>();
  const rescaledTensors = { channels: new Set<string>(), rows: new Set<string>() };
  let time = 0;
  let error = 0;
  for (const term of terms) {
    if (!isTermActive(term, assignment)) continue;
    if (term.rescaling && shouldRescale(term)) {
      rescaledTensors[term.rescaling.granularity].add(term.rescaling.tensorName);
      time += term.rescaling.time;
    } else {
      const option = term.options && chooseOption(term.options);
      if (option) for (const node of term.nodes ?? []) options.set(node, option);
      time += (option ?? term).time;
      error += (option ?? term).error;
    }
  }
  return { assignment, rescaledTensors, options, time, error };
}

/**
 * Returns the fastest plan in which the nodes' variables have the values that `isInteger` returns, unless they are fixed.
 * Only the auxiliary variables are solved for.
 */
export function solveWithFixedPrecisions(
  problem: MinCutProblem,
  isInteger: (variable: Variable) => boolean,
  tradeOff?: TradeOff,
): PrecisionPlan {
  const fixed = problem.clone();
  for (const variable of problem.nodeVariables.values()) fixed.fix(variable, isInteger(variable));
  return solveForErrorWeight(fixed, 0, tradeOff);
}

/** Returns the plan in which every node that is not fixed runs in int8 if it can, or the plan in which none does. */
export function createUniformPlan(problem: MinCutProblem, isInteger: boolean): PrecisionPlan {
  return solveWithFixedPrecisions(problem, () => isInteger, isInteger ? 'all-int8' : 'most-accurate');
}

/**
 * Returns the plan of a trade-off.
 *
 * @param reference The fastest plan of the graph with no layer pinned. The weight of the error is relative to it, so that
 *   one sweep suits models of any speed and sensitivity, and a trade-off means the same whichever layers are pinned.
 */
export function solveForTradeOff(
  problem: MinCutProblem,
  tradeOff: TradeOff,
  reference: Pick<PrecisionPlan, 'time' | 'error'>,
): PrecisionPlan {
  if (tradeOff === 'most-accurate') return createUniformPlan(problem, false);
  // On an NPU some nodes cannot have 8 bits, so "all" means as many as makes it fastest.
  if (typeof tradeOff !== 'number') return solveForErrorWeight(problem, 0);
  return solveForErrorWeight(problem, (2 ** tradeOff * reference.time) / Math.min(1, reference.error || 1), tradeOff);
}

/** Whether a plan runs some node that is not pinned in fewer bits than the most accurate plan does. */
function differsFromMostAccurate(
  { nodeVariables }: MinCutProblem,
  plan: PrecisionPlan,
  mostAccurate: PrecisionPlan,
): boolean {
  const hasOtherLabel = [...nodeVariables.values()].some(
    (variable) => plan.assignment[variable] !== mostAccurate.assignment[variable],
  );
  return hasOtherLabel || [...plan.options].some(([node, option]) => option !== mostAccurate.options.get(node));
}

/**
 * Returns the Pareto front in order of falling error. In the last plan, every node that is not pinned is in float. The
 * others get slower as their error falls.
 *
 * @param reference See `solveForTradeOff`.
 */
export async function computeParetoFront(
  problem: MinCutProblem,
  job: Job,
  reference: PrecisionPlan = solveForErrorWeight(problem, 0),
): Promise<PrecisionPlan[]> {
  const plans = [solveForErrorWeight(problem, 0)];
  let lowestError = plans[0].error;
  const { firstExponent, lastExponent, exponentStep } = PARETO_SWEEP;
  for (let exponent = firstExponent; exponent <= lastExponent && lowestError; exponent += exponentStep) {
    await job.reportProgress('Choosing precision');
    const plan = solveForTradeOff(problem, exponent, reference);
    if (plan.error < lowestError) {
      plans.push(plan);
      lowestError = plan.error;
    }
  }
  const mostAccurate = createUniformPlan(problem, false);
  return [...plans.filter((plan) => differsFromMostAccurate(problem, plan, mostAccurate)), mostAccurate];
}
