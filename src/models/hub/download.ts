/**
 * Downloads a model from the Hugging Face Hub into a cache. This is the only code that uses the network.
 *
 * The cache has one *snapshot* folder for each state of a repository, which appears only once it is complete. A *ref*
 * file holds the snapshot that a revision last resolved to, for when the Hub cannot be reached.
 */

import { createHash } from 'node:crypto';
import { createWriteStream, existsSync, mkdirSync, renameSync, statSync, writeFileSync } from 'node:fs';
import { homedir } from 'node:os';
import { basename, dirname, join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import type { ListFileEntry } from '@huggingface/hub';
import type { ModelSource } from '../../common/api/options.js';
import { describeError, KenosisError } from '../../common/errors.js';
import type { Job } from '../../common/job.js';
import { sum } from '../../common/math.js';
import { createTemporaryFolder, removeAbandonedFolders } from '../../common/temporary-folder.js';
import { readText } from '../../common/text.js';
import { isOnnxPath } from '../read-folder.js';
import type { HubReference } from './reference.js';
import { parseHubReference } from './reference.js';
import { listDataFiles, selectFiles } from './select-files.js';

/** What each request to the Hub needs. */
interface HubRequest {
  repo: string;
  revision: string;
  hubUrl?: string;
  accessToken?: string;
  fetch: typeof fetch;
}

const BYTES_PER_MEGABYTE = 1e6;
const HASH_CHARACTERS = 16;
/** The statuses with which the Hub answers for a repository that is private or gated, or does not exist. */
const REFUSAL_STATUSES = [401, 403, 404];

const hash = (value: unknown): string =>
  createHash('sha256').update(JSON.stringify(value)).digest('hex').slice(0, HASH_CHARACTERS);

/** Returns a repository's folder in the part of Hugging Face's cache that is set aside for other libraries. */
function getCacheFolder(repo: string): string {
  const { HF_HOME, XDG_CACHE_HOME } = process.env;
  const home = HF_HOME || join(XDG_CACHE_HOME || join(homedir(), '.cache'), 'huggingface');
  return join(home, 'assets', 'kenosis', ...repo.split('/'));
}

function createRequest({ repo, revision }: HubReference, { signal }: Job): HubRequest {
  const { HF_ENDPOINT, HF_TOKEN } = process.env;
  return {
    repo,
    revision,
    hubUrl: HF_ENDPOINT?.replace(/\/+$/, ''),
    accessToken: HF_TOKEN?.trim(),
    fetch: (url, init) => fetch(url, { ...init, signal }),
  };
}

/** Lists the files of a repository, without any whose path could lead out of a snapshot's folder. */
async function listRepository(request: HubRequest): Promise<ListFileEntry[]> {
  const { listFiles } = await import('@huggingface/hub');
  const files: ListFileEntry[] = [];
  for await (const entry of listFiles({ ...request, recursive: true }))
    if (entry.type === 'file' && !/(^|\/)\.\.(\/|$)|[\\:]/.test(entry.path)) files.push(entry);
  return files;
}

async function downloadFiles(
  files: readonly ListFileEntry[],
  folder: string,
  request: HubRequest,
  job: Job,
): Promise<void> {
  const { downloadFile, HUB_URL } = await import('@huggingface/hub');
  const toMegabytes = (bytes: number): number => Math.ceil(bytes / BYTES_PER_MEGABYTE);
  const totalBytes = sum(files.map(({ size }) => size));
  let doneBytes = 0;
  for (const { path, size, oid = '' } of files) {
    const target = join(folder, path);
    mkdirSync(dirname(target), { recursive: true });
    // The listing has all that a download needs. Asking again would take a request, and an ETag that mirrors may not send.
    const urlPath = [request.revision, ...path.split('/')].map(encodeURIComponent).join('/');
    const downloadInfo = { size, etag: oid, url: `${request.hubUrl || HUB_URL}/${request.repo}/resolve/${urlPath}` };
    const blob = size ? await downloadFile({ ...request, path, downloadInfo }) : new Blob([]);
    if (!blob) throw new Error(`${path} is gone`);
    async function* readChunks(stream: AsyncIterable<Uint8Array>): AsyncGenerator<Uint8Array> {
      for await (const chunk of stream) {
        doneBytes += chunk.length;
        await job.reportProgress('Downloading (MB)', toMegabytes(doneBytes), toMegabytes(totalBytes));
        yield chunk;
      }
    }
    await pipeline(readChunks(blob.stream()), createWriteStream(target));
    if (statSync(target).size !== size) throw new Error(`${path} was cut short`);
  }
}

/** Downloads the files that a reference needs, and moves them to `snapshot` together. */
async function createSnapshot(
  reference: HubReference,
  files: readonly ListFileEntry[],
  snapshot: string,
  request: HubRequest,
  job: Job,
): Promise<void> {
  const paths = selectFiles(
    reference,
    files.map(({ path }) => path),
  );
  const findEntries = (wanted: string[]): ListFileEntry[] => files.filter(({ path }) => wanted.includes(path));
  mkdirSync(dirname(snapshot), { recursive: true });
  removeAbandonedFolders(dirname(snapshot));
  const staging = createTemporaryFolder(dirname(snapshot));
  try {
    await downloadFiles(findEntries(paths), staging.path, request, job);
    const dataPaths = paths.filter(isOnnxPath).flatMap((path) => listDataFiles(staging.path, path));
    await downloadFiles(findEntries(dataPaths), staging.path, request, job);
    // Another process may have finished the same snapshot first.
    if (!existsSync(snapshot)) renameSync(staging.path, snapshot);
  } finally {
    staging.remove();
  }
}

const isRefusal = (error: unknown): boolean =>
  error instanceof Error && 'statusCode' in error && REFUSAL_STATUSES.includes(Number(error.statusCode));

function createDownloadError({ repo, revision }: HubReference, error: unknown): KenosisError {
  if (error instanceof KenosisError) return error;
  if (error instanceof Error && 'path' in error) {
    const problem = `Cannot write to ${getCacheFolder(repo)}: ${describeError(error)}`;
    return new KenosisError('cannot-write', `${problem}. Set HF_HOME to another folder.`, error);
  }
  // Node's `fetch` keeps the reason, such as a refused connection, in the cause.
  const reason = describeError(error instanceof TypeError && error.cause ? error.cause : error);
  const advice = isRefusal(error)
    ? `the Hub has no such repository with a revision "${revision}", or it is private or gated. Check the name, or set HF_TOKEN`
    : `${reason}. Check the connection, HF_ENDPOINT and HF_TOKEN`;
  return new KenosisError('invalid-model', `Cannot download hf:${repo}: ${advice}.`, error);
}

/** Returns the folder of a reference's snapshot, after downloading it if it is not in the cache. */
async function fetchSnapshot(reference: HubReference, job: Job): Promise<string> {
  const { repo, file, revision } = reference;
  const request = createRequest(reference, job);
  const folder = getCacheFolder(repo);
  const refPath = join(folder, `${hash([request.hubUrl, revision, file])}.ref`);

  let files: ListFileEntry[];
  try {
    await job.reportProgress('Listing the repository');
    files = await listRepository(request);
  } catch (error) {
    job.throwIfAborted();
    const earlier = existsSync(refPath) && join(folder, basename(readText(refPath)));
    if (isRefusal(error) || !earlier || !existsSync(earlier)) throw error;
    job.warn(`The Hub cannot be reached, so the last download of hf:${repo} is used.`);
    return earlier;
  }

  const snapshot = join(folder, hash([file, files.map(({ path, oid, size }) => [path, oid, size])]));
  if (!existsSync(snapshot)) await createSnapshot(reference, files, snapshot, request, job);
  writeFileSync(refPath, basename(snapshot));
  return snapshot;
}

/**
 * Returns the local path of a model that `hf:` names, after downloading it if need be. Any other source is returned as it is.
 *
 * @throws KenosisError `invalid-model` if it cannot be downloaded or has no ONNX file, and `cannot-write` if the cache cannot be written.
 */
export async function downloadIfOnHub(source: ModelSource, job: Job): Promise<ModelSource> {
  const reference = parseHubReference(source);
  if (!reference) return source;
  try {
    return join(await fetchSnapshot(reference, job), reference.file ?? '');
  } catch (error) {
    job.throwIfAborted();
    throw createDownloadError(reference, error);
  }
}
