/**
 * Tells which nodes of a QuantizeLinear/DequantizeLinear (Q/DQ) graph will run in an integer kernel, and which in a
 * float one.
 */
import type { Graph } from '../../../../ir/graph/graph.js';
import type { Node } from '../../../../ir/graph/node.js';
import { findDequantizeProducer } from '../../../../ir/graph/qdq.js';
import { inputsExceptParameters, isReluLike } from '../../../../ir/operators.js';
import { iterateNodes } from '../../../../passes/rewrite.js';

/**
 * Returns whether a node has a DQ on every activation input (not its weights, shapes or indices) and a Q on its output,
 * possibly after a ReLU-like activation. The runtime fuses that pattern into an integer kernel.
 */
export function isBetweenQdqPairs(node: Node): boolean {
  const nextNode = node.output.soleConsumer;
  const consumer = isReluLike(nextNode) ? nextNode?.output.soleConsumer : nextNode;
  return inputsExceptParameters(node).every(findDequantizeProducer) && consumer?.type === 'QuantizeLinear';
}

/**
 * Returns whether a node's first input is a Cast of an int8 constant. Such a node is taken for the Mul that dequantizes a
 * stored weight, which is folded at load time.
 */
function dequantizesStoredWeight(node: Node): boolean {
  const producer = node.inputs[0]?.producer;
  return producer?.type === 'Cast' && producer.input.constant?.type === 'int8';
}

/**
 * Yields the nodes of the types `ops` that will run in a float kernel, which leaves out the Muls that dequantize stored
 * weights. The caller may edit the graph while it iterates.
 */
export function* findFloatNodes(graph: Graph, ...ops: string[]): Generator<Node> {
  for (const node of iterateNodes(graph, ...ops)) {
    if (!isBetweenQdqPairs(node) && !dequantizesStoredWeight(node)) yield node;
  }
}
