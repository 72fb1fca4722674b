import { required } from '../../../common/errors.js';
import { Tensor } from '../../../ir/graph/tensor.js';

/** Flips about half of a block's outputs, so that no one input gives them all the same sign. */
const signAt = (output: number): number =>
  (output & (output >> 1) & 0x15).toString(2).replaceAll('0', '').length % 2 ? -1 : 1;
const SIGNS = Float32Array.from({ length: 64 }, (_, output) => signAt(output));

/** The sizes of block that a rotation may have. */
export const ROTATION_SIZES = [16, 64];

/**
 * Multiplies each block of values by an orthogonal Hadamard matrix, in place. That spreads an outlier over its block, and
 * leaves the product of two vectors as it was (QuaRot: Ashkboos et al., 2024).
 */
export function applyHadamardRotation(values: Float32Array, size: number): Float32Array {
  for (let span = 1; span < size; span *= 2) {
    for (let start = 0; start < values.length; start += 2 * span) {
      for (let at = start; at < start + span; at++) {
        const other = values[at + span];
        values[at + span] = values[at] - other;
        values[at] += other;
      }
    }
  }
  const norm = 1 / Math.sqrt(size);
  for (let at = 0; at < values.length; at++) values[at] *= norm * SIGNS[at & (size - 1)];
  return values;
}

const matrices = new Map<number, Tensor>();

/** What a row is multiplied by to rotate it. */
export function getHadamardMatrix(size: number): Tensor {
  const identity = new Float32Array(size * size).map((_, at) => Number(at % (size + 1) === 0));
  if (!matrices.has(size))
    matrices.set(size, Tensor.from('float32', applyHadamardRotation(identity, size), [size, size]));
  return required(matrices.get(size), 'rotation');
}
