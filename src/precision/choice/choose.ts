import type { Dataset } from '../../data/dataset.js';
import type { Graph } from '../../graph/graph.js';
import { asConv } from '../../graph/layer.js';
import type { Node } from '../../graph/node.js';
import type { FloatReason } from '../../graph/precision.js';
import { setPrecision, setScaling } from '../../graph/precision.js';
import { sharedWeights } from '../../graph/shared-weights.js';
import { phaseConvSizes } from '../../lower/resampling/lower-conv-transposes.js';
import { place } from '../../plan/place.js';
import { amidConvs } from '../../rewrite/amid-convs.js';
import type { Job } from '../../support/job.js';
import { decibels, sum } from '../../support/math.js';
import type { CostTable } from '../../targets/costs.js';
import { dataInputs, isRectifier, REARRANGERS, WEIGHTED } from '../../targets/operators.js';
import { lowers, type Settings } from '../../targets/settings.js';
import { applies, frontierOf, type PrecisionPlan, uniformPlan } from '../cut/frontier.js';
import { NEVER } from '../cut/min-cut.js';
import { poseProblem } from '../cut/pose-problem.js';
import type { Problem } from '../cut/problem.js';
import { floatCost, integerCost } from '../estimates/node-costs.js';
import { type Survey, survey } from '../survey/survey.js';
import { exactLayers } from './exact-layers.js';

/** The plans to choose among for one simplified graph. */
export interface Outlook {
  graph: Graph;
  problem: Problem;
  surveyed: Survey;
  /** From the fastest to all in float. */
  plans: PrecisionPlan[];
}

/** The table has promised this much more than a model gave. One whose fastest plan promises less may well be slower. */
const LEAST_PROMISE = 1.15;
/** Where integers do gain, a more faithful plan must keep at least this much of it. */
const LEAST_SPEEDUP = 1.04;
/**
 * What a relative error is worth, as the logarithm of a factor in time. The share of the answers that change grows about
 * as its square root, so the first term prices each of them alike. The second makes a broken model worth no speed at all.
 */
const worthInAnswers = (error: number): number => 1.5 * Math.sqrt(error) + 2 * error;
/** Where few answers are left to change, a decibel is still worth 1 % of the time, up to 45 dB. */
const worthInDecibels = (error: number): number => -0.01 * Math.min(45, decibels(1, error));

/** Predictions of very small errors are the least sure, so they may cost no more time than this. */
const MOST_FOR_DECIBELS = 1.05;

/** What the choice makes least. */
export function lossOf({ time, error }: Pick<PrecisionPlan, 'time' | 'error'>, worthOf = worthInAnswers): number {
  return Math.log(time) + worthOf(error);
}

function bestOf(plans: readonly PrecisionPlan[], worthOf: (error: number) => number): PrecisionPlan {
  return plans.reduce((best, plan) => (lossOf(plan, worthOf) < lossOf(best, worthOf) ? plan : best));
}

function gainsFromIntegers(plans: readonly PrecisionPlan[]): boolean {
  return plans[0].time * LEAST_PROMISE <= plans[plans.length - 1].time;
}

/** The nodes that can run in integers, once they are lowered. */
function candidatesIn(graph: Graph, settings: Settings): Set<Node> {
  const { integer, layers } = place(graph, settings);
  const lowerable = lowers(settings) ? amidConvs(graph, settings.target) : new Set();
  const exact = exactLayers(graph);
  const isCandidate = (node: Node): boolean => {
    if (exact.has(node)) return false;
    if (layers.has(node.id) || lowerable.has(node) || (lowers(settings) && phaseConvSizes(node))) return true;
    if (isRectifier(node) && node.input.soleConsumer && asConv(node.input.producer)) return true;
    // A Q may go before these or after them. It is costed at the layer.
    return integer.has(node.id) && !REARRANGERS.has(node.type);
  };
  return new Set(graph.nodes().filter((node) => node.results.length && isCandidate(node)));
}

export async function surveyPlans(graph: Graph, data: Dataset, settings: Settings, job: Job): Promise<Outlook> {
  await job.step('Choosing precision');
  const { costs } = settings.target;
  const candidates = candidatesIn(graph, settings);
  const tensors = new Set(
    [...candidates].flatMap((node) => [...dataInputs(node), ...node.results].map(({ name }) => name)),
  );
  const nanoseconds = sum(
    graph
      .nodes()
      .filter(({ results }) => results.length)
      .map((node) => floatCost(node, costs)),
  );
  const measures = settings.effort === 'default' || settings.budget;
  const surveyed = measures ? await survey(graph, tensors, { data, nanoseconds, task: settings.task, job }) : new Map();
  const problem = poseProblem(graph, candidates, surveyed, costs);
  return { graph, problem, surveyed, plans: await frontierOf(problem, job) };
}

/**
 * The best trade of speed against answers, where errors are `understated` times what was predicted. It depends on the
 * table and the samples, and never on a timing.
 */
export function preferredPlan({ plans }: Pick<Outlook, 'plans'>, understated = 1): PrecisionPlan {
  const inFloat = plans[plans.length - 1];
  if (!gainsFromIntegers(plans)) return inFloat;
  const worthwhile = [inFloat, ...plans.filter(({ time }) => time * LEAST_SPEEDUP <= inFloat.time)];
  const first = bestOf(worthwhile, (error) => worthInAnswers(understated * error));
  const finer = worthwhile.filter(({ time, error }) => error <= first.error && time <= MOST_FOR_DECIBELS * first.time);
  return bestOf(finer, worthInDecibels);
}

/** A plan, and then the more faithful ones that still gain speed. */
export function plansFrom({ plans }: Outlook, first: PrecisionPlan): PrecisionPlan[] {
  const inFloat = plans[plans.length - 1];
  return [first, ...plans.filter(({ time, error }) => error < first.error && time * LEAST_SPEEDUP <= inFloat.time)];
}

/** The int8 weights of float layers may add this share to a plan's error, or this much where it has next to none. */
const STORAGE_ERROR = { share: 0.05, least: 1e-4 };

/** The float layers whose weights go to int8, taken by the bytes that they save for their error. */
function storedAsInt8({ problem }: Outlook, floats: readonly Node[], allowed: number): Set<Node> {
  const errorOf = (node: Node): number => problem.storageErrors.get(node) ?? 0;
  const perWeight = (node: Node): number => errorOf(node) / (node.inputs[1]?.constant?.size || 1);
  let spent = 0;
  const stored = floats
    .toSorted((a, b) => perWeight(a) - perWeight(b))
    .filter((node) => {
      spent += errorOf(node);
      return spent <= allowed;
    });
  return new Set(stored);
}

/** A copy of the graph with the plan marked on it. `usual` is the plan that a budget started from. */
export function withPlan(
  outlook: Outlook,
  plan: PrecisionPlan,
  budgeted?: { usual: PrecisionPlan; error: number },
): Graph {
  const { problem, plans, surveyed } = outlook;
  const graph = outlook.graph.clone();
  const floats = [...problem.variableOf].filter(([, variable]) => !plan.integer[variable]);
  const allowed = Math.max(
    STORAGE_ERROR.share * plan.error,
    Math.min(STORAGE_ERROR.least, STORAGE_ERROR.share * (budgeted?.error ?? Infinity)),
  );
  const stored = storedAsInt8(
    outlook,
    floats.map(([node]) => node),
    allowed,
  );
  // A second copy in more bits would undo the sharing.
  const shared = new Set(sharedWeights(graph).flatMap(({ layers }) => layers));
  const [fastest] = plans;
  const gainsSpeed = gainsFromIntegers(plans);
  for (const [node, variable] of floats) {
    let reason: FloatReason = gainsSpeed && fastest.integer[variable] ? 'answers' : 'speed';
    if (budgeted?.usual.integer[variable]) reason = 'budget';
    setPrecision(graph.node(node.id), {
      form: 'float',
      reason,
      int8Weights: stored.has(node) || (shared.has(node.id) && reason !== 'budget'),
    });
  }
  for (const node of exactLayers(graph)) setPrecision(node, { form: 'float', reason: 'answers', int8Weights: false });
  for (const value of surveyed.size ? graph.values() : []) {
    setScaling(value, plan.scaled.channels.has(value.name) ? 'channels' : 'none');
    if (plan.scaled.rows.has(value.name)) setScaling(value, 'rows');
  }
  return graph;
}

/** A copy in which nothing runs in integers, and every weight is stored in them. */
export function withInt8WeightsOnly(source: Graph): Graph {
  const graph = source.clone();
  const exact = exactLayers(graph);
  for (const node of graph.nodes())
    setPrecision(node, { form: 'float', reason: 'asked', int8Weights: !exact.has(node) });
  return graph;
}

export interface LayerShare {
  name: string;
  integer: boolean;
  /** Its predicted part of the outputs' relative error, were it in integers. */
  error: number;
  /** Its own predicted time, as planned. */
  nanoseconds: number;
}

/** For each layer in order. The error of a tensor counts toward the layer before it. */
export function layerShares(outlook: Outlook, plan: PrecisionPlan, costs: CostTable): LayerShare[] {
  const { graph, problem } = outlook;
  const { integer } = uniformPlan(problem, true);
  const errors = new Map<string | undefined, number>();
  for (const term of problem.terms) {
    const remedied = term.remedy && plan.scaled[term.remedy.scaling].has(term.remedy.tensor);
    if (applies(term, integer) && !remedied) errors.set(term.layer, (errors.get(term.layer) ?? 0) + term.error);
  }
  return graph
    .nodes()
    .filter((node) => WEIGHTED.has(node.type) && node.inputs[1]?.constant)
    .map((node) => {
      const inIntegers = plan.integer[problem.variableOf.get(node) ?? NEVER];
      const nanoseconds = inIntegers ? integerCost(node, costs, false) : floatCost(node, costs);
      return { name: node.label, integer: inIntegers, error: errors.get(node.label) ?? 0, nanoseconds };
    });
}
