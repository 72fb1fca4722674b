import { createHash } from 'node:crypto';
import { existsSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { readFileChunks } from '../../common/files.js';
import { parseJson } from '../../common/json.js';
import { readText, splitLines } from '../../common/text.js';
import { asFields } from '../../data/configs/fields.js';

/** Says what Kenosis wrote into a folder. A stored format: see docs/record.md. */
export const MARKER_FILE = '.kenosis';
const FORMAT = 2;

/** For each path from the folder, the SHA-256 of what was written there. Format 1 has none. */
export type FileDigests = Map<string, string | undefined>;

export function hashFile(path: string): string {
  const hash = createHash('sha256');
  for (const part of readFileChunks(path)) hash.update(part);
  return hash.digest('hex');
}

export function encodeMarker(written: FileDigests): Uint8Array {
  return Buffer.from(`${JSON.stringify({ format: FORMAT, files: Object.fromEntries(written) }, null, 2)}\n`);
}

/** Format 1 is one path a line. */
export function readMarker(folder: string): FileDigests {
  const path = join(folder, MARKER_FILE);
  const text = existsSync(path) ? readText(path) : '';
  if (!/^\{\s/.test(text)) return new Map(splitLines(text).map((line) => [line, undefined]));
  const { format, files } = asFields(parseJson(text));
  if (format !== FORMAT) throw new Error('a later Kenosis wrote it');
  return new Map(Object.entries(asFields(files)).map(([name, digest]) => [name, String(digest)]));
}

/** Without a digest, a file that is younger than the marker was edited, since the marker was written last. */
export function isEdited(folder: string, path: string, written: FileDigests): boolean {
  const digest = written.get(path);
  if (digest) return hashFile(join(folder, path)) !== digest;
  return statSync(join(folder, path)).mtimeMs > statSync(join(folder, MARKER_FILE)).mtimeMs;
}
