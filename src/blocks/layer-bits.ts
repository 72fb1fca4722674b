import type { LayerBits } from '../api/measures.js';
import type { Graph } from '../graph/graph.js';
import type { Node, Value } from '../graph/node.js';
import { dequantizerOf } from '../graph/qdq.js';
import type { Tensor } from '../graph/tensor.js';
import { allNodes } from '../measure/kernels/kernels.js';
import { hasFourBits } from '../onnx/tensors.js';

/** Through the steps that the runtime folds at load. A subgraph's constant is the outer graph's. */
function codesBehind(value: Value | undefined): Tensor | undefined {
  const producer = value?.producer;
  return producer && ['Transpose', 'Reshape', 'Cast'].includes(producer.type)
    ? codesBehind(producer.input)
    : value?.constant;
}

function bitsOf(node: Node): LayerBits[] {
  const dequantizer = node.type === 'MatMul' ? dequantizerOf(node.inputs[1]) : undefined;
  const blockSize = dequantizer?.number('block_size', 0) || null;
  const codes = codesBehind(node.type === 'Gather' ? node.input : blockSize ? dequantizer?.input : undefined);
  const bits = codes && hasFourBits(codes) ? 4 : 8;
  if (codes?.dims.length !== 2 || (bits === 8 && codes.type !== 'int8')) return [];
  return [{ name: node.label, operator: node.type, bits, blockSize }];
}

/** The layers of a written model that have their weights in blocks, and the tables beside them. */
export function layerBitsOf(...graphs: Graph[]): LayerBits[] {
  const all = graphs.flatMap(allNodes).flatMap(bitsOf);
  return all.some(({ blockSize }) => blockSize) ? all : [];
}
