/** Reads NumPy's .npz format: a ZIP archive with one .npy file for each named array. */

import { buffer } from 'node:stream/consumers';
import { zipMembers } from '../files/archives.js';
import { type NpyArray, openNpy } from './npy.js';

/** The limit on the total size of an archive's arrays, all of which are held in memory. */
const MAX_UNPACKED_BYTES = 2 ** 32 - 1;
const NPY_EXTENSION = '.npy';

/**
 * Unpacks an archive, and returns an opener for each array by name. An array is parsed only when it is opened, so an
 * unused array of strings or objects causes no error.
 */
export async function openNpz(path: string): Promise<Map<string, () => NpyArray>> {
  const arrays = new Map<string, () => NpyArray>();
  let unpackedBytes = 0;
  for await (const { name, size, open } of zipMembers(path)) {
    if (!name.endsWith(NPY_EXTENSION)) continue;
    unpackedBytes += size;
    if (unpackedBytes > MAX_UNPACKED_BYTES)
      throw new Error('it unpacks to more than the limit of 4 GiB; use several files, or one .npy');
    const data = await buffer(await open());
    const read = (offset: number, length: number): Uint8Array => data.subarray(offset, offset + length);
    arrays.set(name.slice(0, -NPY_EXTENSION.length), () => openNpy(data.length, read));
  }
  return arrays;
}
