import { createReadStream, createWriteStream } from 'node:fs';
import { extname, join } from 'node:path';
import { pipeline as pipe, type Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { createGunzip } from 'node:zlib';
import { extract } from 'tar-stream';
import { openPromise } from 'yauzl';
import { describeError, KenosisError } from '../../common/errors.js';
import { createScratchError } from '../../common/files.js';
import type { Job } from '../../common/job.js';
import { detectFileType } from './file-type.js';

const GIB = 2 ** 30;
/** Members are counted while they are listed. Only those that are used are unpacked, and count toward the bytes. */
const LIMITS = { members: 2_000_000, memberBytes: 4 * GIB, bytes: 16 * GIB };

interface Member {
  name: string;
  size: number;
  open(): Promise<Readable | AsyncIterable<unknown>>;
}

/** Each library stops a member that is longer than it claims. */
export async function* zipMembers(path: string): AsyncGenerator<Member> {
  const zip = await openPromise(path);
  for await (const entry of zip.eachEntry()) {
    if (entry.isEncrypted()) throw new Error('it has a password');
    if (!entry.fileName.endsWith('/'))
      yield { name: entry.fileName, size: entry.uncompressedSize, open: () => zip.openReadStreamPromise(entry) };
  }
}

async function* tarMembers(path: string, compressed: boolean): AsyncGenerator<Member> {
  const file = createReadStream(path);
  const entries = extract();
  const source: Readable = compressed ? pipe(file, createGunzip(), () => {}) : file;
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

async function membersOf(path: string): Promise<AsyncGenerator<Member> | undefined> {
  const type = await detectFileType(path);
  if (type === 'zip') return zipMembers(path);
  return type === 'tar' || type === 'tar.gz' || type === 'gz' ? tarMembers(path, type !== 'tar') : undefined;
}

export async function isArchive(path: string): Promise<boolean> {
  return (await membersOf(path)) !== undefined;
}

async function visit(
  path: string,
  job: Job,
  each: (member: Member, index: number) => Promise<boolean> | boolean,
): Promise<void> {
  let index = 0;
  try {
    for await (const member of (await membersOf(path)) ?? []) {
      await job.reportProgress('Reading the archive');
      if (index >= LIMITS.members) throw new Error(`it has over ${LIMITS.members.toLocaleString('en')} files`);
      if (!(await each(member, index++))) return;
    }
  } catch (error) {
    if (error instanceof KenosisError) throw error;
    if (error instanceof Error && 'syscall' in error && error.syscall === 'write') throw createScratchError(error);
    const message = `Cannot read the archive ${path}: ${describeError(error)}. Unpack it, and pass the folder.`;
    throw new KenosisError('invalid-data', message, error);
  }
}

/** The names of its regular files, in its own order. Links are passed over. */
export async function listArchive(path: string, job: Job): Promise<string[]> {
  const names: string[] = [];
  await visit(path, job, ({ name }) => names.push(name.replace(/^(\.?\/)+/, '')) > 0);
  return names;
}

/** Unpacks the members at these positions. Each file is named by its position, so no name in an archive decides where. */
export async function unpack(
  path: string,
  wanted: ReadonlySet<number>,
  folder: string,
  job: Job,
): Promise<Map<number, string>> {
  const paths = new Map<number, string>();
  let bytes = 0;
  await visit(path, job, async ({ name, size, open }, index) => {
    if (!wanted.has(index)) return true;
    bytes += size;
    if (size > LIMITS.memberBytes) throw new Error(`${name} is over the limit of ${LIMITS.memberBytes / GIB} GiB`);
    if (bytes > LIMITS.bytes)
      throw new Error(`the samples taken from it are over the limit of ${LIMITS.bytes / GIB} GiB`);
    const destination = join(folder, `${index}${extname(name).replace(/[^.\w]/g, '')}`);
    await pipeline(await open(), createWriteStream(destination, { flags: 'wx' }));
    paths.set(index, destination);
    return paths.size < wanted.size;
  });
  return paths;
}
