/**
 * Keeps a transformer's activations as [batch × tokens, features] matrices from one Gemm to the next.
 *
 * The earlier `normalize-gemms` rewrite turns each MatMul with constant weights into a Gemm, with a Reshape to a
 * matrix before the Gemm, and a Reshape back to [batch, tokens, features] after it. This rewrite moves the second
 * Reshape down past the per-token operators until it meets the next Gemm's Reshape, where the two cancel.
 */

import { allowsInt8KernelRewrites } from '../../../backends/targets/settings.js';
import { normalizeAxis, sameDims, staticAxisSize } from '../../../ir/graph/dims.js';
import type { Graph } from '../../../ir/graph/graph.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { copiesNoInputSize, findReshapeToRows } from '../../patterns/reshapes.js';
import { inheritNameAndPrecision, iterateNodes, type Rewrite } from '../../rewrite.js';

/** Operators that work on each token separately, as long as any `axis` is the last one. */
const PER_TOKEN_OPS =
  /^(Add|Sub|Mul|Div|Relu|LeakyRelu|Clip|Sigmoid|Tanh|Gelu|HardSwish|HardSigmoid|LayerNormalization)$/;

/** Returns the matrix that a value is reshaped from, if that Reshape only splits the rows into several leading axes. */
function findSourceMatrix(value: Value): Value | undefined {
  const reshape = value.producer;
  const featureCount = staticAxisSize(value, -1);
  if (
    reshape?.typeUnlessExcluded !== 'Reshape' ||
    !featureCount ||
    Number(value.dims?.length) < 3 ||
    !copiesNoInputSize(reshape)
  ) {
    return undefined;
  }
  return reshape.input.dims?.length === 2 && staticAxisSize(reshape.input, 1) === featureCount
    ? reshape.input
    : undefined;
}

/** Rewrites Reshape(Reshape(x)) as one Reshape, or as x itself if the second Reshape restores the matrix x. */
function collapseReshapes(graph: Graph, reshape: Node): void {
  const previous = reshape.input.producer;
  if (previous?.typeUnlessExcluded !== 'Reshape' || !copiesNoInputSize(reshape)) return;
  const source = previous.input;
  const restoresSource =
    source.dims?.length === 2 && String(reshape.inputs[1]?.constant?.numbers()) === `-1,${staticAxisSize(source, 1)}`;
  if (restoresSource) {
    graph.replace(reshape.output, source);
    return;
  }
  reshape.setInput(0, source);
  graph.removeIfUnused(previous);
}

/** Returns a value as a matrix, if the graph has it in that form: before a Reshape, or after one for another Gemm. */
function findMatrixForm(value: Value): Value | undefined {
  return findSourceMatrix(value) ?? findReshapeToRows(value, staticAxisSize(value, -1));
}

/**
 * Rewrites op(Reshape(matrix)) as Reshape(op(matrix)), if every other operand has a matrix form too, or is a constant of
 * rank 0 or 1.
 */
function moveBeforeReshape(graph: Graph, node: Node): void {
  const { output, operands } = node;
  const rank = output.dims?.length ?? 0;
  const hasMatrixForm = (operand: Value): boolean =>
    operand.constant
      ? operand.constant.dims.length <= 1
      : sameDims(operand, output) && findMatrixForm(operand) !== undefined;
  const reshape = operands.find(findSourceMatrix)?.producer;
  const usesLastAxis = normalizeAxis(node.number('axis', -1), rank) === rank - 1;
  if (!reshape || node.results.length > 1 || !operands.every(hasMatrixForm) || !usesLastAxis) return;

  // Without `axis`, LayerNormalization uses the last axis at any rank.
  const attributes = Object.fromEntries([...node.attributes].filter(([name]) => name !== 'axis'));
  const inputs = node.inputs.map((input) => input && (input.constant ? input : findMatrixForm(input)));
  const matrix = inheritNameAndPrecision(graph.addNode(node.type, inputs, attributes, `${node.id}_rows`), node);
  matrix.dims = reshape.input.dims;
  graph.replace(output, graph.op('Reshape', [matrix, reshape.inputs[1]], Object.fromEntries(reshape.attributes)));
}

/** Removes the Reshapes between consecutive Gemms. */
export const flattenTokens: Rewrite = {
  name: 'flatten-tokens',
  isEnabled: allowsInt8KernelRewrites,
  apply(graph) {
    for (const node of iterateNodes(graph)) {
      if (node.typeUnlessExcluded === 'Reshape') collapseReshapes(graph, node);
      else if (PER_TOKEN_OPS.test(node.typeUnlessExcluded)) moveBeforeReshape(graph, node);
    }
  },
};
