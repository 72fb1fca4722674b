/**
 * Removes the copies of the KV cache from grouped-query attention (Ainslie et al., "GQA", 2023).
 *
 * Exporters repeat each key and value head once for every query head that shares it. This stacks those query heads as
 * the rows of one MatMul instead, so the cache is read once and never copied. It applies to both Q · Kᵀ and
 * probabilities · V. Tensors are shaped [batch, heads, tokens, size].
 */

import { staticAxisSize } from '../../../ir/graph/dims.js';
import type { Graph } from '../../../ir/graph/graph.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { inheritNameAndPrecision, iterateNodes, type Rewrite } from '../../rewrite.js';
import { isTransposeWithPerm, matchRepeatKv, splitScalarFactor } from './attention-patterns.js';

/** The permutation that turns K into Kᵀ. */
const SWAP_LAST_TWO_AXES = [0, 1, 3, 2];

/**
 * Makes each Shape of `repeated` read `unrepeated` instead, so that the copy can be removed. A Shape with a `start` or
 * `end` attribute is left unchanged.
 */
function redirectShapeReads(graph: Graph, repeated: Value, unrepeated: Value, headRepeats: number): void {
  const shapeNodes = [...repeated.consumers].filter(
    ({ typeUnlessExcluded: op, attributes }) => op === 'Shape' && !attributes.size,
  );
  for (const shapeNode of shapeNodes) {
    const shape = graph.op('Shape', [unrepeated]);
    const ignoresHeadAxis = [...shapeNode.output.consumers].every(
      ({ typeUnlessExcluded: op, inputs }) => op === 'Gather' && [0, 2, 3].includes(inputs[1]?.scalar ?? 1),
    );
    graph.replace(
      shapeNode.output,
      ignoresHeadAxis ? shape : graph.op('Mul', [shape, graph.ints([1, headRepeats, 1, 1])]),
    );
  }
}

/** Rewrites a MatMul whose right operand has repeated heads, and leaves any other alone. */
function stackQueryHeads(graph: Graph, matMul: Node): void {
  // Each operand is split into a tensor `x` and a constant scalar `factor`, which is 1 if there is none.
  const [left, right] = matMul.operands.map(splitScalarFactor);
  const rightProducer = right.x.producer;
  const isTransposed = isTransposeWithPerm(rightProducer, SWAP_LAST_TWO_AXES);
  const repeated = isTransposed ? rightProducer.input : right.x;
  const unrepeated = matchRepeatKv(repeated);
  const kvHeads = staticAxisSize(unrepeated, 1);
  const queryHeads = staticAxisSize(repeated, 1);
  if (!unrepeated || !kvHeads || !queryHeads) return;
  if (left.x.dims?.length !== 4 || staticAxisSize(left.x, 1) !== queryHeads) return;

  // The -1 makes the token axis grow or shrink by the factor by which the head count changes.
  const reshapeToHeads = (tensor: Value, heads: number): Value =>
    graph.op('Reshape', [tensor, graph.ints([0, heads, -1, 0])]);
  const rightOperand = isTransposed ? graph.op('Transpose', [unrepeated], { perm: SWAP_LAST_TWO_AXES }) : unrepeated;
  const product = inheritNameAndPrecision(
    graph.addNode('MatMul', [reshapeToHeads(left.x, kvHeads), rightOperand]),
    matMul,
  );
  const factor = left.factor * right.factor;
  const scaled = factor === 1 ? product : graph.op('Mul', [product, graph.scalar(factor)]);
  graph.replace(matMul.output, reshapeToHeads(scaled, queryHeads));
  redirectShapeReads(graph, repeated, unrepeated, queryHeads / kvHeads);
}

/** Rewrites every float32 MatMul that reads repeated key or value heads. */
export const groupQueries: Rewrite = {
  name: 'group-queries',
  apply(graph) {
    for (const matMul of iterateNodes(graph, 'MatMul')) {
      if (matMul.operands.every(({ type }) => type === 'float32')) stackQueryHeads(graph, matMul);
    }
  },
};
