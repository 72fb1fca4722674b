import type { LayerBits } from '../../../common/api/measures.js';
import { listAllNodes } from '../../../evaluation/kernels/kernels.js';
import type { Graph } from '../../../ir/graph/graph.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { findDequantizeProducer } from '../../../ir/graph/qdq.js';
import type { Tensor } from '../../../ir/graph/tensor.js';
import { isInt4Tensor } from '../../../ir/onnx/tensors.js';

/** Through the steps that the runtime folds at load. A subgraph's constant is the outer graph's. */
export function findQuantizedConstant(value: Value | undefined): Tensor | undefined {
  const producer = value?.producer;
  return producer && ['Transpose', 'Reshape', 'Cast'].includes(producer.type)
    ? findQuantizedConstant(producer.input)
    : value?.constant;
}

/** A layer's blocks lie behind a DequantizeLinear, or behind a Mul by scales that a Gather spreads over each block. */
function blocksOf({ inputs: [, weights] }: Node): { codes?: Tensor; blockSize: number | null } {
  const dequantizer = findDequantizeProducer(weights);
  if (dequantizer?.number('block_size', 0))
    return { codes: findQuantizedConstant(dequantizer.input), blockSize: dequantizer.number('block_size', 0) };
  const restorer = weights?.producer?.type === 'Transpose' ? weights.producer.input.producer : undefined;
  const spreader = restorer?.type === 'Mul' ? restorer.inputs[1]?.producer : undefined;
  const blocks = spreader?.type === 'Gather' ? spreader.inputs[1]?.constant?.numbers() : undefined;
  return blocks
    ? { codes: findQuantizedConstant(restorer?.input), blockSize: blocks.lastIndexOf(0) + 1 }
    : { blockSize: null };
}

function bitsOfCodes(node: Node, codes: Tensor | undefined, blockSize: number | null): LayerBits[] {
  const bits = codes && isInt4Tensor(codes) ? 4 : 8;
  if (codes?.dims.length !== 2 || (bits === 8 && codes.type !== 'int8')) return [];
  return [{ name: node.label, operator: node.type, bits, blockSize }];
}

function bitsOf(node: Node): LayerBits[] {
  if (node.type === 'MatMul') {
    const { codes, blockSize } = blocksOf(node);
    return bitsOfCodes(node, codes, blockSize);
  }
  if (node.type === 'MatMulInteger') return bitsOfCodes(node, findQuantizedConstant(node.inputs[1]), null);
  if (node.type !== 'Gather') return [];
  const table = node.input.producer?.type === 'Concat' ? node.input.producer.operands : [node.input];
  return table.flatMap((span) => bitsOfCodes(node, findQuantizedConstant(span), null));
}

/** The layers of a written model that have their weights in blocks or dynamic quantization, and the tables beside them. */
export function listLayerBits(...graphs: Graph[]): LayerBits[] {
  const all = graphs.flatMap(listAllNodes).flatMap(bitsOf);
  return all.some(({ blockSize, operator }) => blockSize || operator === 'MatMulInteger') ? all : [];
}
