import {
  existsSync,
  lstatSync,
  mkdirSync,
  readdirSync,
  realpathSync,
  renameSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import { basename, dirname, join, sep } from 'node:path';
import { KenosisError } from '../../common/errors.js';
import { type Job, WRITING_STAGE } from '../../common/job.js';
import { isWithin } from '../../common/paths.js';
import {
  createTemporaryFolder,
  isTemporaryFolder,
  removeAbandonedFolders,
  type TemporaryFolder,
} from '../../common/temporary-folder.js';
import { encodeMarker, type FileDigests, hashFile, isEdited, MARKER_FILE, readMarker } from './marker.js';
import type { ProtectedPaths } from './protect.js';
import { createWriteError, type OutputFile, resolveDestination, writeFilesAtomically } from './write-files.js';

/** With the links of the folders that exist resolved. */
function placeOf(path: string): string {
  const destination = resolveDestination(path);
  return join(realpathSync(dirname(destination)), basename(destination));
}

/** What file managers and file systems create by themselves. */
const SYSTEM_FILE = /^(\.DS_Store|\._.*|Thumbs\.db|desktop\.ini|lost\+found)$/i;

/** Lists all that a folder holds at any depth, relative to it, apart from system files and temporary folders. */
function listEntries(folder: string, subfolder = ''): string[] {
  return readdirSync(join(folder, subfolder), { withFileTypes: true }).flatMap((entry) => {
    const path = join(subfolder, entry.name);
    if (SYSTEM_FILE.test(entry.name) || isTemporaryFolder(join(folder, path))) return [];
    return entry.isDirectory() ? [...listEntries(folder, path), path] : [path];
  });
}

/** Throws unless the folder is absent, or holds nothing but what its marker says that Kenosis wrote. */
function assertReplaceable(output: string): void {
  const existing = statSync(output, { throwIfNoEntry: false });
  if (!existing) return;
  if (!existing.isDirectory()) throw new Error('it is a file, and the result is a folder');
  const written = readMarker(output);
  const writtenPaths = [...written.keys()];
  for (const path of listEntries(output).filter((entry) => entry !== MARKER_FILE)) {
    const entry = lstatSync(join(output, path));
    const isListed = entry.isDirectory() ? writtenPaths.some((file) => file.startsWith(path + sep)) : written.has(path);
    if (!isListed) throw new Error(`it holds ${path}, which Kenosis did not write`);
    if (entry.isSymbolicLink() || (entry.isFile() && isEdited(output, path, written)))
      throw new Error(`its ${path} was changed after Kenosis wrote it`);
  }
}

/** A folder that exists may be a mount point, which cannot be renamed. So the work is done inside it. */
function createStagingFolder(destination: string): TemporaryFolder {
  return createTemporaryFolder(existsSync(destination) ? destination : dirname(destination));
}

/** Fails now for what would otherwise fail after minutes of work. */
export function checkFolderWritable(output: string, source: string, inputs: ProtectedPaths, report?: string): void {
  try {
    const [to, from] = [placeOf(output), realpathSync(source)];
    if (isWithin(to, from) || isWithin(from, to))
      throw new KenosisError(
        'cannot-write',
        `${output} overlaps the source folder ${source}. Choose a path beside it.`,
      );
    const input = [...inputs.modelPaths, ...inputs.dataPaths].find(
      (path) => existsSync(path) && isWithin(realpathSync(path), to),
    );
    if (input)
      throw new KenosisError(
        'cannot-write',
        `${output} holds ${input}, which this command reads. Choose another path.`,
      );
    if (report && [to, from].some((folder) => isWithin(placeOf(report), folder)))
      throw new KenosisError('cannot-write', `${report} is inside a model's folder. Choose a path beside it.`);
    for (const folder of [dirname(to), to]) removeAbandonedFolders(folder);
    assertReplaceable(output);
    createStagingFolder(to).remove();
  } catch (error) {
    throw error instanceof KenosisError ? error : createWriteError(output, error);
  }
}

/** Swaps the contents of a folder for those of another. If that fails, all is put back. */
function replaceContents(destination: string, staged: string): void {
  const earlier = createStagingFolder(destination);
  const movesOf = (from: string, to: string): string[][] =>
    readdirSync(from).flatMap((name) =>
      isTemporaryFolder(join(from, name)) || name === 'lost+found' ? [] : [[join(from, name), join(to, name)]],
    );
  const done: string[][] = [];
  try {
    for (const [from, to] of [...movesOf(destination, earlier.path), ...movesOf(staged, destination)]) {
      renameSync(from, to);
      done.unshift([from, to]);
    }
  } catch (error) {
    for (const [from, to] of done) renameSync(to, from);
    earlier.remove();
    throw error;
  }
  earlier.remove();
}

/** The files are complete before any takes its place, so the folder appears whole or not at all. Paths count from it. */
export async function writeFolder(output: string, files: readonly OutputFile[], job: Job): Promise<void> {
  const destination = resolveDestination(output);
  let staging: TemporaryFolder | undefined;
  try {
    staging = createStagingFolder(destination);
    const staged = staging.path;
    const placed = files.map(({ path, chunks: parts }) => ({ path: join(staged, path), chunks: parts }));
    await job.reportProgress(WRITING_STAGE, 0, placed.length);
    for (const { path } of placed) mkdirSync(dirname(path), { recursive: true });
    await writeFilesAtomically(placed, job);
    const written: FileDigests = new Map(files.map(({ path }) => [path, hashFile(join(staged, path))]));
    // The folder may have changed during the run.
    assertReplaceable(output);
    writeFileSync(join(staged, MARKER_FILE), encodeMarker(written));
    if (existsSync(destination)) replaceContents(destination, staged);
    else renameSync(staged, destination);
  } catch (error) {
    const cause = error instanceof KenosisError && error.code === 'cannot-write' ? error.cause : error;
    throw cause instanceof KenosisError ? cause : createWriteError(output, cause);
  } finally {
    staging?.remove();
  }
}
