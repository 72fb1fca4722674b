import type { Job } from '../../../common/job.js';
import { decibels, sum } from '../../../common/math.js';
import { WEIGHTED_OPS } from '../../../ir/operators.js';
import { estimateFloatTime, estimateIntegerTime } from '../estimates/node-costs.js';
import type { Variable } from '../min-cut/min-cut.js';
import {
  createUniformPlan,
  isTermActive,
  type PrecisionPlan,
  solveWithFixedPrecisions,
} from '../min-cut/pareto-front.js';
import type { Cost, MinCutProblem } from '../min-cut/problem.js';
import type { MixedPrecisionAnalysis } from '../mixed-precision-analysis.js';
import { computePlanLoss, getAllFloatPlan } from './select-plan.js';

export interface LayerEstimate {
  name: string;
  integer: boolean;
  /** Its predicted part of the outputs' relative error, were it in integers. */
  error: number;
  /** Its own predicted time, as planned. */
  nanoseconds: number;
}

/** For each layer in order. The error of a tensor counts toward the layer before it. */
export function estimateLayers(
  { graph, problem, costModel }: MixedPrecisionAnalysis,
  plan: PrecisionPlan,
): LayerEstimate[] {
  const allInIntegers = createUniformPlan(problem, true).assignment;
  const errors = new Map<string | undefined, number>();
  for (const term of problem.terms) {
    const remedied = term.rescaling && plan.rescaledTensors[term.rescaling.granularity].has(term.rescaling.tensor);
    if (isTermActive(term, allInIntegers) && !remedied)
      errors.set(term.layer, (errors.get(term.layer) ?? 0) + term.error);
  }
  const layers = graph.nodes().filter((node) => WEIGHTED_OPS.has(node.type) && node.inputs[1]?.constant);
  return layers.map((node) => {
    const integer = plan.assignment[problem.variableFor(node)];
    const nanoseconds = integer ? estimateIntegerTime(node, costModel) : estimateFloatTime(node, costModel.costs);
    return { name: node.label, integer, error: errors.get(node.label) ?? 0, nanoseconds };
  });
}

const inDecibels = (error: number): string => (error ? `${decibels(1, error).toFixed(1)} dB` : 'no error');

/** A plan by its place on the frontier and its predictions. */
export function describePlan(plans: readonly PrecisionPlan[], plan: PrecisionPlan): string {
  const name = plans.includes(plan) ? `plan ${plans.indexOf(plan) + 1}` : 'all in integers';
  const speedup = (getAllFloatPlan(plans).time / plan.time).toFixed(2);
  return `${name} (${speedup}× FP32's speed, ${inDecibels(plan.error)}, loss ${(computePlanLoss(plan) - computePlanLoss(getAllFloatPlan(plans))).toFixed(3)} against FP32's)`;
}

export function logParetoFront(
  { graph, problem, plans, sensitivities: surveyed }: MixedPrecisionAnalysis,
  job: Job,
): void {
  if (!surveyed.size) job.log('There was no survey, so the plans are weighed by their time alone');
  const layers = graph.nodes().filter((node) => WEIGHTED_OPS.has(node.type) && problem.nodeVariables.has(node));
  for (const plan of plans) {
    const count = layers.filter((node) => plan.assignment[problem.variableFor(node)]).length;
    job.log(`Weighed ${describePlan(plans, plan)}: ${count} of ${layers.length} layers in integers`);
  }
}

/** What would change, by the name of the cost, if just this variable were true as well. Helper variables follow suit. */
function changesIfInteger(
  problem: MinCutProblem,
  plan: PrecisionPlan,
  variable: Variable,
): Map<Cost['name'], { time: number; error: number }> {
  const [before, after] = [false, true].map((moved) =>
    solveWithFixedPrecisions(problem, (own) => plan.assignment[own] || (moved && own === variable)),
  );
  const changes = new Map<Cost['name'], { time: number; error: number }>();
  for (const term of problem.terms) {
    const sign = Number(isTermActive(term, after.assignment)) - Number(isTermActive(term, before.assignment));
    const { time = 0, error = 0 } = changes.get(term.name) ?? {};
    if (sign) changes.set(term.name, { time: time + sign * term.time, error: error + sign * term.error });
  }
  return changes;
}

/** Each takes two cuts, so a long list is cut short. */
const MOST_EXPLAINED = 100;

/** For each layer that a plan leaves in float, what it would cost to run just that one in integers too. */
export function logFloatLayers({ graph, problem }: MixedPrecisionAnalysis, plan: PrecisionPlan, job: Job): void {
  const floats = graph
    .nodes()
    .filter(
      (node) =>
        WEIGHTED_OPS.has(node.type) && problem.nodeVariables.has(node) && !plan.assignment[problem.variableFor(node)],
    );
  const micros = (time: number): string => `${time > 0 ? '+' : ''}${(time / 1000).toFixed(1)} µs`;
  for (const node of job.isLogging ? floats.slice(0, MOST_EXPLAINED) : []) {
    const changes = [...changesIfInteger(problem, plan, problem.variableFor(node))];
    const times = changes.filter(([, { time }]) => time).map(([name, { time }]) => `${name} ${micros(time)}`);
    const time = micros(sum(changes.map(([, change]) => change.time)));
    const error = Math.max(0, plan.error + sum(changes.map(([, change]) => change.error)));
    job.log(
      `In float: ${node.label}. In integers it would take ${time} (${times.join(', ')}), and the model would have ${inDecibels(error)}`,
    );
  }
}
