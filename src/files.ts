import { closeSync, openSync, readSync } from 'node:fs';
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { KenosisError, reasonOf } from './errors.js';

/** Node refuses a single read or write of 2 GiB. */
export const MAX_TRANSFER = 2 ** 30;

/** Shorter than asked where the file ends first. */
export function readRange(path: string, offset: number, length: number): Uint8Array {
  const bytes = new Uint8Array(length);
  const file = openSync(path, 'r');
  try {
    let filled = 0;
    while (filled < length) {
      const count = readSync(file, bytes, filled, Math.min(MAX_TRANSFER, length - filled), offset + filled);
      if (!count) break;
      filled += count;
    }
    return bytes.subarray(0, filled);
  } finally {
    closeSync(file);
  }
}

export function scratchError(error: unknown): KenosisError {
  const message = `Cannot write to the temporary folder ${tmpdir()}: ${reasonOf(error)}. Point TMPDIR at another.`;
  return new KenosisError('cannot-write', message, error);
}

export async function withScratchFolder<T>(work: (folder: string) => Promise<T>): Promise<T> {
  const folder = await mkdtemp(join(tmpdir(), 'kenosis-')).catch((error: unknown) => {
    throw scratchError(error);
  });
  try {
    return await work(folder);
  } finally {
    await rm(folder, { recursive: true, force: true });
  }
}
