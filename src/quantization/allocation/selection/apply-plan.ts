import { sum } from '../../../common/math.js';
import type { Graph } from '../../../ir/graph/graph.js';
import type { Node } from '../../../ir/graph/node.js';
import {
  type FloatReason,
  getFloatReason,
  needsFloatWeights,
  setPrecision,
  setScaling,
} from '../../../ir/graph/precision.js';
import { findSharedWeights } from '../../../ir/graph/shared-weights.js';
import { findAncestors, findDurationRoundings } from '../../../ir/shapes/durations.js';
import { findPrecisionCriticalLayers } from '../../qdq/precision-critical-layers.js';
import type { Variable } from '../min-cut/min-cut.js';
import type { PrecisionPlan } from '../min-cut/pareto-front.js';
import type { MinCutProblem } from '../min-cut/problem.js';
import type { MixedPrecisionAnalysis } from '../mixed-precision-analysis.js';
import { type Promotion, selectPromotions } from './promotions.js';
import { type ParetoFront, predictsReliableSpeedup } from './select-plan.js';

/** The int8 weights of float layers may add this share to a plan's error, or this much where it has next to none. */
const STORAGE_ERROR = { share: 0.028, least: 5.7e-5 };

/** What a budget adds to a plan. */
export interface AccuracyTargetContext {
  /** The plan that the search started from. */
  defaultPlan: PrecisionPlan;
  /** The relative error that it allows. */
  allowedError: number;
  /** The accuracy target is Kenosis's own, not the user's. */
  isFallback?: boolean;
}

/** The float layers whose weights go to int8, taken by the bytes that they save for their error. */
function storedAsInt8(
  { weightOnlyErrors: storageErrors }: MinCutProblem,
  floats: readonly Node[],
  plan: PrecisionPlan,
  budgeted?: AccuracyTargetContext,
): Set<Node> {
  const errorOf = (node: Node): number => storageErrors.get(node) ?? 0;
  const perWeight = (node: Node): number => errorOf(node) / (node.inputs[1]?.constant?.size || 1);
  const floor = Math.min(STORAGE_ERROR.least, STORAGE_ERROR.share * (budgeted?.allowedError ?? Infinity));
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
function reasonFor(variable: Variable, frontier: ParetoFront, budgeted?: AccuracyTargetContext): FloatReason {
  if (budgeted?.defaultPlan.assignment[variable]) return budgeted.isFallback ? 'accuracy' : 'accuracyTarget';
  return predictsReliableSpeedup(frontier) && frontier.plans[0].assignment[variable] ? 'accuracy' : 'speed';
}

function markScalings(graph: Graph, { rescaledTensors: scaled }: PrecisionPlan): void {
  for (const value of graph.values()) {
    setScaling(value, scaled.channels.has(value.name) ? 'channels' : 'none');
    if (scaled.rows.has(value.name)) setScaling(value, 'rows');
  }
}

/** A copy of the graph in which each node has the precision that the plan gives it. */
export function applyPrecisionPlan(
  tradeOffs: MixedPrecisionAnalysis,
  plan: PrecisionPlan,
  budgeted?: AccuracyTargetContext,
): Graph {
  const { problem, sensitivities: surveyed } = tradeOffs;
  const graph = tradeOffs.graph.clone();
  const floats = [...problem.nodeVariables.keys()].filter((node) => !plan.assignment[problem.variableFor(node)]);
  const stored = storedAsInt8(problem, floats, plan, budgeted);
  // A second copy in more bits would undo the sharing.
  const shared = new Set(findSharedWeights(graph).flatMap(({ layers }) => layers));
  for (const node of floats) {
    const reason = reasonFor(problem.variableFor(node), tradeOffs, budgeted);
    const int8Weights = stored.has(node) || (shared.has(node.id) && reason !== 'accuracyTarget');
    setPrecision(graph.node(node.id), { kind: 'float', reason, int8Weights });
  }
  for (const node of findPrecisionCriticalLayers(graph))
    setPrecision(node, { kind: 'float', reason: 'exact', int8Weights: false });
  if (surveyed.size) markScalings(graph, plan);
  return graph;
}

/** The float layers whose weights could go to int8. Each weight would then take one byte, and not two in float16. */
export function findOptionalFloatWeights(
  marked: Graph,
  { weightOnlyErrors: storageErrors }: MinCutProblem,
): (Promotion & { node: Node })[] {
  return [...storageErrors].flatMap(([{ id }, error]) => {
    const node = marked.node(id);
    const isFree = needsFloatWeights(node) && getFloatReason(node) !== 'exact';
    return isFree ? [{ node, error, bytes: node.inputs[1]?.constant?.size ?? 1 }] : [];
  });
}

/** A copy in which only the most useful of those keep their float weights, within this many bytes. */
export function limitFloatWeights(marked: Graph, problem: MinCutProblem, bytes: number): Graph {
  const graph = marked.clone();
  const all = findOptionalFloatWeights(graph, problem);
  const staying = selectPromotions(all, bytes);
  for (const { node } of all.filter((own) => !staying.includes(own)))
    setPrecision(node, { kind: 'float', reason: getFloatReason(node) ?? 'size', int8Weights: true });
  return graph;
}

/** A copy in which nothing runs in integers, and every weight that can bear it is stored in them. */
export function markWeightOnly(source: Graph, reason: FloatReason = 'requested'): Graph {
  const graph = source.clone();
  const exact = findPrecisionCriticalLayers(graph);
  for (const node of graph.nodes())
    setPrecision(node, { kind: 'float', reason: exact.has(node) ? 'exact' : reason, int8Weights: !exact.has(node) });
  return graph;
}

/** Of all a voice's weights, this share may take 16 bits for the sake of its durations. The file then stays under 0.35 of FP32's. */
const FOR_DURATIONS = 0.3;

/**
 * A duration is a whole number of frames, so no survey can weigh an error in it. All that leads to one stays in float.
 * Its smallest weights stay out of int8, since they cost the least.
 */
export function keepDurationsInFloat(graph: Graph): void {
  const weightsOf = ({ operands }: Node): number => Math.max(0, ...operands.map(({ constant }) => constant?.size ?? 0));
  const nodes = [...findAncestors(findDurationRoundings(graph).map(({ input }) => input))];
  let room = FOR_DURATIONS * sum(graph.nodes().map(weightsOf));
  for (const node of nodes.sort((a, b) => weightsOf(a) - weightsOf(b))) {
    room -= weightsOf(node);
    setPrecision(node, { kind: 'float', reason: 'durations', int8Weights: room < 0 });
  }
}

/** Keeps all that leads to these outputs off static ranges. Distances cancel large terms, so the weights stay out of int8 too. */
export function keepAnomalyScoresInFloat(graph: Graph, scoreNames: readonly string[]): void {
  for (const node of findAncestors(scoreNames.map((name) => graph.value(name))))
    setPrecision(node, { kind: 'float', reason: 'anomalies', int8Weights: false });
}
