/**
 * States the choice between int8 and float for a graph's nodes as a minimum-cut problem.
 *
 * Each node that could run in int8 gets a boolean variable. The cost terms are the predicted times and errors of the
 * nodes, of the tensors between them, and of changes of memory layout.
 */
import type { Target } from '../../../backends/targets/targets.js';
import type { Graph } from '../../../ir/graph/graph.js';
import type { Node } from '../../../ir/graph/node.js';
import { isReluLike } from '../../../ir/operators.js';
import { matchGatedActivation } from '../../../passes/patterns/gated-activations.js';
import { ErrorModel } from '../estimates/error-model.js';
import type { IntegerCostModel } from '../estimates/node-costs.js';
import type { SensitivityMap } from '../sensitivity/tensor-sensitivity.js';
import { addLayoutCosts } from './layout-costs.js';
import { addNodeTerms } from './node-terms.js';
import { MinCutProblem } from './problem.js';
import { addTensorTerms, isBetweenAffineOps } from './tensor-terms.js';

/**
 * Returns the earlier nodes that must have the same precision as this one, because they run as one unit: the producer
 * of a fused activation's input, the first of two per-channel affine operators, or the other nodes of a SiLU, HardSwish
 * or GELU.
 */
function findFusedPredecessors(node: Node): Node[] {
  const gatedActivation = matchGatedActivation(node);
  if (gatedActivation) return gatedActivation.gateNodes;
  const producer = node.inputs[0]?.producer;
  const isFusible =
    isBetweenAffineOps(node.inputs[0]) ||
    isReluLike(node) ||
    (node.typeUnlessExcluded === 'LeakyRelu' && producer?.typeUnlessExcluded === 'Conv');
  // An int8 Gemm can output floats, so the activation function after it may run in either precision.
  return producer && isFusible && node.input.soleConsumer && producer.typeUnlessExcluded !== 'Gemm' ? [producer] : [];
}

/**
 * Gives each int8 candidate a variable. The last node of a fused unit passes its variable on to the earlier ones, so
 * the graph is walked from its end.
 */
function addNodeVariables(problem: MinCutProblem, sortedNodes: readonly Node[], candidates: ReadonlySet<Node>): void {
  for (const node of sortedNodes.toReversed()) {
    if (!candidates.has(node)) continue;
    const variable = problem.nodeVariables.get(node) ?? problem.newVariable();
    for (const member of [node, ...findFusedPredecessors(node)]) {
      if (candidates.has(member)) problem.nodeVariables.set(member, variable);
    }
  }
}

/**
 * Builds the minimum-cut problem of a graph.
 *
 * @param candidates The nodes that could run in int8. All others are counted in float.
 */
export function buildMinCutProblem(
  graph: Graph,
  candidates: ReadonlySet<Node>,
  sensitivities: SensitivityMap,
  target: Target,
  integerCostModel: IntegerCostModel,
): MinCutProblem {
  const problem = new MinCutProblem();
  const context = { problem, errorModel: new ErrorModel(graph, sensitivities), target, costModel: integerCostModel };
  const sortedNodes = graph.nodes().filter(({ results }) => results.length);
  const activations = [...graph.inputs, ...sortedNodes.flatMap(({ results }) => results)].filter(
    ({ type }) => type === 'float32',
  );

  addNodeVariables(problem, sortedNodes, candidates);
  for (const node of sortedNodes) addNodeTerms(context, node);
  for (const tensor of activations) addTensorTerms(context, tensor);
  addLayoutCosts(problem, activations, target.costs);
  return problem;
}
