import { existsSync, statSync } from 'node:fs';
import { extname, join, resolve, sep } from 'node:path';
import { globSync, isDynamicPattern } from 'tinyglobby';
import { describeError, KenosisError, required } from '../../common/errors.js';
import { isFolder, type Scratch } from '../../common/files.js';
import type { Job } from '../../common/job.js';
import { isArchive, listArchive, unpack } from './archives.js';
import { detectFileKind, type FileKind, fileKindFromName, isHidden } from './file-kinds.js';
import { pickEvenly, walkFolder } from './folder.js';
import { isPathList, readPathList } from './path-list.js';

/** A file that may hold samples. Its name is its path, or its archive's and then its own. */
export interface SourceFile {
  name: string;
  kind: FileKind;
  /** The user named this very file, and not a folder with it. */
  named?: boolean;
  packed?: { archive: string; index: number };
}

export interface SampleFile {
  name: string;
  path: string;
}

export const TEXT_REMEDY = 'Pass a text file with one text a line, or .npy or .npz files';
const PICTURE_REMEDY =
  'Pass a folder of images (JPEG, PNG, WebP, AVIF, TIFF, GIF, BMP), of recordings, or of .npy or .npz files';

export const isImageFile = ({ kind }: SourceFile): boolean => kind === 'images';
export const isAudioFile = ({ kind }: SourceFile): boolean => kind === 'audio' || kind === 'unsupported audio';

async function loose(paths: Iterable<string>): Promise<SourceFile[]> {
  const files: SourceFile[] = [];
  for (const name of paths) {
    const kind = await detectFileKind(name);
    if (kind) files.push({ name, kind });
  }
  return files;
}

async function inArchive(archive: string, job: Job): Promise<SourceFile[]> {
  const members = (await listArchive(archive, job)).flatMap((member, index): SourceFile[] => {
    const kind = member.split('/').some(isHidden) ? undefined : fileKindFromName(member);
    return kind ? [{ name: `${archive}/${member}`, kind, packed: { archive, index } }] : [];
  });
  return members.sort((a, b) => (a.name < b.name ? -1 : 1));
}

async function filesAt(path: string, takesText: boolean, job: Job): Promise<SourceFile[]> {
  if (statSync(path).isDirectory()) return loose(walkFolder(path, job));
  const kind = await detectFileKind(path);
  if (kind && kind !== 'texts') return [{ name: path, kind }];
  if (await isArchive(path)) return inArchive(path, job);
  if (takesText && !isPathList(path)) return [{ name: path, kind: 'texts', named: true }];
  return /^(\.(txt|csv|tsv|lst|list))?$/i.test(extname(path)) ? loose(readPathList(path)) : [];
}

/** Expands a glob. Its leading folders that exist are taken literally, so they may have names such as "[2024]". */
function expandGlob(pattern: string): string[] {
  let folder = '';
  for (const step of pattern.split('/').slice(0, -1)) {
    if (!isFolder(`${folder}${step}/`)) break;
    folder += `${step}/`;
  }
  // Parentheses are literal, as in a shell, unless they belong to an extglob such as @(a|b).
  const rest = pattern.slice(folder.length).replace(/(?<![\\?*+@!])\(([^()]*)\)/g, '\\($1\\)');
  const matches = globSync(rest, { cwd: resolve(folder), onlyFiles: false, expandDirectories: false });
  return matches.map((match) => join(folder, match)).sort();
}

async function filesOf(source: string, takesText: boolean, job: Job): Promise<SourceFile[]> {
  // A backslash is Windows' separator, unless it escapes a bracket.
  const pattern = source.replace(sep === '/' ? /\\(?![[\](){}])/g : /\\/g, '/');
  if (existsSync(source) || !isDynamicPattern(pattern)) return filesAt(source, takesText, job);
  const matches = expandGlob(pattern);
  // Beside pictures, text files are their labels and not lists.
  const hasSamples = matches.some((path) => ['images', 'arrays', 'audio'].includes(fileKindFromName(path) ?? ''));
  const found: SourceFile[] = [];
  for (const path of matches)
    if (!hasSamples || fileKindFromName(path) !== 'texts') found.push(...(await filesAt(path, takesText, job)));
  return found;
}

function warnOfUndecodable(source: string, found: readonly SourceFile[], job: Job): void {
  const names = found.filter(({ kind }) => kind === 'unsupported images').map(({ name }) => name);
  if (!names.length) return;
  const formats = [...new Set(names.map((name) => extname(name).slice(1).toUpperCase() || 'HEIC'))].join(', ');
  const problem = `${names.length} of the pictures in ${source} cannot be decoded (${formats}), such as ${names[0]}`;
  const message = `${problem}. Convert them to JPEG or PNG, as ImageMagick's \`mogrify -format jpg\` does.`;
  if (!found.some(({ kind }) => kind === 'images' || kind === 'arrays' || kind === 'audio'))
    throw new KenosisError('invalid-data', message);
  job.warn(message);
}

/** The files of every source, each once and in a repeatable order. Nothing is unpacked yet. */
export async function findFiles(sources: readonly string[], takesText: boolean, job: Job): Promise<SourceFile[]> {
  const all = new Map<string, SourceFile>();
  const remedy = takesText ? TEXT_REMEDY : PICTURE_REMEDY;
  for (const source of sources) {
    const found = await filesOf(source, takesText, job).catch((error: unknown) => {
      if (error instanceof KenosisError) throw error;
      throw new KenosisError('invalid-data', `Cannot read ${source}: ${describeError(error)}. ${remedy}.`, error);
    });
    const usable = found.filter(({ kind }) => takesText || kind !== 'texts');
    if (!usable.length) throw new KenosisError('invalid-data', `There are no samples in ${source}. ${remedy}.`);
    for (const file of usable) all.set(resolve(file.name), file);
  }
  const files = [...all.values()];
  warnOfUndecodable(sources.join(', '), files, job);
  return files;
}

/** Puts the files on the disk. Of those in archives, it takes only `most`, at even steps. */
export async function materializeFiles(
  all: readonly SourceFile[],
  most: number,
  scratch: Scratch,
  job: Job,
): Promise<SampleFile[]> {
  const taken = all.some(({ packed }) => packed) ? pickEvenly(all, most).picked : all;
  const unpacked = new Map<string, Map<number, string>>();
  for (const archive of new Set(taken.flatMap(({ packed }) => packed?.archive ?? []))) {
    const wanted = taken.flatMap(({ packed }) => (packed?.archive === archive ? packed.index : []));
    unpacked.set(archive, await unpack(archive, new Set(wanted), await scratch.folder(), job));
  }
  return taken.map(({ name, packed }) => ({
    name,
    path: packed ? required(unpacked.get(packed.archive)?.get(packed.index), name) : name,
  }));
}
