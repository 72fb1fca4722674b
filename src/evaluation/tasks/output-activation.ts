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

/** Returns the operand that a node only moves, or scales or shifts by a constant. Returns undefined for any other node. */
function findPassedThroughOperand(node: Node): Value | undefined {
  if (REARRANGING_OPS.has(node.type) || PASS_THROUGH_OPS.test(node.type)) return node.inputs[0];
  const variables = node.operands.filter(({ constant, producer }) => !constant && producer?.type !== 'Constant');
  return ['Add', 'Mul', 'Div'].includes(node.type) && variables.length === 1 ? variables[0] : undefined;
}

/** Walks back from a graph output, past nodes that only move or rescale it, and classifies the first other node. */
export function findOutputActivation(graph: Graph, output: string): OutputActivation {
  let node = graph.find(output)?.producer;
  while (node) {
    const operand = findPassedThroughOperand(node);
    if (!operand) break;
    node = operand.producer;
  }
  if (!node) return 'other';
  if (node.type === 'Sigmoid' || node.type === 'Softmax') return node.type;
  // These two do not imply an embedding: BatchNormalization also ends classifiers, and InstanceNormalization image generators.
  if (/^(Batch|Instance)/.test(node.type)) return 'other';
  return NORMALIZATION_OPS.test(node.type) ? 'normalization' : 'other';
}

/** Returns whether a Gather reads an embedding table with this many rows, which suggests a vocabulary of that size. */
export function hasEmbeddingWithRows(graph: Graph, rowCount: number): boolean {
  return graph.nodes().some((node) => node.type === 'Gather' && node.input.constant?.dims[0] === rowCount);
}
