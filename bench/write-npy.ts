import { writeFileSync } from 'node:fs';
import { bytesOf } from '../src/ir/graph/tensor.js';

/** Writes float32 values as a NumPy .npy file of version 1.0, with its header padded to 128 bytes. */
export function writeNpy(path: string, values: Float32Array, dims: readonly number[]): void {
  const header = `{'descr': '<f4', 'fortran_order': False, 'shape': (${dims.join(', ')}), }`.padEnd(117);
  writeFileSync(path, Buffer.concat([Buffer.from(`\x93NUMPY\x01\x00\x76\x00${header}\n`, 'latin1'), bytesOf(values)]));
}
