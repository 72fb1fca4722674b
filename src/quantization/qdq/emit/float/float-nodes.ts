import type { Graph } from '../../../../ir/graph/graph.js';
import type { Node } from '../../../../ir/graph/node.js';
import { findDequantizeProducer } from '../../../../ir/graph/qdq.js';
import { dataInputs, isReluLike } from '../../../../ir/operators.js';
import { liveNodes } from '../../../../passes/rewrite.js';

/** A DQ on each side, which the runtime turns into an integer kernel. */
export function isBetweenQdqPairs(node: Node): boolean {
  const next = node.output.soleConsumer;
  const reader = isReluLike(next) ? next?.output.soleConsumer : next;
  return dataInputs(node).every(findDequantizeProducer) && reader?.type === 'QuantizeLinear';
}

/** The Mul that restores stored weights, which the runtime folds at load. */
function restoresWeights({ inputs: [codes] }: Node): boolean {
  return codes?.producer?.type === 'Cast' && codes.producer.input.constant?.type === 'int8';
}

/** The nodes of a graph with pairs that will run in a float kernel. */
export function* findFloatNodes(graph: Graph, ...ops: string[]): Generator<Node> {
  for (const node of liveNodes(graph, ...ops)) if (!isBetweenQdqPairs(node) && !restoresWeights(node)) yield node;
}
