/**
 * Computes a transformer's last block for only the token that its classifier reads.
 *
 * A classifier takes the first token (such as [CLS]) or the last with a Gather. This moves that selection up the graph,
 * past every node that works on each token separately, so those nodes process one token instead of the whole sequence.
 *
 * A tensor's *token axis* indexes the tokens, so only a single position along it is needed. The token axis is counted
 * from the end, and so is negative, because broadcasting aligns the last axes.
 */

import { allowsInt8KernelRewrites } from '../../../backends/targets/settings.js';
import { allNumbers, normalizeAxis, staticAxisSize } from '../../../ir/graph/dims.js';
import type { Graph } from '../../../ir/graph/graph.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { consumersExceptShapeOps } from '../../../ir/operators.js';
import { inheritNameAndPrecision, iterateNodes, type Rewrite } from '../../rewrite.js';

/** Operators that work on each element separately, after broadcasting. */
const ELEMENTWISE_OPS = /^(Add|Sub|Mul|Div|Pow|Sqrt|Erf|Tanh|Sigmoid|Relu|Gelu|Neg|Cast|Identity|Where|IsNaN)$/;
/** Operators that mix elements along the axes that they name. */
const AXIS_WISE_OPS = /^(Softmax|LayerNormalization|ReduceMean)$/;

/** Returns whether a node mixes elements along the last axis only, and keeps its input's rank. */
function mixesOnlyLastAxis(node: Node): boolean {
  const axes =
    node.typeUnlessExcluded === 'ReduceMean'
      ? (node.ints('axes') ?? node.inputs[1]?.constant?.numbers())
      : [node.number('axis', -1)];
  const rank = node.input.dims?.length ?? 0;
  const isLastAxis = axes?.length === 1 && normalizeAxis(axes[0], rank) === rank - 1;
  return AXIS_WISE_OPS.test(node.typeUnlessExcluded) && node.number('keepdims', 1) === 1 && isLastAxis;
}

/**
 * Maps the token axis of a node's output to that of each input. An input that is needed whole has no entry. The result
 * is undefined if the node may mix tokens.
 */
function mapTokenAxisToInputs(node: Node, tokenAxis: number): (number | undefined)[] | undefined {
  const { typeUnlessExcluded: op, inputs, output } = node;
  const outputDims = output.dims ?? [];
  const rank = outputDims.length;
  if (node.results.length > 1 || node.operands.some(({ dims }) => !dims)) return undefined;
  if (ELEMENTWISE_OPS.test(op)) {
    return inputs.map((input) => {
      const hasAxis = (input?.dims?.length ?? 0) + tokenAxis >= 0;
      return hasAxis && staticAxisSize(input, tokenAxis) !== 1 ? tokenAxis : undefined;
    });
  }
  if (tokenAxis < -1 && mixesOnlyLastAxis(node)) return [tokenAxis];
  // Each row of a matrix product depends on the same row of the left operand, and on the whole right operand.
  if (op === 'MatMul' && tokenAxis === -2 && node.operands.every(({ dims = [] }) => dims.length > 1))
    return [tokenAxis];
  if (op === 'Transpose' && node.ints('perm')) return [(node.ints('perm')?.at(tokenAxis) ?? 0) - rank];
  if (op !== 'Reshape') return undefined;

  // A Reshape may only regroup the axes after the token axis, into static sizes.
  const inputDims = inputs[0]?.dims ?? [];
  const throughTokenAxis = outputDims.slice(0, rank + tokenAxis + 1);
  const afterTokenAxis = outputDims.slice(rank + tokenAxis + 1);
  const keepsLeadingAxes = String(inputDims.slice(0, throughTokenAxis.length)) === String(throughTokenAxis);
  return keepsLeadingAxes && allNumbers(afterTokenAxis) ? [throughTokenAxis.length - 1 - inputDims.length] : undefined;
}

/** Returns the tensors that can be computed for only the token that `gather` selects, each with its token axis. */
function findPrunableTensors(graph: Graph, gather: Node, gatherAxis: number): Map<Value, number> {
  const tokenAxes = new Map<Value, number>();
  // Gives an entry for each time that the consumer reads the value: a token axis, or undefined if it needs the whole
  // tensor.
  const listAxesNeededBy = (consumer: Node, value: Value): (number | undefined)[] => {
    if (consumer === gather) return [gatherAxis];
    const outputAxis = consumer.results.length ? tokenAxes.get(consumer.output) : undefined;
    const inputAxes = outputAxis === undefined ? undefined : mapTokenAxisToInputs(consumer, outputAxis);
    const needed = consumer.inputs.flatMap((input, index) => (input === value ? [inputAxes?.[index]] : []));
    const isReadBySubgraph = consumer.captures.includes(value);
    return isReadBySubgraph ? [...needed, undefined] : needed;
  };
  const nodesWithOutputs = graph.nodes().filter(({ results }) => results.length);
  for (const node of nodesWithOutputs.reverse()) {
    const { output } = node;
    const [axis, ...otherAxes] = consumersExceptShapeOps(output).flatMap((consumer) =>
      listAxesNeededBy(consumer, output),
    );
    const consumersAgree = axis !== undefined && otherAxes.every((other) => other === axis);
    if (consumersAgree && !output.isVisibleOutsideGraph && mapTokenAxisToInputs(node, axis))
      tokenAxes.set(output, axis);
  }
  return tokenAxes;
}

/**
 * Rebuilds the nodes before a Gather for one token, if a MatMul with constant weights is among them. `tokenIndex` is 0
 * for the first token, or -1 for the last.
 */
function pruneBeforeGather(graph: Graph, gather: Node, tokenIndex: number): void {
  const rank = gather.input.dims?.length ?? 0;
  const gatherAxis = normalizeAxis(gather.number('axis', 0), rank) - rank;
  const tokenAxes = findPrunableTensors(graph, gather, gatherAxis);
  const includesWeightedMatMul = [...tokenAxes.keys()].some(
    ({ producer }) => producer?.typeUnlessExcluded === 'MatMul' && producer.inputs[1]?.constant,
  );
  if (!includesWeightedMatMul) return;

  const prunedByOriginal = new Map<Value, Value>();
  const buildSingleToken = (value: Value, tokenAxis: number): Value => {
    const node = value.producer;
    if (!node || tokenAxes.get(value) !== tokenAxis) {
      // This tensor is still computed whole, so the token is sliced out of it.
      return graph.slice(value, tokenIndex, tokenIndex === 0 ? 1 : Number.MAX_SAFE_INTEGER, tokenAxis);
    }
    const existing = prunedByOriginal.get(value);
    if (existing) return existing;
    const inputAxes = mapTokenAxisToInputs(node, tokenAxis) ?? [];
    const inputs = node.inputs.map((input, index) => {
      const inputAxis = inputAxes[index];
      return input && inputAxis !== undefined ? buildSingleToken(input, inputAxis) : input;
    });
    if (node.typeUnlessExcluded === 'Reshape') {
      // The new shape has a 0, which copies the input's size, on the token axis and on every axis before it.
      const dims = value.dims ?? [];
      inputs[1] = graph.ints(dims.map((size, axis) => (axis - dims.length > tokenAxis ? Number(size) : 0)));
    }
    const attributes = node.typeUnlessExcluded === 'Reshape' ? {} : Object.fromEntries(node.attributes);
    // The output is named `_row` because it holds only the selected token's row.
    const pruned = inheritNameAndPrecision(graph.addNode(node.type, inputs, attributes, `${node.id}_row`), node);
    prunedByOriginal.set(value, pruned);
    return pruned;
  };
  gather.setInput(0, buildSingleToken(gather.input, gatherAxis));
  // An original node survives if a Shape still reads its output. Its replacement has inherited its name, so the
  // original's is cleared to keep node names unique.
  for (const { producer } of tokenAxes.keys()) {
    if (producer) producer.name = '';
  }
}

/** Prunes before each Gather of the first or the last index from a float32 tensor of rank 3. */
export const pruneUnusedTokens: Rewrite = {
  name: 'prune-unused-tokens',
  isEnabled: allowsInt8KernelRewrites,
  apply(graph) {
    for (const gather of iterateNodes(graph, 'Gather')) {
      const index = gather.inputs[1]?.scalar;
      if ((index === 0 || index === -1) && gather.input.type === 'float32' && gather.input.dims?.length === 3) {
        pruneBeforeGather(graph, gather, index);
      }
    }
  },
};
