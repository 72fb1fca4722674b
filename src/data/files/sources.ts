/** Resolves the sources that the user names (files, folders, globs, archives and lists of paths) into sample files. */

import { existsSync, statSync } from 'node:fs';
import { extname, join, resolve, sep } from 'node:path';
import { globSync, isDynamicPattern } from 'tinyglobby';
import { describeError, KenosisError, required } from '../../common/errors.js';
import { isFolder, type Scratch } from '../../common/files.js';
import type { Job } from '../../common/job.js';
import { isArchive, listArchive, unpackMembers } from './archives.js';
import { detectFileKind, type FileKind, fileKindFromName, isHidden } from './file-kinds.js';
import { pickEvenly, walkFolder } from './folder.js';
import { isPathList, readPathList } from './path-list.js';

/** A file that may hold samples, either on disk or inside an archive. */
export interface SourceFile {
  /** The file's path, or "ARCHIVE/MEMBER" for a file in an archive. */
  name: string;
  kind: FileKind;
  /** Whether the user named this text file by its path or a glob, and not a folder or archive that contains it. */
  isNamedByUser?: boolean;
  /** The archive that holds the file, and the file's position in it. */
  inArchive?: { archive: string; index: number };
}

/** A file that can be read from `path`. Its `name`, which messages use, differs if it was unpacked from an archive. */
export interface SampleFile {
  name: string;
  path: string;
}

/** The advice in an error message when a text model is given unsuitable samples. */
export const TEXT_REMEDY = 'Pass a text file with one text a line, or .npy or .npz files';
const NON_TEXT_REMEDY =
  'Pass a folder of images (JPEG, PNG, WebP, AVIF, TIFF, GIF, BMP), of audio files, or of .npy or .npz files';

/** Whether the file is an image in a supported format. */
export const isImageFile = ({ kind }: SourceFile): boolean => kind === 'images';
/** Whether the file is audio, in a supported format or not. */
export const isAudioFile = ({ kind }: SourceFile): boolean => kind === 'audio' || kind === 'unsupported audio';

/** Determines the kind of each file on disk, and drops the files that hold no samples. */
async function classifyFiles(paths: Iterable<string>): Promise<SourceFile[]> {
  const files: SourceFile[] = [];
  for (const name of paths) {
    const kind = await detectFileKind(name);
    if (kind) files.push({ name, kind });
  }
  return files;
}

/** Lists the sample files in an archive, sorted by name. */
async function listArchiveFiles(archive: string, job: Job): Promise<SourceFile[]> {
  const members = (await listArchive(archive, job)).flatMap((member, index): SourceFile[] => {
    const kind = member.split('/').some(isHidden) ? undefined : fileKindFromName(member);
    return kind ? [{ name: `${archive}/${member}`, kind, inArchive: { archive, index } }] : [];
  });
  return members.sort((a, b) => (a.name < b.name ? -1 : 1));
}

/** Returns the sample files at one path: a folder, a sample, an archive, a text file or a list of paths. */
async function resolvePath(path: string, modelTakesText: boolean, job: Job): Promise<SourceFile[]> {
  if (statSync(path).isDirectory()) return classifyFiles(walkFolder(path, job));
  const kind = await detectFileKind(path);
  if (kind && kind !== 'texts') return [{ name: path, kind }];
  if (await isArchive(path)) return listArchiveFiles(path, job);
  if (modelTakesText && !isPathList(path)) return [{ name: path, kind: 'texts', isNamedByUser: true }];
  return /^(\.(txt|csv|tsv|lst|list))?$/i.test(extname(path)) ? classifyFiles(readPathList(path)) : [];
}

/** Expands a glob. Its leading folders that exist are taken literally, so they may have names such as "[2024]". */
function expandGlob(pattern: string): string[] {
  let folder = '';
  for (const segment of pattern.split('/').slice(0, -1)) {
    if (!isFolder(`${folder}${segment}/`)) break;
    folder += `${segment}/`;
  }
  // Parentheses are literal, as in a shell, unless they belong to an extglob such as @(a|b).
  const remainingPattern = pattern.slice(folder.length).replace(/(?<![\\?*+@!])\(([^()]*)\)/g, '\\($1\\)');
  const matches = globSync(remainingPattern, { cwd: resolve(folder), onlyFiles: false, expandDirectories: false });
  return matches.map((match) => join(folder, match)).sort();
}

/** Matches the backslashes that separate folders in a Windows path. One before a bracket is a glob's escape instead. */
export const WINDOWS_SEPARATORS = /\\(?![[\](){}])/g;

/** Returns the sample files of one source, which is a path or a glob. */
async function resolveSource(source: string, modelTakesText: boolean, job: Job): Promise<SourceFile[]> {
  const pattern = source.replace(sep === '/' ? WINDOWS_SEPARATORS : /\\/g, '/');
  if (existsSync(source) || !isDynamicPattern(pattern)) return resolvePath(source, modelTakesText, job);
  const matches = expandGlob(pattern);
  // Text files that match along with images, arrays or audio are annotations, and not lists of paths.
  const hasSamples = matches.some((path) => ['images', 'arrays', 'audio'].includes(fileKindFromName(path) ?? ''));
  const files: SourceFile[] = [];
  for (const path of matches)
    if (!hasSamples || fileKindFromName(path) !== 'texts')
      files.push(...(await resolvePath(path, modelTakesText, job)));
  return files;
}

/** Warns about images in unsupported formats, or throws if there are no other samples. */
function reportUnsupportedImages(source: string, files: readonly SourceFile[], job: Job): void {
  const names = files.filter(({ kind }) => kind === 'unsupported images').map(({ name }) => name);
  if (!names.length) return;
  const formats = [...new Set(names.map((name) => extname(name).slice(1).toUpperCase() || 'HEIC'))].join(', ');
  const problem = `${names.length} of the images in ${source} cannot be decoded (${formats}), such as ${names[0]}`;
  const message = `${problem}. Convert them to JPEG or PNG, as ImageMagick's \`mogrify -format jpg\` does.`;
  if (!files.some(({ kind }) => kind === 'images' || kind === 'arrays' || kind === 'audio'))
    throw new KenosisError('invalid-data', message);
  job.warn(message);
}

/**
 * Returns the sample files of all sources, without duplicates and in a deterministic order. Archives are only listed.
 * Text files count only if `modelTakesText`.
 *
 * @throws KenosisError if a source cannot be read or holds no samples.
 */
export async function findFiles(sources: readonly string[], modelTakesText: boolean, job: Job): Promise<SourceFile[]> {
  const filesByPath = new Map<string, SourceFile>();
  const remedy = modelTakesText ? TEXT_REMEDY : NON_TEXT_REMEDY;
  for (const source of sources) {
    const sourceFiles = await resolveSource(source, modelTakesText, job).catch((error: unknown) => {
      if (error instanceof KenosisError) throw error;
      throw new KenosisError('invalid-data', `Cannot read ${source}: ${describeError(error)}. ${remedy}.`, error);
    });
    const usable = sourceFiles.filter(({ kind }) => modelTakesText || kind !== 'texts');
    if (!usable.length) throw new KenosisError('invalid-data', `There are no samples in ${source}. ${remedy}.`);
    for (const file of usable) filesByPath.set(resolve(file.name), file);
  }
  const files = [...filesByPath.values()];
  reportUnsupportedImages(sources.join(', '), files, job);
  return files;
}

/**
 * Makes files readable from disk, unpacking those in archives into temporary folders. If any file is in an archive,
 * only `maxFiles` files are kept, at even intervals.
 */
export async function materializeFiles(
  files: readonly SourceFile[],
  maxFiles: number,
  scratch: Scratch,
  job: Job,
): Promise<SampleFile[]> {
  const picked = files.some(({ inArchive }) => inArchive) ? pickEvenly(files, maxFiles).picked : files;
  const pathsByArchive = new Map<string, Map<number, string>>();
  for (const archive of new Set(picked.flatMap(({ inArchive }) => inArchive?.archive ?? []))) {
    const memberIndices = picked.flatMap(({ inArchive }) => (inArchive?.archive === archive ? inArchive.index : []));
    pathsByArchive.set(
      archive,
      await unpackMembers(archive, new Set(memberIndices), await scratch.createFolder(), job),
    );
  }
  return picked.map(({ name, inArchive }) => ({
    name,
    path: inArchive ? required(pathsByArchive.get(inArchive.archive)?.get(inArchive.index), name) : name,
  }));
}
