import type { Job } from '../../support/job.js';
import { decibels } from '../../support/math.js';
import { WEIGHTED } from '../../targets/operators.js';
import type { PrecisionPlan } from '../cut/frontier.js';
import { applies, uniformPlan } from '../cut/frontier.js';
import { floatCost, integerCost } from '../estimates/node-costs.js';
import type { Outlook } from '../outlook.js';
import { allInFloat, lossOf } from './prefer.js';

export interface LayerShare {
  name: string;
  integer: boolean;
  /** Its predicted part of the outputs' relative error, were it in integers. */
  error: number;
  /** Its own predicted time, as planned. */
  nanoseconds: number;
  /** The same in the other precision. */
  otherwise: number;
}

/** For each layer in order. The error of a tensor counts toward the layer before it. */
export function layerShares({ graph, problem, costing }: Outlook, plan: PrecisionPlan): LayerShare[] {
  const allInIntegers = uniformPlan(problem, true).integer;
  const errors = new Map<string | undefined, number>();
  for (const term of problem.terms) {
    const remedied = term.remedy && plan.scaled[term.remedy.scaling].has(term.remedy.tensor);
    if (applies(term, allInIntegers) && !remedied) errors.set(term.layer, (errors.get(term.layer) ?? 0) + term.error);
  }
  const layers = graph.nodes().filter((node) => WEIGHTED.has(node.type) && node.inputs[1]?.constant);
  return layers.map((node) => {
    const integer = plan.integer[problem.inIntegers(node)];
    const times = [floatCost(node, costing.costs), integerCost(node, costing)];
    const [nanoseconds, otherwise] = integer ? times.toReversed() : times;
    return { name: node.label, integer, error: errors.get(node.label) ?? 0, nanoseconds, otherwise };
  });
}

const inDecibels = (error: number): string => (error ? `${decibels(1, error).toFixed(1)} dB` : 'no error');

/** A plan by its place on the frontier and its predictions. */
export function describePlan(plans: readonly PrecisionPlan[], plan: PrecisionPlan): string {
  const name = plans.includes(plan) ? `plan ${plans.indexOf(plan) + 1}` : 'all in integers';
  const speedup = (allInFloat(plans).time / plan.time).toFixed(2);
  return `${name} (${speedup}× FP32's speed, ${inDecibels(plan.error)}, loss ${(lossOf(plan) - lossOf(allInFloat(plans))).toFixed(3)})`;
}

export function logFrontier({ graph, problem, plans, surveyed }: Outlook, job: Job): void {
  if (!surveyed.size) job.log('There was no survey, so the plans are weighed by their time alone');
  const layers = graph.nodes().filter((node) => WEIGHTED.has(node.type) && problem.variableOf.has(node));
  for (const plan of plans) {
    const count = layers.filter((node) => plan.integer[problem.inIntegers(node)]).length;
    job.log(`Weighed ${describePlan(plans, plan)}: ${count} of ${layers.length} layers in integers`);
  }
}

/** The figures behind each layer that a plan leaves in float. The conversions at its borders come on top of them. */
export function logFloatLayers(outlook: Outlook, plan: PrecisionPlan, job: Job): void {
  if (!job.logs) return;
  const micros = (nanoseconds: number): string => `${(nanoseconds / 1000).toFixed(1)} µs`;
  for (const { name, integer, error, nanoseconds, otherwise } of layerShares(outlook, plan)) {
    if (integer) continue;
    job.log(
      `In float: ${name} takes ${micros(nanoseconds)}. In integers it would take ${micros(otherwise)}, and leave ${inDecibels(error)} by itself`,
    );
  }
}
