/**
 * The marker file that Kenosis leaves in each folder that it writes. It lists the written files with their digests, so
 * that a later run can tell that replacing the folder loses nothing of the user's. docs/reference/formats.md specifies the format.
 */

import { createHash } from 'node:crypto';
import { existsSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { readFileChunks } from '../../common/files.js';
import { parseJson } from '../../common/json.js';
import { readText, splitLines } from '../../common/text.js';
import { asJsonObject } from '../../data/configs/fields.js';

/** The name of the marker file, at the root of the written folder. */
export const MARKER_FILE = '.kenosis';

/** The current format, which is JSON. Format 1 is plain text with one path per line, and is still read. */
const FORMAT_VERSION = 2;

/** The SHA-256 of each written file, by its path relative to the folder. A format 1 marker has no digests. */
export type FileDigests = Map<string, string | undefined>;

/** Returns a file's SHA-256 in hexadecimal. */
export function hashFile(path: string): string {
  const hash = createHash('sha256');
  for (const chunk of readFileChunks(path)) hash.update(chunk);
  return hash.digest('hex');
}

/** Returns the contents of the marker file that lists these files. */
export function encodeMarker(digests: FileDigests): Uint8Array {
  return Buffer.from(`${JSON.stringify({ format: FORMAT_VERSION, files: Object.fromEntries(digests) }, null, 2)}\n`);
}

/**
 * Reads a folder's marker, in either format. A folder without a marker lists no files. Throws if the marker has an
 * unknown format.
 */
export function readMarker(folder: string): FileDigests {
  const path = join(folder, MARKER_FILE);
  const text = existsSync(path) ? readText(path) : '';
  const isJson = /^\{\s/.test(text);
  if (!isJson) return new Map(splitLines(text).map((line) => [line, undefined]));
  const { format, files } = asJsonObject(parseJson(text));
  if (format !== FORMAT_VERSION) throw new Error('a later Kenosis wrote it');
  return new Map(Object.entries(asJsonObject(files)).map(([name, digest]) => [name, String(digest)]));
}

/** Whether a listed file has changed since Kenosis wrote it. `path` is relative to `folder`. */
export function isEdited(folder: string, path: string, digests: FileDigests): boolean {
  const digest = digests.get(path);
  if (digest) return hashFile(join(folder, path)) !== digest;
  // Format 1 has no digests. The marker is written last, so a file with a later modification time has been edited.
  return statSync(join(folder, path)).mtimeMs > statSync(join(folder, MARKER_FILE)).mtimeMs;
}
