import { closeSync, openSync, readSync, statSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { describeError, KenosisError } from './errors.js';
import { createTemporaryFolder, type TemporaryFolder } from './temporary-folder.js';

/** Node refuses a single read or write of 2 GiB. */
export const MAX_TRANSFER_BYTES = 2 ** 30;

/** Shorter than asked where the file ends first. */
export function readRange(path: string, offset: number, length: number): Uint8Array {
  const bytes = new Uint8Array(length);
  const file = openSync(path, 'r');
  try {
    let filled = 0;
    while (filled < length) {
      const count = readSync(file, bytes, filled, Math.min(MAX_TRANSFER_BYTES, length - filled), offset + filled);
      if (!count) break;
      filled += count;
    }
    return bytes.subarray(0, filled);
  } finally {
    closeSync(file);
  }
}

export function createScratchError(error: unknown): KenosisError {
  const message = `Cannot write to the temporary folder ${tmpdir()}: ${describeError(error)}. Point TMPDIR at another.`;
  return new KenosisError('cannot-write', message, error);
}

export function writeScratchFile(path: string, bytes: Uint8Array): void {
  try {
    writeFileSync(path, bytes.subarray(0, MAX_TRANSFER_BYTES));
    for (let at = MAX_TRANSFER_BYTES; at < bytes.length; at += MAX_TRANSFER_BYTES)
      writeFileSync(path, bytes.subarray(at, at + MAX_TRANSFER_BYTES), { flag: 'a' });
  } catch (error) {
    throw createScratchError(error);
  }
}

/** Temporary folders that are made when first needed, and last as long as one command. */
export class Scratch {
  readonly #folders: TemporaryFolder[] = [];

  async folder(): Promise<string> {
    try {
      const folder = createTemporaryFolder(tmpdir());
      this.#folders.push(folder);
      return folder.path;
    } catch (error) {
      throw createScratchError(error);
    }
  }

  remove(): void {
    for (const folder of this.#folders.splice(0)) folder.remove();
  }
}

export async function withScratch<T>(work: (scratch: Scratch) => Promise<T>): Promise<T> {
  const scratch = new Scratch();
  try {
    return await work(scratch);
  } finally {
    scratch.remove();
  }
}

export function withScratchFolder<T>(work: (folder: string) => Promise<T>): Promise<T> {
  return withScratch(async (scratch) => work(await scratch.folder()));
}

/** False too for a path that cannot be looked at, which its reader then reports. */
export function isFolder(path: string): boolean {
  try {
    return statSync(path).isDirectory();
  } catch {
    return false;
  }
}

const PIECE = 2 ** 26;

/** A file of any size, a piece at a time. */
export function* readFileChunks(path: string): Generator<Uint8Array> {
  const { size } = statSync(path);
  for (let at = 0; at < size; at += PIECE) yield readRange(path, at, Math.min(PIECE, size - at));
}
