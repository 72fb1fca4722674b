import {
  existsSync,
  lstatSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  realpathSync,
  renameSync,
  rmSync,
  statSync,
} from 'node:fs';
import { basename, dirname, isAbsolute, join, relative, sep } from 'node:path';
import { KenosisError } from '../support/errors.js';
import type { Job } from '../support/job.js';
import { WRITING } from '../support/job.js';
import { cannotWrite, destinationOf, type OutputFile, temporaryBeside, writeAll } from './write-files.js';

/** Lists what Kenosis wrote into a folder, one path a line. Only a folder that holds nothing else is ever replaced. */
const MANIFEST = '.kenosis';

function isWithin(path: string, folder: string): boolean {
  const way = relative(folder, path);
  return way !== '..' && !way.startsWith(`..${sep}`) && !isAbsolute(way);
}

/** With the links of the folders that exist resolved. */
function placeOf(path: string): string {
  const destination = destinationOf(path);
  return join(realpathSync(dirname(destination)), basename(destination));
}

/** The first file that Kenosis did not put there. */
function strangerIn(folder: string): string | undefined {
  const manifest = join(folder, MANIFEST);
  const ours = existsSync(manifest) ? [MANIFEST, ...readFileSync(manifest, 'utf8').split('\n')] : [];
  return readdirSync(folder, { recursive: true, encoding: 'utf8' }).find(
    (path) => !ours.includes(path) && !lstatSync(join(folder, path)).isDirectory(),
  );
}

function checkReplaceable(output: string): void {
  const existing = statSync(output, { throwIfNoEntry: false });
  if (existing && !existing.isDirectory()) throw new Error('it is a file, and the result is a folder');
  const stranger = existing && strangerIn(output);
  if (stranger) throw new Error(`it holds ${stranger}, which Kenosis did not write`);
}

/** Fails now for what would otherwise fail after minutes of work. */
export function checkFolderWritable(output: string, source: string, report?: string): void {
  try {
    const [to, from] = [placeOf(output), realpathSync(source)];
    if (isWithin(to, from) || isWithin(from, to))
      throw new KenosisError(
        'cannot-write',
        `${output} overlaps the source folder ${source}. Choose a path beside it.`,
      );
    if (report && [to, from].some((folder) => isWithin(placeOf(report), folder)))
      throw new KenosisError('cannot-write', `${report} is inside a model's folder. Choose a path beside it.`);
    checkReplaceable(output);
    const trial = temporaryBeside(to);
    mkdirSync(trial);
    rmSync(trial, { recursive: true });
  } catch (error) {
    throw error instanceof KenosisError ? error : cannotWrite(output, error);
  }
}

/** The folder is built beside its place and then renamed, so it appears whole or not at all. Paths count from it. */
export async function writeFolder(output: string, files: readonly OutputFile[], job: Job): Promise<void> {
  const destination = destinationOf(output);
  const [staged, earlier] = [temporaryBeside(destination), temporaryBeside(destination)];
  const manifest = { path: MANIFEST, parts: [Buffer.from(files.map(({ path }) => `${path}\n`).join(''))] };
  try {
    const placed = [...files, manifest].map(({ path, parts }) => ({ path: join(staged, path), parts }));
    await job.step(WRITING, 0, placed.length);
    for (const { path } of placed) mkdirSync(dirname(path), { recursive: true });
    await writeAll(placed, job);
    checkReplaceable(output);
    if (existsSync(destination)) renameSync(destination, earlier);
    renameSync(staged, destination);
  } catch (error) {
    rmSync(staged, { recursive: true, force: true });
    if (existsSync(earlier)) renameSync(earlier, destination);
    const cause = error instanceof KenosisError && error.code === 'cannot-write' ? error.cause : error;
    throw cause instanceof KenosisError ? cause : cannotWrite(output, cause);
  }
  rmSync(earlier, { recursive: true, force: true });
}
