import { type Dirent, readdirSync, realpathSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { describeError } from '../../common/errors.js';
import type { Job } from '../../common/job.js';
import { isHidden } from './file-kinds.js';

/** A broken link counts as a file, so that it is reported if it is picked. */
function follow(entry: Dirent, path: string): Pick<Dirent, 'isFile' | 'isDirectory'> {
  try {
    return entry.isSymbolicLink() ? statSync(path) : entry;
  } catch {
    return { isFile: () => true, isDirectory: () => false };
  }
}

/** The files at any depth of a folder, in a repeatable order. */
export function* walkFolder(folder: string, job: Job, seen = new Set<string>()): Generator<string> {
  const real = realpathSync(folder);
  if (seen.has(real)) return;
  seen.add(real);
  // By code unit, so that the order is the same in every locale.
  const entries = readdirSync(folder, { withFileTypes: true }).sort((a, b) => (a.name < b.name ? -1 : 1));
  for (const entry of entries.filter(({ name }) => !isHidden(name))) {
    const path = join(folder, entry.name);
    const target = follow(entry, path);
    try {
      if (target.isDirectory()) yield* walkFolder(path, job, seen);
      else if (target.isFile()) yield path;
    } catch (error) {
      job.warn(`Passed over the folder ${path}: ${describeError(error)}.`);
    }
  }
}

/** Splits off `count` items at even steps. */
export function pickEvenly<T>(items: readonly T[], count: number): { picked: T[]; rest: T[] } {
  const size = Math.min(count, items.length);
  const chosen = new Set(Array.from({ length: size }, (_, i) => Math.floor(((i + 0.5) * items.length) / size)));
  return { picked: items.filter((_, i) => chosen.has(i)), rest: items.filter((_, i) => !chosen.has(i)) };
}

/** Long enough for a state to fill. */
const RUN = 16;

/** As `pickEvenly`, in runs of neighbours. */
export function pickRuns<T>(items: readonly T[], count: number): { picked: T[]; rest: T[] } {
  const runs = Array.from({ length: Math.floor(items.length / RUN) }, (_, run) => run);
  const starts = new Set(pickEvenly(runs, Math.ceil(count / RUN)).picked);
  const inRuns = (_: T, at: number): boolean => at >= runs.length * RUN || starts.has(Math.floor(at / RUN));
  const picked = items.filter(inRuns).slice(0, count);
  const chosen = new Set(picked);
  return { picked, rest: items.filter((item) => !chosen.has(item)) };
}
