/**
 * Group-wise weights in the layout of ONNX Runtime's MatMulNBits: uint8 rows, in which each value is stored plus half its range,
 * and two 4-bit values share a byte. Unlike ONNX's int4 type, every build of the runtime can read this layout.
 */

import { roundUp } from '../../../common/math.js';
import type { Graph } from '../../../ir/graph/graph.js';
import type { Value } from '../../../ir/graph/node.js';
import { Tensor } from '../../../ir/graph/tensor.js';
import { DATA_TYPES } from '../../../ir/onnx/tensors.js';
import type { QuantizedSlice } from './quantize-matrices.js';

const BITS_PER_BYTE = 8;

/** Returns the stored value that stands for zero, which is MatMulNBits's default zero point. */
const getZeroPoint = (bits: number): number => 2 ** (bits - 1);

/** Returns the length of a slice's rows once their last group has been filled with zeros. */
const getPaddedLength = ({ quantized, groupSize = 2 }: QuantizedSlice): number => roundUp(quantized.dims[1], groupSize);

/** The results of `packWeights`. A tied embedding and its layer must get the same tensor, so that it is stored once. */
const packedWeights = new WeakMap<Tensor, Tensor>();

/** Returns a slice's values as uint8, shaped [output channels, bytes of a padded row]. */
export function packWeights(slice: QuantizedSlice): Tensor {
  const { quantized, bits } = slice;
  const cached = packedWeights.get(quantized);
  if (cached) return cached;
  const [rowCount, rowLength] = quantized.dims;
  const paddedLength = getPaddedLength(slice);
  const source = quantized.bytes();
  const data = new Uint8Array((rowCount * paddedLength * bits) / BITS_PER_BYTE);
  const mask = 2 ** bits - 1;
  const zeroPoint = getZeroPoint(bits);
  for (let row = 0; row < rowCount; row++) {
    for (let column = 0; column < paddedLength; column++) {
      const sourceBit = (row * rowLength + column) * bits;
      const targetBit = (row * paddedLength + column) * bits;
      const twosComplement =
        column < rowLength ? source[Math.floor(sourceBit / BITS_PER_BYTE)] >> (sourceBit % BITS_PER_BYTE) : 0;
      data[Math.floor(targetBit / BITS_PER_BYTE)] |=
        ((twosComplement + zeroPoint) & mask) << (targetBit % BITS_PER_BYTE);
    }
  }
  const packed = Tensor.of({ type: 'uint8', dims: [rowCount, data.length / rowCount], data });
  packedWeights.set(quantized, packed);
  return packed;
}

/**
 * Adds the nodes that turn packed weights back into their signed values, as float32 of [output channels, input channels]. The
 * runtime folds them when it loads the model.
 */
export function addUnpacking(graph: Graph, packed: Value, slice: QuantizedSlice): Value {
  const [rowCount, rowLength] = slice.quantized.dims;
  let unsigned = packed;
  if (slice.bits === 4) {
    // Each byte is taken twice. The left shift drops the high half of the first copy.
    const bytes = graph.op('Unsqueeze', [packed, graph.ints([-1])]);
    const raised = graph.op('BitShift', [bytes, graph.constant(Tensor.from('uint8', [4, 0]))], { direction: 'LEFT' });
    const nibbles = graph.op('BitShift', [raised, graph.scalar(4, 'uint8')], { direction: 'RIGHT' });
    unsigned = graph.op('Reshape', [nibbles, graph.ints([rowCount, -1])]);
  }
  const rows = getPaddedLength(slice) > rowLength ? graph.slice(unsigned, 0, rowLength, 1) : unsigned;
  const floats = graph.op('Cast', [rows], { to: DATA_TYPES.float32 });
  return graph.op('Sub', [floats, graph.scalar(getZeroPoint(slice.bits))], {}, `${packed.name}_unpacked`);
}
