import { buffer } from 'node:stream/consumers';
import { zipMembers } from '../files/archives.js';
import { type NpyArray, openNpy } from './npy.js';

const MAX_BYTES = 2 ** 32 - 1;
const SUFFIX = '.npy';

/** An array is opened only when asked for, so that one of names or objects beside the inputs does no harm. */
export async function openNpz(path: string): Promise<Map<string, () => NpyArray>> {
  const arrays = new Map<string, () => NpyArray>();
  let unpacked = 0;
  for await (const { name, size, open } of zipMembers(path)) {
    if (!name.endsWith(SUFFIX)) continue;
    unpacked += size;
    if (unpacked > MAX_BYTES)
      throw new Error('it unpacks to more than the limit of 4 GiB; use several files, or one .npy');
    const data = await buffer(await open());
    const read = (offset: number, length: number): Uint8Array => data.subarray(offset, offset + length);
    arrays.set(name.slice(0, -SUFFIX.length), () => openNpy(data.length, read));
  }
  return arrays;
}
