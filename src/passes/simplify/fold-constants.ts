/**
 * Constant folding: replaces whatever depends only on constants and static shapes with an initializer. This exposes
 * weights that sit behind a Cast or a Transpose, so that they can be quantized. The nodes are evaluated on ONNX
 * Runtime.
 */

import { withSession } from '../../backends/runtime/session.js';
import { sum } from '../../common/math.js';
import { allNumbers, observedElementCount } from '../../ir/graph/dims.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Node, Value } from '../../ir/graph/node.js';
import { LARGE_CONSTANT_ELEMENTS } from '../../ir/graph/shared-weights.js';
import { Tensor } from '../../ir/graph/tensor.js';
import { DATA_TYPES } from '../../ir/onnx/tensors.js';
import { isRandom } from '../../ir/operators.js';
import { inferShapes } from '../../ir/shapes/infer.js';
import { isReadOnlyAsExperts } from '../lower/transformers/split-stacked-experts.js';
import { inheritNameAndPrecision, iterateNodes, type Rewrite } from '../rewrite.js';
import { CONSTANT_FOLDING_DEFAULTS } from './defaults.js';

/** Returns whether a node is deterministic, reads only constants, and gives results that are small enough to store. */
function isFoldable(node: Node, isConstant: (value: Value) => boolean, graphOutputs: ReadonlySet<Value>): boolean {
  // `typeUnlessExcluded` is empty for a custom operator, and for a node that the user has excluded from quantization.
  if (!node.typeUnlessExcluded || isRandom(node) || node.mayHaveSubgraphs) return false;
  if (!node.operands.length || !node.operands.every(isConstant)) return false;
  // A result may outgrow the inputs, as that of an Expand does, only if it has at most `maxGrownElements` elements.
  // Elements are counted on one real sample.
  const maxElements = Math.max(
    CONSTANT_FOLDING_DEFAULTS.maxGrownElements,
    sum(node.operands.map(observedElementCount)),
  );
  return node.results.every(
    (value) => value.type !== undefined && observedElementCount(value) <= maxElements && !graphOutputs.has(value),
  );
}

/** Replaces the shape computations whose results are the same for every input with constants. */
export function foldKnownSizes(graph: Graph): void {
  // Shape inference returns the contents of each small tensor that it could evaluate.
  for (const [value, elements] of inferShapes(graph)) {
    const { producer, type, dims } = value;
    if (
      !producer?.typeUnlessExcluded ||
      value.isVisibleOutsideGraph ||
      !type ||
      !allNumbers(dims) ||
      producer.results.length > 1
    )
      continue;
    if (!type.startsWith('float') && !elements.every(Number.isSafeInteger)) continue;
    graph.remove(producer);
    value.setConstant(Tensor.from(type, elements, dims));
  }
  graph.prune();
}

/** Evaluates all foldable nodes in one session and stores their results. Returns whether anything was folded. */
async function foldOnRuntime(graph: Graph, shouldStayUnfolded: (node: Node) => boolean): Promise<boolean> {
  const foldable = new Set<Node>();
  const graphOutputs = new Set(graph.outputs);
  const isConstant = (value: Value): boolean =>
    value.producer ? foldable.has(value.producer) : value.constant?.type !== undefined;
  for (const node of graph.nodes()) {
    if (!shouldStayUnfolded(node) && isFoldable(node, isConstant, graphOutputs)) foldable.add(node);
  }
  const stillRead = [...foldable]
    .flatMap((node) => node.results)
    .filter((value) => [...value.consumers].some((consumer) => !foldable.has(consumer)));
  if (!stillRead.length) return false;
  const constantGraph = graph.extractOutputs(stillRead.map(({ name }) => name));
  const results = await withSession(constantGraph, { optimization: 'disabled' }, (session) => session.run({}));
  for (const node of foldable) graph.remove(node);
  for (const value of stillRead) value.setConstant(Tensor.of(results[value.name]));
  return true;
}

/**
 * Folds until nothing changes, for at most `maxRounds` rounds. The nodes that `shouldStayUnfolded` selects are not
 * evaluated on the runtime. Returns how many nodes were removed.
 */
async function foldRepeatedly(graph: Graph, shouldStayUnfolded: (node: Node) => boolean): Promise<number> {
  const initialNodeCount = graph.nodes().length;
  // A CastLike reads only the type of its second input. As a Cast, it can fold even if that input is not constant.
  for (const castLike of iterateNodes(graph, 'CastLike')) {
    const type = castLike.inputs[1]?.type;
    if (!type) continue;
    const cast = graph.addNode('Cast', [castLike.input], { to: DATA_TYPES[type] });
    graph.replace(castLike.output, inheritNameAndPrecision(cast, castLike));
  }
  for (let round = 0; round < CONSTANT_FOLDING_DEFAULTS.maxRounds; round++) {
    foldKnownSizes(graph);
    if (!(await foldOnRuntime(graph, shouldStayUnfolded))) break;
  }
  return initialNodeCount - graph.nodes().length;
}

/** Folds every node that can be folded. */
export const foldConstants: Rewrite = { name: 'fold-constants', apply: (graph) => foldRepeatedly(graph, () => false) };

/** Returns whether folding the node would store a copy of a large matrix, or of a stack of experts' matrices. */
function copiesLargeMatrix({ typeUnlessExcluded: op, inputs: [input] }: Node): boolean {
  if (!input?.constant || !['Identity', 'Transpose'].includes(op)) return false;
  const { dims, size } = input.constant;
  return dims.length === 2 ? size >= LARGE_CONSTANT_ELEMENTS : dims.length === 3 && isReadOnlyAsExperts(input);
}

/**
 * Folds like `foldConstants`, but keeps an Identity or a Transpose of a large matrix, so that tied weights stay shared.
 */
export const foldConstantsExceptLargeMatrixCopies: Rewrite = {
  ...foldConstants,
  apply: (graph) => foldRepeatedly(graph, copiesLargeMatrix),
};
