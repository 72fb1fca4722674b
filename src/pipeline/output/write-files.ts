/** Encodes models as files, and writes files safely: each is completed in a temporary folder, and then renamed into place. */

import { mkdirSync, readdirSync, realpathSync, renameSync, rmdirSync, statSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { basename, dirname, join, resolve } from 'node:path';
import { describeError, KenosisError } from '../../common/errors.js';
import { MAX_BYTES_PER_IO_CALL } from '../../common/files.js';
import { type Job, WRITING_STAGE } from '../../common/job.js';
import { createTemporaryFolder, removeAbandonedFolders, type TemporaryFolder } from '../../common/temporary-folder.js';
import type { Graph } from '../../ir/graph/graph.js';
import { countWeightBytes, encodeGraph, encodeWithExternalData } from '../../ir/onnx/write.js';
import { isPlanFile } from '../../quantization/plan/plan-file.js';
import { describeProtectedFile, type ProtectedPaths } from './protect.js';

/** A file to write. */
export interface OutputFile {
  path: string;
  /** The contents, in order. They may be produced lazily, so that a large file is never in memory at once. */
  chunks: Iterable<Uint8Array>;
}

/** The most weight bytes inside an .onnx file. It leaves 128 MiB under protobuf's 2 GiB limit for the graph itself. */
const MAX_INLINE_BYTES = 2 ** 31 - 2 ** 27;

/** Wraps a failure to write `path` in an error that names the cause and the remedy. */
export function createWriteError(path: string, error: unknown): KenosisError {
  const isFolderMissing = error instanceof Error && 'code' in error && error.code === 'ENOENT';
  const problem = isFolderMissing
    ? 'its folder does not exist. Create it, or'
    : `${describeError(error)}. Fix that, or`;
  return new KenosisError('cannot-write', `Cannot write ${path}: ${problem} choose another path.`, error);
}

/** Returns the absolute path to rename a finished file to. A symbolic link is followed, as a direct write would follow it. */
export function resolveDestination(path: string): string {
  return statSync(path, { throwIfNoEntry: false }) ? realpathSync(path) : resolve(path);
}

/**
 * Checks that each path can be written, is distinct, and is not one of the user's inputs (`protectedPaths`), so that a
 * mistake fails before minutes of work.
 * Undefined entries are skipped. It also removes the temporary folders that killed runs left beside the paths.
 *
 * @param planPath The one of `paths` that is for a plan. It may replace an earlier plan, even the one that is being read.
 */
export function checkWritable(
  paths: readonly (string | undefined)[],
  protectedPaths: ProtectedPaths,
  planPath?: string,
): void {
  const outputs = paths.filter((path) => path !== undefined);
  for (const [index, path] of outputs.entries()) {
    try {
      const existing = statSync(path, { throwIfNoEntry: false, bigint: true });
      const protectedFile =
        existing?.isFile() && !(path === planPath && isPlanFile(path))
          ? describeProtectedFile(path, protectedPaths)
          : undefined;
      if (protectedFile) throw new KenosisError('cannot-write', `${path} is ${protectedFile}. Choose another path.`);
      if (outputs.slice(0, index).some((other) => resolveDestination(other) === resolveDestination(path)))
        throw new Error('two outputs would share it');
      if (/[\\/]$/.test(path) || (existing && !existing.isFile())) throw new Error('it is a folder or a device');
      const parent = dirname(resolveDestination(path));
      removeAbandonedFolders(parent);
      // Creating something in the folder is the only reliable test of write access.
      createTemporaryFolder(parent).remove();
    } catch (error) {
      throw error instanceof KenosisError ? error : createWriteError(path, error);
    }
  }
}

/**
 * Encodes a graph as one .onnx file, or as two if its weights are too large or `forceExternalData` is set.
 *
 * @param dataPath The path of the external data file, if there is one.
 */
export function encodeModelFiles(
  graph: Graph,
  path: string,
  forceExternalData = false,
  dataPath = `${path}.data`,
): { files: OutputFile[]; bytes: number } {
  if (!forceExternalData && countWeightBytes(graph) <= MAX_INLINE_BYTES) {
    const model = encodeGraph(graph);
    return { files: [{ path, chunks: [model] }], bytes: model.length };
  }
  const { model, data, dataBytes } = encodeWithExternalData(graph, basename(dataPath));
  const dataFile = { path: dataPath, chunks: data };
  return { files: [dataFile, { path, chunks: [model] }], bytes: model.length + dataBytes };
}

/** Encodes a graph as the files to write. Without a path there are no files, and `model` holds the ONNX bytes. */
export function encodeAsFilesOrBytes(
  graph: Graph,
  path: string | undefined,
  forceExternalData?: boolean,
): { files: OutputFile[]; bytes: number; model?: Uint8Array } {
  if (path) return encodeModelFiles(graph, path, forceExternalData);
  if (countWeightBytes(graph) > MAX_INLINE_BYTES) {
    throw new KenosisError(
      'invalid-option',
      'The result is over 2 GiB and cannot be returned as bytes. Give an output path.',
    );
  }
  const model = encodeGraph(graph);
  return { files: [], bytes: model.length, model };
}

/** Writes a new file and flushes it to the disk. */
async function writeChunks(path: string, chunks: Iterable<Uint8Array>, job: Job): Promise<void> {
  const file = await open(path, 'wx');
  try {
    for (const chunk of chunks) {
      for (let offset = 0; offset < chunk.length; offset += MAX_BYTES_PER_IO_CALL)
        await file.writeFile(chunk.subarray(offset, offset + MAX_BYTES_PER_IO_CALL));
      job.throwIfAborted();
    }
    await file.sync();
  } finally {
    await file.close();
  }
}

/**
 * Writes several files. No destination is touched until all are complete on the disk, so a failure up to that point
 * replaces nothing. The files are then renamed into place one by one.
 */
export async function writeFilesAtomically(files: readonly OutputFile[], job: Job): Promise<void> {
  const staged: { temporary: string; destination: string }[] = [];
  const stagingFolders: TemporaryFolder[] = [];
  let currentPath = '';
  try {
    for (const { path, chunks } of files) {
      await job.reportProgress(WRITING_STAGE, staged.length, files.length);
      currentPath = path;
      const destination = resolveDestination(path);
      const staging = createTemporaryFolder(dirname(destination));
      stagingFolders.push(staging);
      const temporary = join(staging.path, basename(destination));
      staged.push({ temporary, destination });
      await writeChunks(temporary, chunks, job);
    }
    job.throwIfAborted();
    for (const { temporary, destination } of staged) renameSync(temporary, destination);
  } catch (error) {
    throw error instanceof KenosisError ? error : createWriteError(currentPath, error);
  } finally {
    for (const staging of stagingFolders) staging.remove();
  }
}

/** Removes `innermost` and then its parents up to `outermost`, stopping at the first that is not empty. */
function removeEmptyFolders(innermost: string, outermost: string): void {
  let path = innermost;
  while (path.startsWith(outermost) && !readdirSync(path).length) {
    rmdirSync(path);
    path = dirname(path);
  }
}

/** Creates the folder and its missing parents, and runs `work`. The created folders are removed afterwards if they are still empty. */
export async function withOutputFolder(folder: string | undefined, work: () => void | Promise<void>): Promise<void> {
  let outermostCreated: string | undefined;
  try {
    outermostCreated = folder && mkdirSync(resolve(folder), { recursive: true });
  } catch (error) {
    const message = `Cannot make the folder ${folder}: ${describeError(error)}. Choose another.`;
    throw new KenosisError('cannot-write', message, error);
  }
  try {
    await work();
  } finally {
    if (folder && outermostCreated) removeEmptyFolders(resolve(folder), outermostCreated);
  }
}
