import { readFileSync, statSync } from 'node:fs';
import { KenosisError, reasonOf } from '../../support/errors.js';

/** Well within the longest string that Node can hold. */
const MAX_BYTES = 2 ** 28;

function decodeText(bytes: Buffer): string {
  const start = bytes.subarray(0, 200);
  const zeros = [0, 1].map((parity) => start.filter((byte, i) => byte === 0 && i % 2 === parity).length);
  const marked = start.toString('hex', 0, 2);
  if (marked === 'fffe' || (marked !== 'feff' && zeros[1] > zeros[0])) return new TextDecoder('utf-16le').decode(bytes);
  if (marked === 'feff' || zeros[0]) return new TextDecoder('utf-16be').decode(bytes);
  try {
    return new TextDecoder('utf-8', { fatal: true }).decode(bytes);
  } catch {
    return new TextDecoder('windows-1252').decode(bytes);
  }
}

/** As UTF-8, UTF-16 or Windows-1252, whichever it is. */
export function readText(path: string): string {
  try {
    if (statSync(path).size > MAX_BYTES) throw new Error('it is over the limit of 256 MiB for a text file');
    return decodeText(readFileSync(path));
  } catch (error) {
    throw new KenosisError(
      'invalid-data',
      `Cannot read ${path}: ${reasonOf(error)}. Check the path and the file.`,
      error,
    );
  }
}

export function readLines(path: string): string[] {
  return readText(path)
    .replaceAll('\0', '')
    .split(/\r\n|[\r\n]/);
}

/** A spreadsheet quotes a whole line where it took it for one cell, and adds empty cells. */
export function unquoted(line: string): string {
  return /^\s*"((?:[^"]|"")*)"[\s,;]*$/.exec(line)?.[1].replaceAll('""', '"') ?? line;
}
