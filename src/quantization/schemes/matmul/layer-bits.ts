/**
 * Reads the bit width and group size (`blockSize`, as ONNX calls it) of each layer back from a quantized model, for the
 * `inspect` command and the summary. It recognizes the patterns that `emit-quantized-matmuls.ts` writes.
 */

import type { LayerBits } from '../../../common/api/measures.js';
import { listAllNodes } from '../../../evaluation/kernels/kernels.js';
import type { Graph } from '../../../ir/graph/graph.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { findDequantizeProducer } from '../../../ir/graph/qdq.js';
import type { Tensor } from '../../../ir/graph/tensor.js';
import { isInt4Tensor } from '../../../ir/onnx/tensors.js';
import { isMatMulNBits } from '../../../ir/operators.js';

/**
 * Returns the stored constant behind a value, looking through the Transposes, Reshapes and Casts that the runtime folds
 * at load.
 */
export function findStoredConstant(value: Value | undefined): Tensor | undefined {
  const producer = value?.producer;
  return producer && ['Transpose', 'Reshape', 'Cast'].includes(producer.type)
    ? findStoredConstant(producer.input)
    : value?.constant;
}

/** Returns the bit width of the quantized matrix behind a value, also if it is packed, or undefined for any other value. */
function readBits(value: Value | undefined): LayerBits['bits'] | undefined {
  const { constant, producer } = value ?? {};
  if (producer?.type === 'BitShift') return 4;
  if (producer)
    return /^(Transpose|Reshape|Cast|Slice|Sub)$/.test(producer.type) ? readBits(producer.input) : undefined;
  if (constant?.dims.length !== 2) return undefined;
  if (isInt4Tensor(constant)) return 4;
  return constant.type === 'int8' || constant.type === 'uint8' ? 8 : undefined;
}

/** Finds the quantized values and the group size behind a MatMul's weights, if they are group-wise. */
function findGroupWiseWeights({ inputs: [, weights] }: Node): { quantized?: Value; groupSize: number | null } {
  // For a target runtime with a group-wise kernel, the pattern is DequantizeLinear(quantized, scales) with a `block_size`.
  const dequantizer = findDequantizeProducer(weights);
  if (dequantizer?.number('block_size', 0))
    return { quantized: dequantizer.input, groupSize: dequantizer.number('block_size', 0) };

  // For other targets it is Transpose(Mul(Cast(quantized), Gather(scales, groupOfChannel))).
  const mul = weights?.producer?.type === 'Transpose' ? weights.producer.input.producer : undefined;
  const gather = mul?.type === 'Mul' ? mul.inputs[1]?.producer : undefined;
  const groupOfChannel = gather?.type === 'Gather' ? gather.inputs[1]?.constant?.numbers() : undefined;
  if (!groupOfChannel) return { groupSize: null };
  return { quantized: mul?.input, groupSize: groupOfChannel.lastIndexOf(0) + 1 };
}

/** Returns one entry if the weights are quantized, and none otherwise. */
function describeWeights(node: Node, bits: LayerBits['bits'] | undefined, groupSize: number | null): LayerBits[] {
  return bits ? [{ name: node.displayName, operator: node.type, bits, blockSize: groupSize }] : [];
}

/**
 * Returns the entries for one node. An embedding that mixes bit widths has an entry for each range of consecutive rows
 * of one width.
 */
function describeNode(node: Node): LayerBits[] {
  if (node.type === 'MatMul') {
    const { quantized, groupSize } = findGroupWiseWeights(node);
    return describeWeights(node, readBits(quantized), groupSize);
  }
  if (isMatMulNBits(node))
    return describeWeights(node, node.number('bits', 4) === 8 ? 8 : 4, node.number('block_size', 0));
  if (node.type === 'MatMulInteger') return describeWeights(node, readBits(node.inputs[1]), null);
  if (node.type !== 'Gather') return [];
  const embeddingSlices = node.input.producer?.type === 'Concat' ? node.input.producer.operands : [node.input];
  return embeddingSlices.flatMap((slice) => describeWeights(node, readBits(slice), null));
}

/**
 * Lists the group-wise and dynamically quantized layers of a model, along with its quantized embeddings.
 * The list is empty for a model that has no such layer.
 */
export function listLayerBits(...graphs: Graph[]): LayerBits[] {
  const entries = graphs.flatMap(listAllNodes).flatMap(describeNode);
  return entries.some(({ blockSize, operator }) => blockSize || operator === 'MatMulInteger') ? entries : [];
}
