/** Walks folders of samples, and picks deterministic subsets of a list. */

import { type Dirent, readdirSync, realpathSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { describeError } from '../../common/errors.js';
import type { Job } from '../../common/job.js';
import { STREAMING_DEFAULTS } from '../defaults.js';
import { isHidden } from './file-kinds.js';

/**
 * Returns the type of an entry's target. A broken link counts as a file, so that the user gets a warning if it is later
 * opened as a sample.
 */
function resolveLink(entry: Dirent, path: string): Pick<Dirent, 'isFile' | 'isDirectory'> {
  try {
    return entry.isSymbolicLink() ? statSync(path) : entry;
  } catch {
    return { isFile: () => true, isDirectory: () => false };
  }
}

/**
 * Yields the files at any depth of a folder, in a deterministic order. Links are followed, and hidden files skipped.
 */
export function* walkFolder(folder: string, job: Job, visitedFolders = new Set<string>()): Generator<string> {
  const realPath = realpathSync(folder);
  if (visitedFolders.has(realPath)) return;
  visitedFolders.add(realPath);
  // Sorting by code unit gives the same order in every locale.
  const entries = readdirSync(folder, { withFileTypes: true }).sort((a, b) => (a.name < b.name ? -1 : 1));
  for (const entry of entries.filter(({ name }) => !isHidden(name))) {
    const path = join(folder, entry.name);
    const target = resolveLink(entry, path);
    try {
      if (target.isDirectory()) yield* walkFolder(path, job, visitedFolders);
      else if (target.isFile()) yield path;
    } catch (error) {
      job.warn(`Ignored the folder ${path}: ${describeError(error)}.`);
    }
  }
}

/** Splits a list into up to `count` items at even intervals, and the rest. Both parts keep their order. */
export function pickEvenly<T>(items: readonly T[], count: number): { picked: T[]; rest: T[] } {
  const pickedCount = Math.min(count, items.length);
  const pickedIndices = new Set(
    Array.from({ length: pickedCount }, (_, i) => Math.floor(((i + 0.5) * items.length) / pickedCount)),
  );
  return { picked: items.filter((_, i) => pickedIndices.has(i)), rest: items.filter((_, i) => !pickedIndices.has(i)) };
}

/**
 * Splits a list like `pickEvenly`, but picks evenly spaced segments of consecutive items. A streaming model, which
 * carries a recurrent state from each input chunk to the next, needs its chunks in sequence. The items must be
 * distinct, because `rest` is found by value.
 */
export function pickConsecutiveSegments<T>(items: readonly T[], count: number): { picked: T[]; rest: T[] } {
  const { chunksPerSegment } = STREAMING_DEFAULTS;
  const segmentIndices = Array.from({ length: Math.floor(items.length / chunksPerSegment) }, (_, segment) => segment);
  const pickedSegments = new Set(pickEvenly(segmentIndices, Math.ceil(count / chunksPerSegment)).picked);
  // The items after the last complete segment are used if the picked segments hold fewer than `count`.
  const remainderStart = segmentIndices.length * chunksPerSegment;
  const picked = items
    .filter((_, index) => index >= remainderStart || pickedSegments.has(Math.floor(index / chunksPerSegment)))
    .slice(0, count);
  const pickedSet = new Set(picked);
  return { picked, rest: items.filter((item) => !pickedSet.has(item)) };
}
