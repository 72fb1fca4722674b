import { unzipSync } from 'fflate';
import { type NpyArray, openNpy } from './npy.js';

export const MAX_NPZ_BYTES = 2 ** 32 - 1;
/** No deflate stream expands further, so a larger claim is false. */
const MAX_COMPRESSION = 1032;

export function npzTooLarge(): Error {
  return new Error('it unpacks to more than the limit of 4 GiB; use several files, or one .npy');
}

/** An array is opened only when asked for, so that one of names or objects beside the inputs does no harm. */
export function openNpz(bytes: Uint8Array): Map<string, () => NpyArray> {
  let unpacked = 0;
  let entries = 0;
  const isArray = (name: string): boolean => name.endsWith('.npy');
  // A first walk only adds up the declared sizes, so that nothing is allocated for an archive that we refuse.
  unzipSync(bytes, {
    filter({ name, originalSize }) {
      unpacked += isArray(name) ? originalSize : 0;
      if (unpacked > MAX_NPZ_BYTES) throw npzTooLarge();
      if (unpacked > bytes.length * MAX_COMPRESSION || ++entries > bytes.length) throw new Error('it is damaged');
      return false;
    },
  });
  const members = Object.entries(unzipSync(bytes, { filter: ({ name }) => isArray(name) }));
  return new Map(
    members.map(([name, data]) => [
      name.slice(0, -'.npy'.length),
      () => openNpy(data.length, (offset, length) => data.subarray(offset, offset + length)),
    ]),
  );
}
