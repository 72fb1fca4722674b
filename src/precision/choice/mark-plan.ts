import type { Graph } from '../../graph/graph.js';
import type { Node } from '../../graph/node.js';
import type { FloatReason } from '../../graph/precision.js';
import { setPrecision, setScaling } from '../../graph/precision.js';
import { sharedWeights } from '../../graph/shared-weights.js';
import { ancestorsOf, durationsIn } from '../../shapes/durations.js';
import type { PrecisionPlan } from '../cut/frontier.js';
import type { Variable } from '../cut/min-cut.js';
import type { Problem } from '../cut/problem.js';
import type { Outlook } from '../outlook.js';
import { exactLayers } from './exact-layers.js';
import { gainsFromIntegers } from './prefer.js';

/** The int8 weights of float layers may add this share to a plan's error, or this much where it has next to none. */
const STORAGE_ERROR = { share: 0.028, least: 5.7e-5 };

/** What a budget adds to a plan. */
export interface Budgeted {
  /** The plan that the search started from. */
  usual: PrecisionPlan;
  /** The relative error that it allows. */
  error: number;
}

/** The float layers whose weights go to int8, taken by the bytes that they save for their error. */
function storedAsInt8(
  { storageErrors }: Problem,
  floats: readonly Node[],
  plan: PrecisionPlan,
  budgeted?: Budgeted,
): Set<Node> {
  const errorOf = (node: Node): number => storageErrors.get(node) ?? 0;
  const perWeight = (node: Node): number => errorOf(node) / (node.inputs[1]?.constant?.size || 1);
  const floor = Math.min(STORAGE_ERROR.least, STORAGE_ERROR.share * (budgeted?.error ?? Infinity));
  const allowed = Math.max(STORAGE_ERROR.share * plan.error, floor);
  const stored = new Set<Node>();
  let spent = 0;
  for (const node of floats.toSorted((a, b) => perWeight(a) - perWeight(b))) {
    spent += errorOf(node);
    if (spent <= allowed) stored.add(node);
  }
  return stored;
}

/**
 * Why a plan leaves a node in float:
 * 1. For the budget, if the usual plan had it in integers.
 * 2. For the answers, if the fastest plan, which ignores error, has it in integers.
 * 3. Otherwise for speed: its kernel and the conversions around it would take no less time.
 */
function reasonFor(variable: Variable, plans: readonly PrecisionPlan[], budgeted?: Budgeted): FloatReason {
  if (budgeted?.usual.assignment[variable]) return 'budget';
  return gainsFromIntegers(plans) && plans[0].assignment[variable] ? 'answers' : 'speed';
}

function markScalings(graph: Graph, { scaled }: PrecisionPlan): void {
  for (const value of graph.values()) {
    setScaling(value, scaled.channels.has(value.name) ? 'channels' : 'none');
    if (scaled.rows.has(value.name)) setScaling(value, 'rows');
  }
}

/** A copy of the graph in which each node has the precision that the plan gives it. */
export function withPlan(outlook: Outlook, plan: PrecisionPlan, budgeted?: Budgeted): Graph {
  const { problem, plans, surveyed } = outlook;
  const graph = outlook.graph.clone();
  const floats = [...problem.variableOf.keys()].filter((node) => !plan.assignment[problem.inIntegers(node)]);
  const stored = storedAsInt8(problem, floats, plan, budgeted);
  // A second copy in more bits would undo the sharing.
  const shared = new Set(sharedWeights(graph).flatMap(({ layers }) => layers));
  for (const node of floats) {
    const reason = reasonFor(problem.inIntegers(node), plans, budgeted);
    const int8Weights = stored.has(node) || (shared.has(node.id) && reason !== 'budget');
    setPrecision(graph.node(node.id), { form: 'float', reason, int8Weights });
  }
  for (const node of exactLayers(graph)) setPrecision(node, { form: 'float', reason: 'exact', int8Weights: false });
  if (surveyed.size) markScalings(graph, plan);
  return graph;
}

/** A copy in which nothing runs in integers, and every weight that can bear it is stored in them. */
export function withInt8WeightsOnly(source: Graph): Graph {
  const graph = source.clone();
  const exact = exactLayers(graph);
  for (const node of graph.nodes())
    setPrecision(node, { form: 'float', reason: exact.has(node) ? 'exact' : 'asked', int8Weights: !exact.has(node) });
  return graph;
}

/**
 * A duration is a whole number of frames, so no survey can weigh an error in it. All that leads to one stays in float.
 * What also leads elsewhere is the text's encoder, whose weights are too many to keep.
 */
export function keepDurationsInFloat(graph: Graph): void {
  const durations = durationsIn(graph);
  const feedsSound = new Set(graph.outputs.flatMap(({ producer }) => producer ?? []));
  for (const node of feedsSound) {
    if (!durations.includes(node)) for (const { producer } of node.operands) if (producer) feedsSound.add(producer);
  }
  for (const node of ancestorsOf(durations.map(({ input }) => input)))
    setPrecision(node, { form: 'float', reason: 'durations', int8Weights: feedsSound.has(node) });
}
