import type { Job } from '../../../common/job.js';
import { ALWAYS, NEVER, solveMinCut, type Variable } from './min-cut.js';
import type { CostTerm, MinCutProblem } from './problem.js';

/** One plan, with its predicted time in nanoseconds and its predicted relative error. */
export interface PrecisionPlan {
  /** The value of each variable. Those of nodes are true for integers, and the others belong to layouts and joins. */
  assignment: readonly boolean[];
  /** The tensors that get a pass to scale their channels, and those whose rows are scaled too. */
  rescaledTensors: Record<'channels' | 'rows', ReadonlySet<string>>;
  time: number;
  error: number;
}

/** The plan with the least of time plus `price` times error. The price is in nanoseconds for a relative error of 1. */
export function solveForErrorWeight(
  { variableCount: variables, terms }: Pick<MinCutProblem, 'variableCount' | 'terms'>,
  price: number,
): PrecisionPlan {
  const remedied = ({ error, rescaling: remedy }: CostTerm): boolean =>
    remedy !== undefined && remedy.time < price * error;
  const costOf = (term: CostTerm): number =>
    remedied(term) ? (term.rescaling?.time ?? 0) : term.time + price * term.error;
  const priced = terms.map((term) => ({ when: term.when, unless: term.unless, cost: costOf(term) }));
  return createPrecisionPlan(terms, solveMinCut(variables, priced), remedied);
}

export function isTermActive({ when, unless }: CostTerm, integer: readonly boolean[]): boolean {
  return integer[when] && !integer[unless];
}

export function createPrecisionPlan(
  terms: CostTerm[],
  integer: readonly boolean[],
  remedied: (term: CostTerm) => boolean,
): PrecisionPlan {
  const scaled = { channels: new Set<string>(), rows: new Set<string>() };
  const plan = { assignment: integer, rescaledTensors: scaled, time: 0, error: 0 };
  for (const term of terms) {
    if (!isTermActive(term, integer)) continue;
    if (term.rescaling && remedied(term)) {
      plan.rescaledTensors[term.rescaling.granularity].add(term.rescaling.tensor);
      plan.time += term.rescaling.time;
    } else {
      plan.time += term.time;
      plan.error += term.error;
    }
  }
  return plan;
}

/** The fastest plan in which each node has the precision that it is given. */
export function solveWithFixedPrecisions(
  problem: MinCutProblem,
  inIntegers: (variable: Variable) => boolean,
): PrecisionPlan {
  const held = [...problem.nodeVariables.values()].map((variable): CostTerm => {
    const [when, unless] = inIntegers(variable) ? [ALWAYS, variable] : [variable, NEVER];
    return { name: 'constraint', when, unless, time: Infinity, error: 0 };
  });
  return solveForErrorWeight({ variableCount: problem.variableCount, terms: [...problem.terms, ...held] }, 0);
}

/** Every node that can run in integers does, or none does. */
export const createUniformPlan = (problem: MinCutProblem, integer: boolean): PrecisionPlan =>
  solveWithFixedPrecisions(problem, () => integer);

/** From where halving the error is worth a thousandth of the time, to where it is worth all of it many times over. */
const PRICE_POWERS = { first: -9, last: 16, step: 0.5 };

/** Plans that no other beats in both time and error, from the fastest to all in float: one cut for each price of error. */
export async function computeParetoFront(problem: MinCutProblem, job: Job): Promise<PrecisionPlan[]> {
  const plans = [solveForErrorWeight(problem, 0)];
  const [fastest] = plans;
  const { first, last, step } = PRICE_POWERS;
  for (let power = first; power <= last && plans[plans.length - 1].error; power += step) {
    await job.reportProgress('Choosing precision');
    const plan = solveForErrorWeight(problem, (2 ** power * fastest.time) / Math.min(1, fastest.error));
    if (plan.error < plans[plans.length - 1].error) plans.push(plan);
  }
  return [...plans.filter(({ assignment }) => hasIntegers(problem, assignment)), createUniformPlan(problem, false)];
}

function hasIntegers({ nodeVariables: variableOf }: MinCutProblem, integer: readonly boolean[]): boolean {
  return [...variableOf.values()].some((variable) => integer[variable]);
}
