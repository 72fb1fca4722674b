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

/** A kernel and the activation that it takes in, and all the steps of a gate, share one variable. */
function sharesVariableWith(node: Node): Node[] {
  const gate = matchGatedActivation(node);
  if (gate) return gate.steps;
  const producer = node.inputs[0]?.producer;
  const fuses =
    isBetweenAffineOps(node.inputs[0]) || isReluLike(node) || (node.op === 'LeakyRelu' && producer?.op === 'Conv');
  return producer && fuses && node.input.soleConsumer && producer.op !== 'Gemm' ? [producer] : [];
}

function addVariables(problem: MinCutProblem, sorted: readonly Node[], candidates: ReadonlySet<Node>): void {
  for (const node of sorted.toReversed().filter((each) => candidates.has(each))) {
    const variable = problem.nodeVariables.get(node) ?? problem.newVariable();
    for (const member of [node, ...sharesVariableWith(node)])
      if (candidates.has(member)) problem.nodeVariables.set(member, variable);
  }
}

/** A variable for each candidate, and then the costs of the nodes, of the tensors between them, and of their layouts. */
export function buildMinCutProblem(
  graph: Graph,
  candidates: ReadonlySet<Node>,
  surveyed: SensitivityMap,
  target: Target,
  costModel: IntegerCostModel,
): MinCutProblem {
  const problem = new MinCutProblem();
  const context = { problem, errors: new ErrorModel(graph, surveyed), target, costModel };
  const sorted = graph.nodes().filter(({ results }) => results.length);
  const tensors = [...graph.inputs, ...sorted.flatMap(({ results }) => results)].filter(
    ({ type }) => type === 'float32',
  );

  addVariables(problem, sorted, candidates);
  for (const node of sorted) addNodeTerms(context, node);
  for (const value of tensors) addTensorTerms(context, value);
  addLayoutCosts(problem, tensors, target.costs);
  return problem;
}
