import type { Graph } from '../ir/graph/graph.js';
import type { Attribute } from '../ir/graph/node.js';
import { Tensor } from '../ir/graph/tensor.js';

function tensorOf(attribute: Attribute | undefined): Tensor | undefined {
  if (!attribute) return undefined;
  if ('tensor' in attribute) return attribute.tensor;
  if ('float' in attribute) return Tensor.from('float32', [attribute.float], []);
  if ('floats' in attribute) return Tensor.from('float32', attribute.floats);
  if ('int' in attribute)
    return Number.isSafeInteger(attribute.int) ? Tensor.from('int64', [attribute.int], []) : undefined;
  return 'ints' in attribute && attribute.ints.every(Number.isSafeInteger)
    ? Tensor.from('int64', attribute.ints)
    : undefined;
}

/** Constant nodes become initializers. */
export function liftConstants(graph: Graph): void {
  for (const node of graph.nodes()) {
    const constant =
      node.isStandardDomain && node.type === 'Constant' && tensorOf(node.attributes.values().next().value);
    if (!constant || graph.outputs.includes(node.output)) continue;
    graph.remove(node);
    node.output.setConstant(constant);
  }
}

/** The same, in a copy. */
export function withLiftedConstants(source: Graph): Graph {
  const graph = source.clone();
  liftConstants(graph);
  return graph;
}
