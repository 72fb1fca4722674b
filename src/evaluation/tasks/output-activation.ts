/** Reads clues to an output's task from the graph: the activation that ends the output, and the sizes of embedding tables. */

import type { Graph } from '../../ir/graph/graph.js';
import type { Node, Value } from '../../ir/graph/node.js';
import { REARRANGING_OPS } from '../../ir/operators.js';

/** The last operation that determines the distribution of an output's values. */
export type OutputActivation = 'Sigmoid' | 'Softmax' | 'normalization' | 'other';

/** Operators, besides the reshaping ones, that leave the distribution of their first input about as it is. */
const PASS_THROUGH_OPS = /^(Identity|Resize|Upsample|Cast|Clip|Dropout|Slice|Gather)$/;
/**
 * The operators that normalize. Div is included, because dividing by a computed tensor ends a decomposed normalization
 * or a mean over tokens.
 */
const NORMALIZATION_OPS = /Normalization$|^Div$/;

/**
 * Returns the data operand of a reshaping operator or one of `PASS_THROUGH_OPS`, or the only variable operand of an
 * Add, Mul or Div. Returns undefined for any other node.
 */
function findPassedThroughOperand(node: Node): Value | undefined {
  if (REARRANGING_OPS.has(node.type) || PASS_THROUGH_OPS.test(node.type)) return node.inputs[0];
  const variables = node.operands.filter(({ constant, producer }) => !constant && producer?.type !== 'Constant');
  return ['Add', 'Mul', 'Div'].includes(node.type) && variables.length === 1 ? variables[0] : undefined;
}

/**
 * Walks back from a graph output, past the nodes that `findPassedThroughOperand` accepts, and classifies the first
 * other node.
 */
export function findOutputActivation(graph: Graph, output: string): OutputActivation {
  let node = graph.find(output)?.producer;
  while (node) {
    const operand = findPassedThroughOperand(node);
    if (!operand) break;
    node = operand.producer;
  }
  if (!node) return 'other';
  if (node.type === 'Sigmoid' || node.type === 'Softmax') return node.type;
  // A final 'normalization' suggests an embedding. But BatchNormalization also ends classifiers, and
  // InstanceNormalization also ends image generators.
  if (/^(Batch|Instance)/.test(node.type)) return 'other';
  return NORMALIZATION_OPS.test(node.type) ? 'normalization' : 'other';
}

/** Returns whether a Gather reads an embedding table with this many rows, which suggests a vocabulary of that size. */
export function hasEmbeddingWithRows(graph: Graph, rowCount: number): boolean {
  return graph.nodes().some((node) => node.type === 'Gather' && node.input.constant?.dims[0] === rowCount);
}
