/**
 * Hadamard rotation, after Ashkboos et al., "QuaRot: Outlier-Free 4-Bit Inference in Rotated LLMs", 2024.
 *
 * Multiplying a layer's input and its weights by the same orthogonal matrix leaves their product unchanged. A Hadamard
 * matrix spreads one large channel evenly over many, which lowers the maximum that sets the quantization scale. Here
 * the rotation is block-diagonal, so that it is cheap at run time.
 */

import { required } from '../../../common/errors.js';
import { Tensor } from '../../../ir/graph/tensor.js';
import { HADAMARD_ROTATION } from './defaults.js';

/** The block sizes that a rotation may have, in channels, in ascending order. */
export const ROTATION_SIZES: readonly number[] = HADAMARD_ROTATION.sizes;

/** The largest block size for which `OUTPUT_SIGNS` is defined. */
const MAX_ROTATION_SIZE = 64;

/**
 * Returns the sign by which one output of the transform is multiplied: (-1)^(b0·b1 + b2·b3 + b4·b5), for the bits b of
 * its index. This pattern matches no row of the Hadamard matrix, so no single input channel gives all the outputs the
 * same sign.
 */
function computeOutputSign(index: number): number {
  const bit = (position: number): number => (index >> position) & 1;
  const exponent = bit(0) * bit(1) + bit(2) * bit(3) + bit(4) * bit(5);
  return exponent % 2 ? -1 : 1;
}

const OUTPUT_SIGNS = Float32Array.from({ length: MAX_ROTATION_SIZE }, (_, index) => computeOutputSign(index));

/** Rotates each block of `size` consecutive values in place, by the fast Walsh-Hadamard transform. Returns `values`. */
export function applyHadamardRotation(values: Float32Array, size: number): Float32Array {
  for (let stride = 1; stride < size; stride *= 2) {
    for (let start = 0; start < values.length; start += 2 * stride) {
      for (let i = start; i < start + stride; i++) {
        const other = values[i + stride];
        values[i + stride] = values[i] - other;
        values[i] += other;
      }
    }
  }
  const normalization = 1 / Math.sqrt(size);
  // `size` is a power of two, so the mask gives the index within the block.
  for (let i = 0; i < values.length; i++) values[i] *= normalization * OUTPUT_SIGNS[i & (size - 1)];
  return values;
}

const matricesBySize = new Map<number, Tensor>();

/**
 * Returns the [size, size] matrix R for which `row · R` equals `applyHadamardRotation(row, size)`. Each is built once.
 */
export function getHadamardMatrix(size: number): Tensor {
  if (!matricesBySize.has(size)) {
    const identity = new Float32Array(size * size);
    for (let i = 0; i < size; i++) identity[i * size + i] = 1;
    matricesBySize.set(size, Tensor.from('float32', applyHadamardRotation(identity, size), [size, size]));
  }
  return required(matricesBySize.get(size), 'rotation matrix');
}
