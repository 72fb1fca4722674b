import type { Graph } from '../../ir/graph/graph.js';
import type { Node, Value } from '../../ir/graph/node.js';
import { VALUE_PRESERVING_OPS } from '../../ir/operators.js';

/** The last step that shapes an output's values. */
export type OutputActivation = 'Sigmoid' | 'Softmax' | 'normalization' | 'other';

const HANDS_ON = /^(Identity|Resize|Upsample|Cast|Clip|Dropout|Slice)$/;
/** A Div by a computed tensor is a normalization that is spelled out, or a mean over tokens. */
const NORMALIZES = /Normalization$|^Div$/;

/** The operand that a node only moves, scales or shifts. */
function handedOn(node: Node): Value | undefined {
  if (VALUE_PRESERVING_OPS.has(node.type) || HANDS_ON.test(node.type) || node.type === 'Gather') return node.inputs[0];
  const variables = node.operands.filter(({ constant, producer }) => !constant && producer?.type !== 'Constant');
  return ['Add', 'Mul', 'Div'].includes(node.type) && variables.length === 1 ? variables[0] : undefined;
}

export function findOutputActivation(graph: Graph, output: string): OutputActivation {
  let node = graph.find(output)?.producer;
  for (let from = node && handedOn(node); from; from = node && handedOn(node)) node = from.producer;
  if (node?.type === 'Sigmoid' || node?.type === 'Softmax') return node.type;
  // A BatchNormalization ends classifiers too, and an InstanceNormalization pictures.
  return node && NORMALIZES.test(node.type) && !/^(Batch|Instance)/.test(node.type) ? 'normalization' : 'other';
}

/** Whether rows are looked up in a table of this many, as they are in a vocabulary of that size. */
export function hasEmbeddingWithRows(graph: Graph, rows: number): boolean {
  const isLookup = (node: Node): boolean => node.type === 'Gather' && node.input.constant?.dims[0] === rows;
  return graph.nodes().some(isLookup);
}
