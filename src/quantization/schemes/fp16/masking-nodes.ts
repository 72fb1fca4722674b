import type { Graph } from '../../../ir/graph/graph.js';
import { isMaskOperator, listFloatConstants, mayBeMaskValue } from '../../../ir/graph/masking.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { dataConsumers } from '../../../ir/operators.js';

/** With the mask operators, these pass a mask's huge values on to their output. */
const PASSES_VALUES = /^(Neg|Sum|Identity|Flatten|Transpose|Squeeze|Concat|Split|Gather|Tile|Pad|ReduceMax|ReduceMin)$/;
/** A huge constant that one of these reads is a limit, and no mask. */
const LIMITS = /^(Clip|Max|Min)$/;

const passesMasks = (node: Node): boolean => isMaskOperator(node) || PASSES_VALUES.test(node.op);

/** The values that reach a Softmax with no layer or activation in between. */
function findSoftmaxTerms(nodes: readonly Node[]): Set<Value> {
  const terms = new Set<Value>();
  for (const node of nodes.toReversed()) {
    const leadsOn = passesMasks(node) && node.results.some((result) => terms.has(result));
    if (leadsOn || /^(Log)?Softmax$/.test(node.op)) for (const operand of node.operands) terms.add(operand);
  }
  return terms;
}

/**
 * The nodes that may read a mask's huge values, whether or not any sample was masked. They stay in float32: in a fully
 * masked row, the result depends on how float32 rounds the sum of the scores and the mask, and float16 rounds it otherwise.
 * A mask comes from a constant, or from a float input that is added to a Softmax's scores.
 */
export function findMaskingNodes(graph: Graph): Set<Node> {
  const nodes = graph.nodes();
  const terms = findSoftmaxTerms(nodes);
  // A mask is also written as a positive constant that is subtracted.
  const isHuge = (value: number): boolean => mayBeMaskValue(-Math.abs(value));
  const holdsMask = (node: Node): boolean => {
    if (!passesMasks(node) || LIMITS.test(node.op)) return false;
    return listFloatConstants(node).some((tensor) =>
      tensor.floats().some(terms.has(node.output) ? isHuge : mayBeMaskValue),
    );
  };
  const inputReaders = graph.inputs.filter(({ type }) => type === 'float32').flatMap(dataConsumers);
  const addsInput = inputReaders.filter((node) => passesMasks(node) && terms.has(node.output));
  const masking = new Set([...nodes.filter(holdsMask), ...addsInput]);
  for (const node of masking) {
    const results = passesMasks(node) ? node.results.filter(({ type }) => type === 'float32') : [];
    for (const reader of results.flatMap(dataConsumers)) masking.add(reader);
  }
  return masking;
}
