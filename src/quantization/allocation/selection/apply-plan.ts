/**
 * Marks on a graph which nodes stay in float, why they do, and whether their weights are still stored as int8.
 *
 * A *plan* gives each node a boolean variable, which is true for int8, and predicts the total *error*: the outputs'
 * squared error divided by their squared signal. Later steps read only the marks. Every unmarked node runs in int8 if
 * the target has a kernel for it. The reason `exact` marks a precision-critical layer, such as a filter bank before a
 * logarithm, whose weights must stay float32.
 */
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
import { findLayersBeforeLogOrRoot } from '../../qdq/precision-critical-layers.js';
import { FLOAT_LAYER_WEIGHTS } from '../defaults.js';
import type { Variable } from '../min-cut/min-cut.js';
import type { PrecisionPlan } from '../min-cut/pareto-front.js';
import type { MinCutProblem } from '../min-cut/problem.js';
import type { MixedPrecisionAnalysis } from '../mixed-precision-analysis.js';
import { type Promotion, selectPromotions } from './promotions.js';
import { type ParetoFront, predictsReliableSpeedup } from './select-plan.js';

/** Describes the search for an accuracy target, for a plan that such a search is trying. */
export interface AccuracyTargetContext {
  /** The plan that would have been selected without the target. */
  defaultPlan: PrecisionPlan;
  /** The squared error that the target allows, as a fraction of the outputs' squared signal. */
  allowedError: number;
  /** True if Kenosis set the target itself, to recover from a poor result. Otherwise the user set it. */
  isFallback?: boolean;
}

/**
 * Returns the float nodes that may store their weights as int8. Nodes are taken in order of least error per weight,
 * until their total error reaches a small allowance. `weightOnlyErrors` holds the error that int8 weights cause in each
 * layer. A node that is not listed there, such as one without weights, counts as error-free.
 */
function selectWeightOnlyLayers(
  { weightOnlyErrors }: MinCutProblem,
  floatNodes: readonly Node[],
  plan: PrecisionPlan,
  targetContext?: AccuracyTargetContext,
): Set<Node> {
  const getError = (node: Node): number => weightOnlyErrors.get(node) ?? 0;
  const getErrorPerWeight = (node: Node): number => getError(node) / (node.inputs[1]?.constant?.size || 1);

  const { maxErrorFraction, minErrorAllowance } = FLOAT_LAYER_WEIGHTS;
  // A strict accuracy target lowers the minimum allowance.
  const minAllowance = Math.min(minErrorAllowance, maxErrorFraction * (targetContext?.allowedError ?? Infinity));
  const allowance = Math.max(maxErrorFraction * plan.error, minAllowance);

  const weightOnlyLayers = new Set<Node>();
  let totalError = 0;
  for (const node of floatNodes.toSorted((a, b) => getErrorPerWeight(a) - getErrorPerWeight(b))) {
    totalError += getError(node);
    if (totalError <= allowance) weightOnlyLayers.add(node);
  }
  return weightOnlyLayers;
}

/** Returns why a plan leaves the node with this variable in float. */
function explainFloatChoice(
  variable: Variable,
  front: ParetoFront,
  targetContext?: AccuracyTargetContext,
): FloatReason {
  // The node would run in int8 if there were no accuracy target.
  if (targetContext?.defaultPlan.assignment[variable]) return targetContext.isFallback ? 'accuracy' : 'accuracyTarget';
  // `plans[0]` is the fastest plan, which ignores error. Int8 counts as no faster if even that plan leaves the node in
  // float, or if that plan's speed-up is within the cost model's margin of error.
  const isFasterInInt8 = predictsReliableSpeedup(front) && front.plans[0].assignment[variable];
  return isFasterInInt8 ? 'accuracy' : 'speed';
}

/** Marks each tensor with the run-time rescaling that the plan gives it: per row (token), per channel, or none. */
function markRescaledTensors(graph: Graph, { rescaledTensors }: PrecisionPlan): void {
  for (const value of graph.values()) {
    if (rescaledTensors.rows.has(value.name)) setScaling(value, 'rows');
    else setScaling(value, rescaledTensors.channels.has(value.name) ? 'channels' : 'none');
  }
}

/** Returns a copy of the analyzed graph in which each node is marked with the precision that the plan gives it. */
export function applyPrecisionPlan(
  analysis: MixedPrecisionAnalysis,
  plan: PrecisionPlan,
  targetContext?: AccuracyTargetContext,
): Graph {
  const { problem, sensitivities } = analysis;
  const graph = analysis.graph.clone();
  const floatNodes = [...problem.nodeVariables.keys()].filter((node) => !plan.assignment[problem.variableFor(node)]);
  const weightOnlyLayers = selectWeightOnlyLayers(problem, floatNodes, plan, targetContext);
  const layersSharingWeights = new Set(findSharedWeights(graph).flatMap(({ layerIds }) => layerIds));
  for (const node of floatNodes) {
    const reason = explainFloatChoice(problem.variableFor(node), analysis, targetContext);
    // A shared weight stays int8, because a float copy for this layer would put the weight in the file twice. The
    // exception is a layer that is in float to meet the user's accuracy target.
    const keepsSharedWeight = layersSharingWeights.has(node.id) && reason !== 'accuracyTarget';
    const int8Weights = weightOnlyLayers.has(node) || keepsSharedWeight;
    setPrecision(graph.node(node.id), { kind: 'float', reason, int8Weights });
  }
  for (const node of findLayersBeforeLogOrRoot(graph)) {
    setPrecision(node, { kind: 'float', reason: 'exact', int8Weights: false });
  }
  // `sensitivities` is empty if no sensitivity analysis ran.
  if (sensitivities.size) markRescaledTensors(graph, plan);
  return graph;
}

/**
 * Returns the layers that keep float weights but could store them as int8 to meet a size limit. Float weights are stored as
 * float16, so each layer is described as a `Promotion` (a move to a wider type) from int8 to float16: the `bytes` that
 * this adds, one per weight, and the `error` that it removes.
 */
export function findOptionalFloatWeights(
  markedGraph: Graph,
  { weightOnlyErrors }: MinCutProblem,
): (Promotion & { node: Node })[] {
  return [...weightOnlyErrors].flatMap(([{ id }, error]) => {
    const node = markedGraph.node(id);
    const isOptional = needsFloatWeights(node) && getFloatReason(node) !== 'exact';
    return isOptional ? [{ node, error, bytes: node.inputs[1]?.constant?.size ?? 1 }] : [];
  });
}

/**
 * Returns a copy of a marked graph whose optional float weights add at most `maxExtraBytes` over int8. The layers that
 * remove the most error per byte keep their float weights.
 */
export function limitFloatWeights(markedGraph: Graph, problem: MinCutProblem, maxExtraBytes: number): Graph {
  const graph = markedGraph.clone();
  const promotions = findOptionalFloatWeights(graph, problem);
  const keptPromotions = selectPromotions(promotions, maxExtraBytes);
  for (const { node } of promotions.filter((promotion) => !keptPromotions.includes(promotion))) {
    setPrecision(node, { kind: 'float', reason: getFloatReason(node) ?? 'size', int8Weights: true });
  }
  return graph;
}

/** Returns a copy of a graph that is marked for weight-only int8. Only precision-critical layers keep float weights. */
export function markWeightOnly(source: Graph, reason: FloatReason = 'requested'): Graph {
  const graph = source.clone();
  const criticalLayers = findLayersBeforeLogOrRoot(graph);
  for (const node of graph.nodes()) {
    const isCritical = criticalLayers.has(node);
    setPrecision(node, { kind: 'float', reason: isCritical ? 'exact' : reason, int8Weights: !isCritical });
  }
  return graph;
}

/**
 * Marks as float, in place, every node that leads to a text-to-speech model's phoneme durations. The durations are
 * rounded to whole frames, so they have no gradient for the sensitivity analysis. The smallest of these nodes keep
 * float weights too, since they cost the fewest bytes.
 */
export function keepDurationsInFloat(graph: Graph): void {
  const countWeights = ({ operands }: Node): number =>
    Math.max(0, ...operands.map(({ constant }) => constant?.size ?? 0));
  const durationNodes = [...findAncestors(findDurationRoundings(graph).map(({ input }) => input))];
  let remainingFloatWeightCount = FLOAT_LAYER_WEIGHTS.maxDurationWeightFraction * sum(graph.nodes().map(countWeights));
  for (const node of durationNodes.sort((a, b) => countWeights(a) - countWeights(b))) {
    remainingFloatWeightCount -= countWeights(node);
    setPrecision(node, { kind: 'float', reason: 'durations', int8Weights: remainingFloatWeightCount < 0 });
  }
}

/**
 * Marks as float, in place, every node that leads to these anomaly scores, because ranges calibrated on normal data
 * would clip anomalies. The weights stay out of int8 too: a score is a small difference of large terms, which magnifies
 * their error.
 */
export function keepAnomalyScoresInFloat(graph: Graph, scoreNames: readonly string[]): void {
  for (const node of findAncestors(scoreNames.map((name) => graph.value(name)))) {
    setPrecision(node, { kind: 'float', reason: 'anomalies', int8Weights: false });
  }
}
