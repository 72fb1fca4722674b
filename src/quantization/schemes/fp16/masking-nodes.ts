/**
 * Finds the nodes that handle an additive attention mask, which the fp16 conversion must leave in fp32. Such a mask
 * holds a large negative *fill value*, such as -1e9, at each masked position.
 */

import type { Graph } from '../../../ir/graph/graph.js';
import { isMaskOperator, listFloatConstants, mayBeAttentionMaskValue } from '../../../ir/graph/masking.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { consumersExceptShapeOps } from '../../../ir/operators.js';

/**
 * The operators, besides those from which exporters build masks (`isMaskOperator`), whose output can contain the fill
 * value of a mask that they read.
 */
const MASK_FORWARDING_OPS =
  /^(Neg|Sum|Identity|Flatten|Transpose|Squeeze|Concat|Split|Gather|Tile|Pad|ReduceMax|ReduceMin)$/;
/** The operators for which a large constant is a bound, and not a fill value. */
const CLAMPING_OPS = /^(Clip|Max|Min)$/;

const forwardsMask = (node: Node): boolean => isMaskOperator(node) || MASK_FORWARDING_OPS.test(node.typeUnlessExcluded);

/** Finds the values that reach a Softmax through mask-forwarding nodes only, with no layer or activation in between. */
function findValuesReachingSoftmax(nodes: readonly Node[]): Set<Value> {
  const reachingValues = new Set<Value>();
  for (const node of nodes.toReversed()) {
    const leadsToSoftmax = forwardsMask(node) && node.results.some((result) => reachingValues.has(result));
    if (leadsToSoftmax || /^(Log)?Softmax$/.test(node.typeUnlessExcluded))
      for (const operand of node.operands) reachingValues.add(operand);
  }
  return reachingValues;
}

/**
 * Finds the nodes that may read a mask's fill value, whether or not any sample was masked. They must stay in fp32: in a
 * fully masked row, the result depends on how fp32 rounds the sum of the scores and the mask, and fp16 rounds it
 * differently. A mask comes from a constant, or from a float input that is added to a Softmax's scores.
 */
export function findMaskingNodes(graph: Graph): Set<Node> {
  const nodes = graph.nodes();
  const valuesReachingSoftmax = findValuesReachingSoftmax(nodes);
  const mayBeMaskValueOfEitherSign = (value: number): boolean => mayBeAttentionMaskValue(-Math.abs(value));
  const readsMaskConstant = (node: Node): boolean => {
    if (!forwardsMask(node) || CLAMPING_OPS.test(node.typeUnlessExcluded)) return false;
    // Before a Softmax, a mask may also be a positive constant that is subtracted.
    const isFillValue = valuesReachingSoftmax.has(node.output) ? mayBeMaskValueOfEitherSign : mayBeAttentionMaskValue;
    return listFloatConstants(node).some((tensor) => tensor.floats().some(isFillValue));
  };
  const inputConsumers = graph.inputs.filter(({ type }) => type === 'float32').flatMap(consumersExceptShapeOps);
  const maskInputConsumers = inputConsumers.filter(
    (node) => forwardsMask(node) && valuesReachingSoftmax.has(node.output),
  );

  // The consumers of a masking node that forwards the mask are masking nodes too.
  // Iterating over a Set also visits the entries added on the way, so this follows each mask downstream.
  const maskingNodes = new Set([...nodes.filter(readsMaskConstant), ...maskInputConsumers]);
  for (const node of maskingNodes) {
    const maskedResults = forwardsMask(node) ? node.results.filter(({ type }) => type === 'float32') : [];
    for (const consumer of maskedResults.flatMap(consumersExceptShapeOps)) maskingNodes.add(consumer);
  }
  return maskingNodes;
}
