import { isUtf8 } from 'node:buffer';
import { readFileSync, statSync } from 'node:fs';
import { KenosisError, reasonOf } from '../../support/errors.js';

class UnknownEncoding extends Error {}

/** Well within the longest string that Node can hold. */
const MAX_BYTES = 2 ** 28;

/** Text in Latin letters has a zero in every other byte as UTF-16. A stray NUL does not make it so. */
function wideEncodingOf(bytes: Buffer): string | undefined {
  const mark = bytes.toString('hex', 0, 2);
  if (mark === 'fffe' || mark === 'feff') return mark === 'fffe' ? 'utf-16le' : 'utf-16be';
  const start = bytes.subarray(0, 200);
  const [even, odd] = [0, 1].map((parity) => start.filter((byte, i) => byte === 0 && i % 2 === parity).length);
  if (Math.abs(even - odd) <= Math.max(1, start.length / 8)) return undefined;
  return odd > even ? 'utf-16le' : 'utf-16be';
}

/** Western text has an accent here and there. Other scripts' code pages have runs of such bytes, or ones that it lacks. */
function isWestern(bytes: Buffer): boolean {
  const text = bytes.toString('latin1');
  const high = text.match(/[\x80-\xff]/g)?.length ?? 0;
  const inRuns = text.match(/[\x80-\xff]{4,}|[\x81-\x83\x88\x89\x8d\x8f\x90\x9d]/g)?.join('').length ?? 0;
  return 3 * inRuns < high;
}

function decodeText(bytes: Buffer): string {
  const wide = wideEncodingOf(bytes);
  if (wide) return new TextDecoder(wide).decode(bytes);
  if (isUtf8(bytes)) return new TextDecoder().decode(bytes);
  if (isWestern(bytes)) return new TextDecoder('windows-1252').decode(bytes);
  throw new UnknownEncoding();
}

/** As UTF-8, UTF-16 or Windows-1252, whichever it is. */
export function readText(path: string): string {
  try {
    if (statSync(path).size > MAX_BYTES) throw new Error('it is over the limit of 256 MiB for a text file');
    return decodeText(readFileSync(path)).replaceAll('\0', '');
  } catch (error) {
    if (error instanceof UnknownEncoding) {
      const remedy = 'Save it as UTF-8, as `iconv -f SHIFT_JIS -t UTF-8` does';
      throw new KenosisError(
        'invalid-data',
        `${path} is not UTF-8, and its encoding, such as Shift-JIS or GBK, cannot be told. ${remedy}.`,
      );
    }
    const message = `Cannot read ${path}: ${reasonOf(error)}. Check the path and the file.`;
    throw new KenosisError('invalid-data', message, error);
  }
}

export function readLines(path: string): string[] {
  return readText(path).split(/\r\n|[\r\n]/);
}

/** A spreadsheet quotes a whole line where it took it for one cell, and adds empty cells. */
export function unquoted(line: string): string {
  return /^\s*"((?:[^"]|"")*)"[\s,;]*$/.exec(line)?.[1].replaceAll('""', '"') ?? line;
}
