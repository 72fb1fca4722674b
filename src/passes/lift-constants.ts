/** Turns Constant nodes into initializers, so that other passes find their tensors in `Value.constant`. */

import type { Graph } from '../ir/graph/graph.js';
import type { Attribute } from '../ir/graph/node.js';
import { Tensor } from '../ir/graph/tensor.js';

/** Returns a Constant node's attribute as a tensor. Strings, sparse tensors and integers beyond 2^53 give undefined. */
function attributeToTensor(attribute: Attribute | undefined): Tensor | undefined {
  if (!attribute) return undefined;
  if ('tensor' in attribute) return attribute.tensor;
  if ('float' in attribute) return Tensor.from('float32', [attribute.float], []);
  if ('floats' in attribute) return Tensor.from('float32', attribute.floats);
  if ('int' in attribute && Number.isSafeInteger(attribute.int)) return Tensor.from('int64', [attribute.int], []);
  if ('ints' in attribute && attribute.ints.every(Number.isSafeInteger)) return Tensor.from('int64', attribute.ints);
  return undefined;
}

/**
 * Replaces Constant nodes with initializers, in place. A Constant stays a node if it is a graph output, or if
 * `attributeToTensor` cannot convert it.
 */
export function liftConstants(graph: Graph): void {
  for (const node of graph.nodes()) {
    if (!node.isStandardDomain || node.type !== 'Constant') continue;
    const [attribute] = node.attributes.values();
    const tensor = attributeToTensor(attribute);
    if (!tensor || graph.outputs.includes(node.output)) continue;
    graph.remove(node);
    node.output.setConstant(tensor);
  }
}

/** Returns a copy of the graph with its Constant nodes replaced by initializers. */
export function withLiftedConstants(source: Graph): Graph {
  const graph = source.clone();
  liftConstants(graph);
  return graph;
}
