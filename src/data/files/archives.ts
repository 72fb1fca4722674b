/**
 * Lists and unpacks ZIP and tar archives of samples, with limits that guard against archive bombs. A "member" is a
 * regular file inside an archive.
 */

import { createReadStream, createWriteStream } from 'node:fs';
import { extname, join } from 'node:path';
import { pipeline as pipelineWithCallback, type Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { createGunzip } from 'node:zlib';
import { extract } from 'tar-stream';
import { openPromise } from 'yauzl';
import { describeError, KenosisError } from '../../common/errors.js';
import { createScratchError } from '../../common/files.js';
import type { Job } from '../../common/job.js';
import { detectFileType } from './file-type.js';

const GIB = 2 ** 30;
/**
 * The limits on an archive. Every member counts toward `memberCount`, but only unpacked members count toward the byte
 * limits.
 */
const LIMITS = { memberCount: 2_000_000, bytesPerMember: 4 * GIB, totalBytes: 16 * GIB };

/** A file in an archive. Both archive libraries stop reading a member that is longer than its declared `size`. */
interface Member {
  name: string;
  size: number;
  open(): Promise<Readable | AsyncIterable<unknown>>;
}

/** Yields the members of a ZIP archive, and throws if one is encrypted. */
export async function* zipMembers(path: string): AsyncGenerator<Member> {
  const zip = await openPromise(path);
  for await (const entry of zip.eachEntry()) {
    if (entry.isEncrypted()) throw new Error('it has a password');
    if (!entry.fileName.endsWith('/'))
      yield { name: entry.fileName, size: entry.uncompressedSize, open: () => zip.openReadStreamPromise(entry) };
  }
}

/**
 * Yields the members of a tar archive, which may be gzipped. A member can be read only until the next member is
 * requested.
 */
async function* tarMembers(path: string, compressed: boolean): AsyncGenerator<Member> {
  const file = createReadStream(path);
  const entries = extract();
  const source: Readable = compressed ? pipelineWithCallback(file, createGunzip(), () => {}) : file;
  source.on('error', (error) => entries.destroy(error));
  source.pipe(entries);
  try {
    for await (const entry of entries) {
      const { name, size = 0, type } = entry.header;
      if (type === 'file') yield { name, size, open: async () => entry };
      entry.resume();
    }
  } finally {
    file.destroy();
  }
}

/** Returns an archive's members, or undefined if the file's contents are not those of an archive. */
async function openArchive(path: string): Promise<AsyncGenerator<Member> | undefined> {
  const type = await detectFileType(path);
  if (type === 'zip') return zipMembers(path);
  return type === 'tar' || type === 'tar.gz' || type === 'gz' ? tarMembers(path, type !== 'tar') : undefined;
}

/** Whether the file's contents are those of a ZIP, tar or gzip archive. */
export async function isArchive(path: string): Promise<boolean> {
  return (await openArchive(path)) !== undefined;
}

/**
 * Calls `visitor` on each member in order until it returns false. A failure becomes an error that names the archive.
 */
async function visitMembers(
  path: string,
  job: Job,
  visitor: (member: Member, index: number) => Promise<boolean> | boolean,
): Promise<void> {
  let index = 0;
  try {
    for await (const member of (await openArchive(path)) ?? []) {
      await job.reportProgress('Reading the archive');
      if (index >= LIMITS.memberCount) throw new Error(`it has over ${LIMITS.memberCount.toLocaleString('en')} files`);
      if (!(await visitor(member, index++))) return;
    }
  } catch (error) {
    if (error instanceof KenosisError) throw error;
    if (error instanceof Error && 'syscall' in error && error.syscall === 'write') throw createScratchError(error);
    const message = `Cannot read the archive ${path}: ${describeError(error)}. Unpack it, and pass the folder.`;
    throw new KenosisError('invalid-data', message, error);
  }
}

/** Lists the names of an archive's members in stored order, without a leading "./" or "/". Links are ignored. */
export async function listArchive(path: string, job: Job): Promise<string[]> {
  const names: string[] = [];
  await visitMembers(path, job, ({ name }) => {
    names.push(name.replace(/^(\.?\/)+/, ''));
    return true;
  });
  return names;
}

/**
 * Unpacks the members with these indices into `folder`, and returns their paths by index. Files are named by index, so
 * that a member's name can never direct a write outside the folder.
 */
export async function unpackMembers(
  path: string,
  wantedIndices: ReadonlySet<number>,
  folder: string,
  job: Job,
): Promise<Map<number, string>> {
  const paths = new Map<number, string>();
  let unpackedBytes = 0;
  await visitMembers(path, job, async ({ name, size, open }, index) => {
    if (!wantedIndices.has(index)) return true;
    unpackedBytes += size;
    if (size > LIMITS.bytesPerMember)
      throw new Error(`${name} is over the limit of ${LIMITS.bytesPerMember / GIB} GiB`);
    if (unpackedBytes > LIMITS.totalBytes)
      throw new Error(`the samples taken from it are over the limit of ${LIMITS.totalBytes / GIB} GiB`);
    const destination = join(folder, `${index}${extname(name).replace(/[^.\w]/g, '')}`);
    await pipeline(await open(), createWriteStream(destination, { flags: 'wx' }));
    paths.set(index, destination);
    return paths.size < wantedIndices.size;
  });
  return paths;
}
