/**
 * Explains a mixed-precision plan, which says which nodes run in int8, for the `--verbose` log and the HTML report.
 *
 * An *error* here is the outputs' squared error divided by their squared signal. A plan's *loss* is the combination of
 * time and error that `select-plan.ts` minimizes. A plan's `assignment` has a boolean for each node's variable, which
 * is true for int8. A *term* is one cost in time or error, which is *active* under some assignments. A term's
 * `layerLabel` is the display name of the layer that its error is attributed to.
 */

import type { Job } from '../../../common/job.js';
import { decibels, sum } from '../../../common/math.js';
import type { Graph } from '../../../ir/graph/graph.js';
import type { Node } from '../../../ir/graph/node.js';
import { WEIGHTED_OPS } from '../../../ir/operators.js';
import { estimateFloatTime, estimateIntegerTime } from '../estimates/node-costs.js';
import type { Variable } from '../min-cut/min-cut.js';
import {
  createUniformPlan,
  isTermActive,
  type PrecisionPlan,
  rescalesToRemoveError,
  solveWithFixedPrecisions,
} from '../min-cut/pareto-front.js';
import type { Cost, MinCutProblem } from '../min-cut/problem.js';
import type { CutAnalysis, MixedPrecisionAnalysis } from '../mixed-precision-analysis.js';
import { computePlanLoss, getAllFloatPlan } from './select-plan.js';

/** The most float layers that the log explains. Each explanation solves the allocation problem twice, which is slow. */
const MAX_EXPLAINED_LAYERS = 100;

/** The predictions for one weighted layer. */
export interface LayerEstimate {
  name: string;
  /** Whether the plan runs the layer in int8. */
  isInt8: boolean;
  /** The error that the layer would contribute if all layers ran in int8. */
  error: number;
  /** The layer's time in the precision that the plan gives it. */
  nanoseconds: number;
}

/**
 * Returns the predictions for each weighted layer, in graph order. An activation's error is attributed to the layer
 * before it.
 */
export function estimateLayers(
  { graph, problem, costModel }: MixedPrecisionAnalysis,
  isInt8: (node: Node) => boolean,
  plan?: PrecisionPlan,
): LayerEstimate[] {
  const allInt8 = createUniformPlan(problem, true).assignment;
  const errorsByLayerName = new Map<string | undefined, number>();
  for (const term of problem.terms) {
    // A term's error is gone if the plan rescales its tensor, per channel or per token, before quantizing it.
    if (!isTermActive(term, allInt8) || (plan && rescalesToRemoveError(plan, term))) continue;
    errorsByLayerName.set(term.layerLabel, (errorsByLayerName.get(term.layerLabel) ?? 0) + term.error);
  }
  const layers = graph.nodes().filter((node) => WEIGHTED_OPS.has(node.type) && node.inputs[1]?.constant);
  return layers.map((node) => ({
    name: node.displayName,
    isInt8: isInt8(node),
    error: errorsByLayerName.get(node.displayName) ?? 0,
    nanoseconds: isInt8(node) ? estimateIntegerTime(node, costModel) : estimateFloatTime(node, costModel.costs),
  }));
}

function formatSqnr(error: number): string {
  return error ? `${decibels(1, error).toFixed(1)} dB` : 'no error';
}

function formatTimeChange(nanoseconds: number): string {
  return `${nanoseconds > 0 ? '+' : ''}${(nanoseconds / 1000).toFixed(1)} µs`;
}

/** Describes a plan by its position on the Pareto front, and by its predicted speed-up, SQNR and loss. */
export function describePlan(plans: readonly PrecisionPlan[], plan: PrecisionPlan): string {
  const floatPlan = getAllFloatPlan(plans);
  // The only plan that can be missing from the front is the plan with every node in int8.
  const name = plans.includes(plan) ? `plan ${plans.indexOf(plan) + 1}` : 'the all-int8 plan';
  const speedup = (floatPlan.time / plan.time).toFixed(2);
  const relativeLoss = (computePlanLoss(plan, { plans }) - computePlanLoss(floatPlan, { plans })).toFixed(3);
  return `${name} (${speedup}× FP32's speed, ${formatSqnr(plan.error)}, loss ${relativeLoss} against FP32's)`;
}

/** Returns the weighted layers that could run in int8, in graph order. */
function findQuantizableLayers(graph: Graph, problem: MinCutProblem): Node[] {
  return graph.nodes().filter((node) => WEIGHTED_OPS.has(node.type) && problem.nodeVariables.has(node));
}

/** Logs one line for each plan on the Pareto front. */
export function logParetoFront(
  { graph, problem, sensitivities }: CutAnalysis,
  plans: readonly PrecisionPlan[],
  job: Job,
): void {
  if (!sensitivities.size) job.log('No sensitivity analysis ran, so the plans are compared by time alone');
  const layers = findQuantizableLayers(graph, problem);
  for (const plan of plans) {
    const int8Count = layers.filter((node) => plan.assignment[problem.variableFor(node)]).length;
    const otherCount = layers.filter((node) => plan.options.get(node)?.config).length;
    const others = otherCount ? `, and ${otherCount} with other quantization` : '';
    job.log(`Weighed ${describePlan(plans, plan)}: ${int8Count} of ${layers.length} layers in int8${others}`);
  }
}

/** A difference between two plans, in nanoseconds and in error. */
interface CostChange {
  time: number;
  error: number;
}

/** Returns how each kind of cost would change if the float nodes that share `switchedVariable` ran in int8. */
function computeCostChanges(
  problem: MinCutProblem,
  plan: PrecisionPlan,
  switchedVariable: Variable,
): Map<Cost['name'], CostChange> {
  const before = solveWithFixedPrecisions(problem, (variable) => plan.assignment[variable]);
  const after = solveWithFixedPrecisions(
    problem,
    (variable) => plan.assignment[variable] || variable === switchedVariable,
  );
  const changes = new Map<Cost['name'], CostChange>();
  for (const term of problem.terms) {
    // The sign is +1 for a term that becomes active, and -1 for one that stops being active.
    const sign = Number(isTermActive(term, after.assignment)) - Number(isTermActive(term, before.assignment));
    if (!sign) continue;
    const { time, error } = changes.get(term.name) ?? { time: 0, error: 0 };
    changes.set(term.name, { time: time + sign * term.time, error: error + sign * term.error });
  }
  return changes;
}

/**
 * Logs, for up to `MAX_EXPLAINED_LAYERS` layers that could run in int8 but that the plan leaves in float, how the time
 * and the SQNR would change if each layer alone switched to int8.
 */
export function logFloatLayers({ graph, problem }: CutAnalysis, plan: PrecisionPlan, job: Job): void {
  if (!job.isLogging) return;
  // A layer with options is tied to the others that read its input, and a pinned one cannot switch at all.
  const floatLayers = findQuantizableLayers(graph, problem).filter(
    (node) => !plan.assignment[problem.variableFor(node)] && !plan.options.has(node) && !node.layer?.config,
  );
  for (const node of floatLayers.slice(0, MAX_EXPLAINED_LAYERS)) {
    const changes = [...computeCostChanges(problem, plan, problem.variableFor(node))];
    const timeChange = formatTimeChange(sum(changes.map(([, change]) => change.time)));
    const breakdown = changes
      .filter(([, change]) => change.time)
      .map(([name, change]) => `${name} ${formatTimeChange(change.time)}`)
      .join(', ');
    const newError = Math.max(0, plan.error + sum(changes.map(([, change]) => change.error)));
    job.log(
      `In float: ${node.displayName}. In int8 it would take ${timeChange} (${breakdown}), and the model would have ${formatSqnr(newError)}`,
    );
  }
}
