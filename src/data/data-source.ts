import { existsSync } from 'node:fs';
import { join } from 'node:path';
import type { DataSource, Inputs } from '../common/api/options.js';
import { KenosisError } from '../common/errors.js';
import { type Scratch, writeScratchFile } from '../common/files.js';
import type { Job } from '../common/job.js';
import { SpooledSamples } from './arrays/spool.js';
import type { Split } from './files/dataset-file.js';
import { isDatasetFile, resolveSplit } from './files/dataset-file.js';
import { fileKindFromName } from './files/file-kinds.js';

/**
 * Resolves the forms in which the user may give samples (a `DataSource`) to the two that readers take: paths, or tensors
 * that can be read repeatedly.
 */

/** The paths and globs of samples, or tensors from the caller's code. */
export type SampleSource = readonly string[] | SpooledSamples;

/** Returns the paths or globs that a data source consists of, or undefined if it is code. */
export function dataSourcePaths(source: DataSource): readonly string[] | undefined {
  const entries = typeof source === 'string' ? [source] : source;
  return Array.isArray(entries) && entries.length && entries.every((entry) => typeof entry === 'string')
    ? entries
    : undefined;
}

/** Lists the paths and globs of several data sources, skipping those that are absent or are code. */
export function listSourcePaths(sources: readonly (DataSource | undefined)[]): string[] {
  return sources.flatMap((source) => (source && dataSourcePaths(source)) || []);
}

/** Returns the Ultralytics `data.yaml` that a data source names, if it does. */
export const findDatasetFile = (source: DataSource | undefined): string | undefined =>
  listSourcePaths([source]).find(isDatasetFile);

/** Yields a source's samples, and throws as soon as the job is aborted, even while the source is blocked. */
async function* iterateUntilAborted(source: DataSource, job: Job): AsyncGenerator<Inputs | string> {
  const callSource = <T>(call: () => T | Promise<T>): Promise<T> => job.callUserCode('The source of the samples', call);
  const iterator = await callSource(async () => {
    const iterable: Iterable<Inputs | string> | AsyncIterable<Inputs | string> =
      typeof source === 'function' ? await source() : source;
    return Symbol.asyncIterator in iterable ? iterable[Symbol.asyncIterator]() : iterable[Symbol.iterator]();
  });
  let isAwaitingSource = false;
  try {
    for (;;) {
      isAwaitingSource = true;
      const next = await callSource(() => iterator.next());
      if (next.done) return;
      const sample = await callSource(() => next.value);
      isAwaitingSource = false;
      yield sample;
    }
  } finally {
    // An iterator that is blocked cannot close until it resumes, so an aborted job does not wait for it.
    const closing = Promise.resolve(iterator.return?.()).catch(() => {});
    if (!isAwaitingSource) await closing;
  }
}

/** Returns the paths of files that hold these strings: the strings themselves if they are paths, or else a new file of texts. */
function toSampleFiles(strings: string[], folder: string): string[] {
  // A text may end in a file name, but then it has spaces and is no file.
  const [first] = strings;
  if (fileKindFromName(first) && (existsSync(first) || !/\s/.test(first))) return strings;
  const path = join(folder, 'texts.jsonl');
  writeScratchFile(path, Buffer.from(strings.map((text) => `${JSON.stringify({ text })}\n`).join('')));
  return [path];
}

interface ResolveOptions {
  /** The images to take from a `data.yaml`. */
  split: Split;
  /** The most samples to read from code, which may yield them without end. */
  limit: number;
  scratch: Scratch;
  job: Job;
}

/**
 * Resolves a data source. Code is run here, once, since an iterable may be readable only once.
 *
 * @throws KenosisError `invalid-data` if the code fails or yields nothing, or a `data.yaml` cannot be used.
 */
export async function resolveDataSource(
  source: DataSource,
  { split, limit, scratch, job }: ResolveOptions,
): Promise<SampleSource> {
  const paths = dataSourcePaths(source);
  if (paths) return paths.flatMap((path) => (isDatasetFile(path) ? resolveSplit(path, split) : path));

  const folder = await scratch.createFolder();
  const tensors = new SpooledSamples(folder);
  const strings: string[] = [];
  let count = 0;
  for await (const sample of iterateUntilAborted(source, job)) {
    await job.reportProgress('Reading samples', count, limit);
    if (typeof sample === 'string') strings.push(sample);
    else tensors.add(sample);
    if (++count >= limit) break;
  }
  if (!count) throw new KenosisError('invalid-data', 'The iterable gave no samples. Yield at least one.');
  if (strings.length && strings.length < count)
    throw new KenosisError('invalid-data', 'The iterable gave both strings and tensors. Yield only one kind.');
  return strings.length ? toSampleFiles(strings, folder) : tensors;
}
