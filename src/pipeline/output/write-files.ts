import { mkdirSync, readdirSync, realpathSync, renameSync, rmdirSync, statSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { basename, dirname, join, resolve } from 'node:path';
import { describeError, KenosisError } from '../../common/errors.js';
import { MAX_TRANSFER_BYTES } from '../../common/files.js';
import { type Job, WRITING_STAGE } from '../../common/job.js';
import { createTemporaryFolder, removeAbandonedFolders, type TemporaryFolder } from '../../common/temporary-folder.js';
import type { Graph } from '../../ir/graph/graph.js';
import { countWeightBytes, encodeGraph, encodeWithExternalData } from '../../ir/onnx/write.js';
import { describeProtectedFile, type ProtectedPaths } from './protect.js';

export interface OutputFile {
  path: string;
  chunks: Iterable<Uint8Array>;
}

/** Leaves room under protobuf's 2 GiB for the graph itself. */
const MAX_INLINE_BYTES = 2 ** 31 - 2 ** 27;

export function createWriteError(path: string, error: unknown): KenosisError {
  const missing = error instanceof Error && 'code' in error && error.code === 'ENOENT';
  const problem = missing ? 'its folder does not exist. Create it, or' : `${describeError(error)}. Mend that, or`;
  return new KenosisError('cannot-write', `Cannot write ${path}: ${problem} choose another path.`, error);
}

/** Writing goes through a symbolic link, as it would without the rename. */
export function resolveDestination(path: string): string {
  return statSync(path, { throwIfNoEntry: false }) ? realpathSync(path) : resolve(path);
}

/** Fails now for what would otherwise fail after minutes of work. */
export function checkWritable(paths: readonly (string | undefined)[], inputs: ProtectedPaths): void {
  const wanted = paths.filter((path) => path !== undefined);
  for (const [index, path] of wanted.entries()) {
    try {
      const existing = statSync(path, { throwIfNoEntry: false, bigint: true });
      const loss = existing?.isFile() ? describeProtectedFile(path, inputs) : undefined;
      if (loss) throw new KenosisError('cannot-write', `${path} is ${loss}. Choose another path.`);
      if (wanted.slice(0, index).some((other) => resolveDestination(other) === resolveDestination(path)))
        throw new Error('two outputs would share it');
      if (/[\\/]$/.test(path) || (existing && !existing.isFile())) throw new Error('it is a folder or a device');
      const parent = dirname(resolveDestination(path));
      removeAbandonedFolders(parent);
      createTemporaryFolder(parent).remove();
    } catch (error) {
      throw error instanceof KenosisError ? error : createWriteError(path, error);
    }
  }
}

/** The files that hold a model: one, unless it is too large or `external` asks for two. */
export function encodeModelFiles(
  graph: Graph,
  path: string,
  external = false,
  dataPath = `${path}.data`,
): { files: OutputFile[]; bytes: number } {
  if (!external && countWeightBytes(graph) <= MAX_INLINE_BYTES) {
    const bytes = encodeGraph(graph);
    return { files: [{ path, chunks: [bytes] }], bytes: bytes.length };
  }
  const { model, data, dataBytes } = encodeWithExternalData(graph, basename(dataPath));
  const weights = { path: dataPath, chunks: data };
  return { files: [weights, { path, chunks: [model] }], bytes: model.length + dataBytes };
}

/** A model as the files to write, or as bytes to return where there is no path. */
export function packageModel(
  graph: Graph,
  path: string | undefined,
  external?: boolean,
): { files: OutputFile[]; bytes: number; model?: Uint8Array } {
  if (path) return encodeModelFiles(graph, path, external);
  if (countWeightBytes(graph) > MAX_INLINE_BYTES) {
    throw new KenosisError(
      'invalid-option',
      'The result is over 2 GiB and cannot be returned as bytes. Give an output path.',
    );
  }
  const model = encodeGraph(graph);
  return { files: [], bytes: model.length, model };
}

async function writeParts(path: string, parts: Iterable<Uint8Array>, job: Job): Promise<void> {
  const file = await open(path, 'wx');
  try {
    for (const part of parts) {
      for (let at = 0; at < part.length; at += MAX_TRANSFER_BYTES)
        await file.writeFile(part.subarray(at, at + MAX_TRANSFER_BYTES));
      job.throwIfAborted();
    }
    await file.sync();
  } finally {
    await file.close();
  }
}

/** No file is touched until all are complete on the disk, so a failure leaves earlier ones as they were. */
export async function writeFilesAtomically(files: readonly OutputFile[], job: Job): Promise<void> {
  const staged: { temporary: string; destination: string }[] = [];
  const stagingFolders: TemporaryFolder[] = [];
  let current = '';
  try {
    for (const { path, chunks: parts } of files) {
      await job.reportProgress(WRITING_STAGE, staged.length, files.length);
      current = path;
      const destination = resolveDestination(path);
      const staging = createTemporaryFolder(dirname(destination));
      stagingFolders.push(staging);
      const temporary = join(staging.path, basename(destination));
      staged.push({ temporary, destination });
      await writeParts(temporary, parts, job);
    }
    job.throwIfAborted();
    for (const { temporary, destination } of staged) renameSync(temporary, destination);
  } catch (error) {
    throw error instanceof KenosisError ? error : createWriteError(current, error);
  } finally {
    for (const staging of stagingFolders) staging.remove();
  }
}

/** Makes the folder for the work. What it made is taken away again, unless the work leaves files there. */
export async function withOutputFolder(folder: string | undefined, work: () => void | Promise<void>): Promise<void> {
  let made: string | undefined;
  try {
    made = folder && mkdirSync(resolve(folder), { recursive: true });
  } catch (error) {
    const message = `Cannot make the folder ${folder}: ${describeError(error)}. Choose another.`;
    throw new KenosisError('cannot-write', message, error);
  }
  try {
    await work();
  } finally {
    for (
      let path = resolve(folder ?? '');
      made && path.startsWith(made) && !readdirSync(path).length;
      path = dirname(path)
    )
      rmdirSync(path);
  }
}
