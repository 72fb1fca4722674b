import type { Graph } from './graph/graph.js';
import type { Node, Value } from './graph/node.js';
import type { Tensor } from './graph/tensor.js';
import { isQuantizeOrDequantize } from './operators.js';

/**
 * PyTorch exports a per-tensor scale and zero point with the shape [1]. QuantizeLinear and DequantizeLinear accept that,
 * but ONNX Runtime then fuses them into kernels that do not, and fails to load the model.
 */

/** Returns the tensor that a value holds: an initializer or a Constant, perhaps behind Identity nodes. */
function readTensor({ constant, producer }: Value): Tensor | undefined {
  if (producer?.type === 'Identity') return readTensor(producer.input);
  const attribute = producer?.type === 'Constant' ? producer.attributes.get('value') : undefined;
  return attribute && 'tensor' in attribute ? attribute.tensor : constant;
}

/** Whether a node is a Q or a DQ whose scale has the shape [1]. */
export function hasOneElementScale(node: Node): boolean {
  const scale = isQuantizeOrDequantize(node) ? node.inputs[1] : undefined;
  return scale !== undefined && String(readTensor(scale)?.dims) === '1';
}

/** Reshapes each one-element scale, and its zero point, to a scalar, in place. */
export function makeQdqParametersScalar(graph: Graph): void {
  for (const node of graph.nodes().filter(hasOneElementScale)) {
    for (const index of [1, 2]) {
      const parameter = node.inputs[index];
      if (parameter) node.setInput(index, graph.op('Reshape', [parameter, graph.ints([])]));
    }
  }
}
