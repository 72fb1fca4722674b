/** Reads and writes files of any size, and manages *scratch* space: the temporary folders of one command. */

import { closeSync, openSync, readSync, statSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { describeError, KenosisError } from './errors.js';
import { createTemporaryFolder, type TemporaryFolder } from './temporary-folder.js';

/** The most bytes in one read or write call. Node refuses 2 GiB or more. */
export const MAX_BYTES_PER_IO_CALL = 2 ** 30;

/** Reads `length` bytes from `offset`. The result is shorter if the file ends first. */
export function readRange(path: string, offset: number, length: number): Uint8Array {
  const bytes = new Uint8Array(length);
  const file = openSync(path, 'r');
  try {
    let filled = 0;
    while (filled < length) {
      const count = readSync(file, bytes, filled, Math.min(MAX_BYTES_PER_IO_CALL, length - filled), offset + filled);
      if (!count) break;
      filled += count;
    }
    return bytes.subarray(0, filled);
  } finally {
    closeSync(file);
  }
}

/** Wraps a failure to write to the system's temporary folder in an error that names the remedy. */
export function createScratchError(error: unknown): KenosisError {
  const message = `Cannot write to the temporary folder ${tmpdir()}: ${describeError(error)}. Point TMPDIR at another.`;
  return new KenosisError('cannot-write', message, error);
}

/**
 * Writes a file of any size. `path` must be in a scratch folder, since the error message blames TMPDIR for any failure.
 */
export function writeScratchFile(path: string, bytes: Uint8Array): void {
  try {
    writeFileSync(path, bytes.subarray(0, MAX_BYTES_PER_IO_CALL));
    for (let offset = MAX_BYTES_PER_IO_CALL; offset < bytes.length; offset += MAX_BYTES_PER_IO_CALL)
      writeFileSync(path, bytes.subarray(offset, offset + MAX_BYTES_PER_IO_CALL), { flag: 'a' });
  } catch (error) {
    throw createScratchError(error);
  }
}

/** A set of temporary folders, which are created on demand and removed together. */
export class Scratch {
  readonly #folders: TemporaryFolder[] = [];

  /** Creates a new empty folder, and returns its path. */
  async createFolder(): Promise<string> {
    try {
      const folder = createTemporaryFolder(tmpdir());
      this.#folders.push(folder);
      return folder.path;
    } catch (error) {
      throw createScratchError(error);
    }
  }

  /** Deletes all the folders, with their contents. */
  remove(): void {
    for (const folder of this.#folders.splice(0)) folder.remove();
  }
}

/** Runs `work` with scratch space, which is removed afterwards. */
export async function withScratch<T>(work: (scratch: Scratch) => Promise<T>): Promise<T> {
  const scratch = new Scratch();
  try {
    return await work(scratch);
  } finally {
    scratch.remove();
  }
}

/** Runs `work` with one temporary folder, which is removed afterwards. */
export function withScratchFolder<T>(work: (folder: string) => Promise<T>): Promise<T> {
  return withScratch(async (scratch) => work(await scratch.createFolder()));
}

/** Whether a path is a folder. An inaccessible path gives false, so that the code that then opens it reports the error. */
export function isFolder(path: string): boolean {
  try {
    return statSync(path).isDirectory();
  } catch {
    return false;
  }
}

/** The size of each chunk that `readFileChunks` yields: 64 MiB. */
const CHUNK_BYTES = 2 ** 26;

/** Reads a file of any size lazily, one chunk at a time. */
export function* readFileChunks(path: string): Generator<Uint8Array> {
  const { size } = statSync(path);
  for (let offset = 0; offset < size; offset += CHUNK_BYTES)
    yield readRange(path, offset, Math.min(CHUNK_BYTES, size - offset));
}
