/**
 * Writes a plan onto a graph, as the marks that later steps read: each layer's tag gets its configuration, and each node
 * gets its precision. A node that is not marked as float runs in int8 if the target has a kernel for it.
 */

import type { Settings } from '../../backends/targets/settings.js';
import type { TradeOff } from '../../common/api/plan.js';
import { required } from '../../common/errors.js';
import { asAffine } from '../../ir/graph/affine.js';
import type { Graph } from '../../ir/graph/graph.js';
import { asConv, asLayer } from '../../ir/graph/layer.js';
import type { Node } from '../../ir/graph/node.js';
import type { FloatReason } from '../../ir/graph/precision.js';
import { getFloatReason, INT8_PRECISION, setPrecision, setScaling, staysFloat } from '../../ir/graph/precision.js';
import { findFollowingActivation } from '../../ir/operators.js';
import { CHANNEL_AXIS } from '../../passes/axes.js';
import { analyzePart, solveBetweenLayers } from '../allocation/analyze-part.js';
import type { PrecisionPlan } from '../allocation/min-cut/pareto-front.js';
import type { CutAnalysis } from '../allocation/mixed-precision-analysis.js';
import type { ModelPlan } from '../plan/model-plan.js';
import { getLayerConfig } from '../plan/model-plan.js';
import { isLookup, visitWeightedNodes } from '../plan/weighted-nodes.js';
import type { PreparedPart } from '../prepare/prepared-model.js';
import { WEIGHT_ONLY_STORAGE } from '../qdq/defaults.js';
import { findLayersBeforeLogOrRoot } from '../qdq/precision-critical-layers.js';
import { createLayerTag, getScheme } from '../schemes/registry.js';
import { canTakeScheme, isStatic } from '../schemes/scheme.js';
import { W8A8_STATIC } from '../schemes/w8a8-static.js';

/** Gives each layer's tag, also in subgraphs, the configuration that the plan has for it. */
export function applyLayerConfigs(graph: Graph, plan: ModelPlan): void {
  visitWeightedNodes(graph, ({ node }) => {
    const config = node.layer && getLayerConfig(plan, node.layer.names);
    if (node.layer && node.layer.config !== config)
      node.layer = { ...node.layer, ...createLayerTag(node.layer.names, config) };
  });
}

/** Marks a node that is not a layer of the user's model as float, unless an earlier step has. */
function markFloat(node: Node, reason: FloatReason): void {
  if (staysFloat(node)) return;
  const weightCount = asLayer(node)?.weight.size ?? Infinity;
  setPrecision(node, { kind: 'float', reason, int8Weights: weightCount >= WEIGHT_ONLY_STORAGE.minWeights });
}

/** Marks every node as float, except for an activation function that the kernel of a static Conv absorbs. */
function markAllFloat(graph: Graph, { target }: Settings): void {
  const isStaticConv = (node: Node): boolean =>
    asConv(node) !== undefined && node.layer?.config !== undefined && isStatic(getScheme(node.layer.config));
  const fusedActivations = new Set(
    graph
      .nodes()
      .filter(isStaticConv)
      .map((conv) => findFollowingActivation(conv, target.fusedActivations)),
  );
  for (const node of graph.nodes()) if (!fusedActivations.has(node)) markFloat(node, 'speed');
}

/**
 * Marks as float the nodes that read only the result of a layer that was taken out of int8, such as its activation function.
 * They would otherwise round that result again.
 */
function markActivationsOfFloatLayers(graph: Graph, { layers, settings }: PreparedPart): void {
  for (const layer of layers) {
    if (layer.isNested || !canTakeScheme(layer, W8A8_STATIC, settings)) continue;
    const { output, layer: tag } = graph.node(layer.node.id);
    if (isLookup(layer.node) || !tag?.config || isStatic(getScheme(tag.config))) continue;
    const floatValues = new Set([output]);
    for (const { consumers } of floatValues) {
      for (const node of consumers) {
        if (node.layer || !node.operands.every((operand) => operand.constant || floatValues.has(operand))) continue;
        markFloat(node, 'pinned');
        for (const result of node.results) floatValues.add(result);
      }
    }
  }
}

/** Marks the nodes that a solution leaves in float, and the run-time rescaling that it gives each tensor. */
function markSolution(graph: Graph, { problem, sensitivities }: CutAnalysis, solution: PrecisionPlan): void {
  for (const [{ id }, variable] of problem.nodeVariables)
    if (!solution.assignment[variable]) markFloat(graph.node(id), 'speed');
  // The integer region may resume after a dynamic layer. A scale that the cut never priced, such as that of attention,
  // would then become an int8 Conv between two float nodes.
  if (graph.nodes().some(({ layer }) => layer?.weightStorage === 'custom')) {
    const pricedIds = new Set([...problem.nodeVariables.keys()].map(({ id }) => id));
    for (const node of graph.nodes())
      if (asAffine(node, CHANNEL_AXIS) && !pricedIds.has(node.id)) markFloat(node, 'speed');
  }
  // Without a sensitivity analysis, later steps decide about rescaling by rules of their own.
  if (!sensitivities.size) return;
  const { rows, channels } = solution.rescaledTensors;
  for (const value of graph.values()) {
    if (rows.has(value.name)) setScaling(value, 'rows');
    else setScaling(value, channels.has(value.name) ? 'channels' : 'none');
  }
}

/** Marks the nodes of the user's layers as their schemes require. */
function markLayers(
  graph: Graph,
  { layers, settings }: PreparedPart,
  floatReasons: ReadonlyMap<string, FloatReason>,
): void {
  for (const layer of layers) {
    if (layer.isNested || isLookup(layer.node)) continue;
    const node = graph.node(layer.node.id);
    const scheme = getScheme(required(node.layer?.config, 'layer configuration'));
    if (isStatic(scheme)) {
      setPrecision(node, INT8_PRECISION);
    } else if (staysFloat(node) || canTakeScheme(layer, W8A8_STATIC, settings)) {
      // A layer that has no int8 kernel stays unmarked, or the integer region around it would grow.
      const reasonBeforePlan = getFloatReason(node) === 'exact' ? 'exact' : getFloatReason(layer.node);
      const reason = reasonBeforePlan ?? floatReasons.get(layer.names[0]) ?? 'pinned';
      setPrecision(node, { kind: 'float', reason, int8Weights: scheme.weightStorage === 'int8' });
    }
  }
}

/**
 * Returns a copy of a part's graph with the plan marked on it, and the minimum cut for the nodes between its layers if the
 * trade-off needs one.
 *
 * @param floatReasons Why allocation left each layer in float, for the summary.
 */
export async function markNodes(
  part: PreparedPart,
  plan: ModelPlan,
  tradeOff: TradeOff,
  floatReasons: ReadonlyMap<string, FloatReason>,
): Promise<{ graph: Graph; solution?: PrecisionPlan }> {
  const graph = part.simplified.graph.clone();
  applyLayerConfigs(graph, plan);
  let solution: PrecisionPlan | undefined;
  if (tradeOff !== 'all-int8') {
    // A logarithm or a root magnifies the rounding error of values near zero.
    for (const node of findLayersBeforeLogOrRoot(graph))
      setPrecision(node, { kind: 'float', reason: 'exact', int8Weights: false });
    if (tradeOff === 'most-accurate') markAllFloat(graph, part.settings);
    else {
      const analysis = await analyzePart(part);
      solution = solveBetweenLayers(analysis, plan, tradeOff);
      markSolution(graph, analysis, solution);
    }
  } else markActivationsOfFloatLayers(graph, part);
  markLayers(graph, part, floatReasons);
  return { graph, solution };
}
