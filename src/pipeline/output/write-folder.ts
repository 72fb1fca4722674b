/**
 * Writes a model folder safely. An existing folder is replaced only if Kenosis wrote everything in it, and nothing has
 * been edited since. The *marker* file in each written folder lists the files with their digests, so that both
 * conditions can be checked (marker.ts).
 */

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

/** Resolves the symbolic links in a path whose last component may not exist yet. */
function resolveLinks(path: string): string {
  const destination = resolveDestination(path);
  return join(realpathSync(dirname(destination)), basename(destination));
}

/** The names of the files that file managers and file systems create by themselves. */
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

/**
 * Creates a temporary folder from which files can be renamed into `destination`.
 * An existing destination may be a mount point, so the temporary folder goes inside it and not beside it.
 */
function createStagingFolder(destination: string): TemporaryFolder {
  return createTemporaryFolder(existsSync(destination) ? destination : dirname(destination));
}

/**
 * Checks that the output folder can be written without harm to any input, so that a mistake fails before minutes of work.
 *
 * @param source The folder of the source model.
 * @param inputs The paths of the models and the data that the command reads.
 * @param otherOutputs The paths of the HTML report and the plan, which must be outside both folders.
 */
export function checkFolderWritable(
  output: string,
  source: string,
  inputs: ProtectedPaths,
  otherOutputs: readonly (string | undefined)[] = [],
): void {
  try {
    const realOutput = resolveLinks(output);
    const realSource = realpathSync(source);
    if (isWithin(realOutput, realSource) || isWithin(realSource, realOutput))
      throw new KenosisError(
        'cannot-write',
        `${output} overlaps the source folder ${source}. Choose a path beside it.`,
      );
    const input = [...inputs.modelPaths, ...inputs.dataPaths].find(
      (path) => existsSync(path) && isWithin(realpathSync(path), realOutput),
    );
    if (input)
      throw new KenosisError(
        'cannot-write',
        `${output} holds ${input}, which this command reads. Choose another path.`,
      );
    const misplaced = otherOutputs.find(
      (path) => path && [realOutput, realSource].some((folder) => isWithin(resolveLinks(path), folder)),
    );
    if (misplaced)
      throw new KenosisError('cannot-write', `${misplaced} is inside a model's folder. Choose a path beside it.`);
    for (const folder of [dirname(realOutput), realOutput]) removeAbandonedFolders(folder);
    assertReplaceable(output);
    createStagingFolder(realOutput).remove();
  } catch (error) {
    throw error instanceof KenosisError ? error : createWriteError(output, error);
  }
}

interface Move {
  from: string;
  to: string;
}

/** Lists the renames that move one folder's entries into another, apart from temporary folders and `lost+found`. */
function listMoves(fromFolder: string, toFolder: string): Move[] {
  return readdirSync(fromFolder)
    .filter((name) => !isTemporaryFolder(join(fromFolder, name)) && name !== 'lost+found')
    .map((name) => ({ from: join(fromFolder, name), to: join(toFolder, name) }));
}

/** Replaces the contents of `destination` with those of `staged`. If a move fails, the earlier moves are undone. */
function replaceContents(destination: string, staged: string): void {
  const backup = createStagingFolder(destination);
  const completed: Move[] = [];
  try {
    for (const move of [...listMoves(destination, backup.path), ...listMoves(staged, destination)]) {
      renameSync(move.from, move.to);
      completed.push(move);
    }
  } catch (error) {
    for (const { from, to } of completed.toReversed()) renameSync(to, from);
    backup.remove();
    throw error;
  }
  backup.remove();
}

/**
 * Writes a folder and its marker file. All files are complete before any takes its place, so the folder appears whole
 * or not at all. The files' paths are relative to `output`.
 */
export async function writeFolder(output: string, files: readonly OutputFile[], job: Job): Promise<void> {
  const destination = resolveDestination(output);
  let staging: TemporaryFolder | undefined;
  try {
    staging = createStagingFolder(destination);
    const staged = staging.path;
    const stagedFiles = files.map(({ path, chunks }) => ({ path: join(staged, path), chunks }));
    await job.reportProgress(WRITING_STAGE, 0, stagedFiles.length);
    for (const { path } of stagedFiles) mkdirSync(dirname(path), { recursive: true });
    await writeFilesAtomically(stagedFiles, job);
    const digests: FileDigests = new Map(files.map(({ path }) => [path, hashFile(join(staged, path))]));
    // The folder may have changed during the run.
    assertReplaceable(output);
    writeFileSync(join(staged, MARKER_FILE), encodeMarker(digests));
    if (existsSync(destination)) replaceContents(destination, staged);
    else renameSync(staged, destination);
  } catch (error) {
    // A `cannot-write` error would name the staging folder, so it is unwrapped and rebuilt with the output's path.
    const cause = error instanceof KenosisError && error.code === 'cannot-write' ? error.cause : error;
    throw cause instanceof KenosisError ? cause : createWriteError(output, cause);
  } finally {
    staging?.remove();
  }
}
