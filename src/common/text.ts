/** Reads text files, detecting their encoding. Unicode and Windows-1252 are supported, and other encodings are refused. */

import { isUtf8 } from 'node:buffer';
import { readFileSync, statSync } from 'node:fs';
import iconv from 'iconv-lite';
import { chardet } from 'jschardet';
import { describeError, KenosisError } from './errors.js';

/** The size limit of a text file, which is well within the longest string that Node can hold. */
const MAX_BYTES = 2 ** 28;

const UNICODE_ENCODINGS = ['utf-8', 'utf-16', 'utf-16-le', 'utf-16-be', 'utf-32', 'utf-32-le', 'utf-32-be'];
/**
 * Legacy encodings that are not read, because the detector confuses them with each other on short files. They are still
 * among its candidates, so that such a file is refused, and not misread as Windows-1252.
 */
const REFUSED_ENCODINGS = ['cp932', 'euc-jp', 'gb18030', 'big5', 'cp949', 'cp1251'];
const CANDIDATE_ENCODINGS = ['ascii', ...UNICODE_ENCODINGS, 'cp1252', ...REFUSED_ENCODINGS];
/** The encodings that are read, as the detector reports them. */
const SUPPORTED_ENCODING = /^(ascii|utf-|windows-1252)/i;

/** The decoded contents of a text file. */
export interface TextFile {
  text: string;
  /** The detected encoding, such as "utf-8" or "Windows-1252". */
  encoding: string;
}

function decode(bytes: Buffer): TextFile {
  const detected = chardet.detect(bytes, { includeEncodings: CANDIDATE_ENCODINGS, maxBytes: MAX_BYTES }).encoding;
  // The detector finds no encoding for binary files, but also for text that starts like one, as "BMW" starts like a BMP image.
  if (!detected && !isUtf8(bytes)) throw new Error('it is not text, or its encoding is unknown');
  const encoding = detected ?? 'utf-8';
  if (!SUPPORTED_ENCODING.test(encoding)) throw new Error(`it is not UTF-8, and may be ${encoding}`);
  // iconv-lite 1 reads "UTF-16" as little-endian whatever the byte-order mark says, so the package must stay at 0.7.
  return { text: iconv.decode(bytes, encoding).replaceAll('\0', ''), encoding };
}

/** Reads a Unicode or Windows-1252 file, without its byte-order mark. */
export function readTextFile(path: string): TextFile {
  let remedy = 'Check the path and the file';
  try {
    if (statSync(path).size > MAX_BYTES) throw new Error('it is over the limit of 256 MiB for a text file');
    const bytes = readFileSync(path);
    remedy = 'Save it as UTF-8 text';
    return decode(bytes);
  } catch (error) {
    throw new KenosisError('invalid-data', `Cannot read ${path}: ${describeError(error)}. ${remedy}.`, error);
  }
}

/** Reads a text file, for a caller that does not need its encoding. */
export const readText = (path: string): string => readTextFile(path).text;

/** Splits text at Unix, Windows and classic Mac line endings. A final line ending leaves an empty last line. */
export const splitLines = (text: string): string[] => text.split(/\r\n|[\r\n]/);

/** Reads a text file as lines, including the empty ones. */
export const readLines = (path: string): string[] => splitLines(readText(path));
