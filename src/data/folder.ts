import { type Dirent, readdirSync, realpathSync, statSync } from 'node:fs';
import { extname, join } from 'node:path';
import { KenosisError, reasonOf } from '../support/errors.js';
import { readRange } from '../support/files.js';
import type { Job } from '../support/job.js';

const IMAGE_EXTENSION = /^\.(jpe?g|jpe|jfif|png|webp|tiff?|gif|bmp|avif)$/;
const ARRAY_EXTENSION = /^\.np[yz]$/;
/** Not worth opening: a data set may have one beside every image. */
const LABEL_EXTENSION = /^\.(txt|json|xml|csv|tsv|ya?ml|md|db|ini|onnx)$/;
const IMAGE_MAGIC = /^(\xff\xd8\xff|\x89PNG|GIF8[79]a|RIFF.{4}WEBP|II[*+]\0|MM\0[*+]|BM.{12}.\0\0\0|.{4}ftypavif)/s;

export function looksLikeImage(bytes: Uint8Array): boolean {
  return IMAGE_MAGIC.test(Buffer.from(bytes.subarray(0, 18)).toString('latin1'));
}

function kindOf(path: string): 'images' | 'arrays' | undefined {
  const extension = extname(path).toLowerCase();
  if (IMAGE_EXTENSION.test(extension)) return 'images';
  if (ARRAY_EXTENSION.test(extension)) return 'arrays';
  try {
    return !LABEL_EXTENSION.test(extension) && looksLikeImage(readRange(path, 0, 18)) ? 'images' : undefined;
  } catch {
    return undefined;
  }
}

/** A broken link counts as a file, so that it is reported if it is picked. */
function follow(entry: Dirent, path: string): Pick<Dirent, 'isFile' | 'isDirectory'> {
  try {
    return entry.isSymbolicLink() ? statSync(path) : entry;
  } catch {
    return { isFile: () => true, isDirectory: () => false };
  }
}

function* walk(folder: string, seen: Set<string>, job: Job): Generator<string> {
  const real = realpathSync(folder);
  if (seen.has(real)) return;
  seen.add(real);
  // By code unit, so that the order is the same in every locale.
  const entries = readdirSync(folder, { withFileTypes: true }).sort((a, b) => (a.name < b.name ? -1 : 1));
  for (const entry of entries.filter(({ name }) => !name.startsWith('.'))) {
    const path = join(folder, entry.name);
    const target = follow(entry, path);
    try {
      if (target.isDirectory()) yield* walk(path, seen, job);
      else if (target.isFile()) yield path;
    } catch (error) {
      job.warn(`Passed over the folder ${path}: ${reasonOf(error)}.`);
    }
  }
}

/** The images and the arrays at any depth of a folder, in a repeatable order. One file will do as well. */
export function listSamples(path: string, job: Job): { images: string[]; arrays: string[] } {
  const found: { images: string[]; arrays: string[] } = { images: [], arrays: [] };
  const remedy = 'Pass a folder of images (JPEG, PNG, WebP, TIFF, GIF, BMP), or of .npy or .npz files';
  try {
    for (const file of statSync(path).isFile() ? [path] : walk(path, new Set(), job)) {
      const kind = kindOf(file);
      if (kind) found[kind].push(file);
    }
  } catch (error) {
    throw new KenosisError('invalid-data', `Cannot read ${path}: ${reasonOf(error)}. ${remedy}.`, error);
  }
  if (found.images.length + found.arrays.length) return found;
  throw new KenosisError('invalid-data', `There are no samples in ${path}. ${remedy}.`);
}

/** Splits off `count` items at even steps. */
export function pickEvenly<T>(items: readonly T[], count: number): { picked: T[]; rest: T[] } {
  const size = Math.min(count, items.length);
  const chosen = new Set(Array.from({ length: size }, (_, i) => Math.floor(((i + 0.5) * items.length) / size)));
  return { picked: items.filter((_, i) => chosen.has(i)), rest: items.filter((_, i) => !chosen.has(i)) };
}
