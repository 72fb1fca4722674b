/** Classifies files by the kind of sample that they hold. */

import { extname } from 'node:path';
import { detectFileType } from './file-type.js';

/** The kind of sample in a file. Unsupported formats are recognized so that messages can say how to convert them. */
export type FileKind = 'images' | 'arrays' | 'texts' | 'audio' | 'unsupported images' | 'unsupported audio';

/**
 * Matches the common extensions of image, array and audio files, at the end of a name. This spots sample paths in
 * arguments and lists. Files are classified by the fuller `KIND_BY_EXTENSION`.
 */
export const SAMPLE_EXTENSION =
  /\.(jpe?g|jpe|jfif|png|webp|tiff?|gif|bmp|avif|hei[cf]|np[yz]|wav|flac|mp3|og[ga]|opus|m4a)$/i;

const KIND_BY_EXTENSION: [RegExp, FileKind][] = [
  [/^\.(jpe?g|jpe|jfif|a?png|webp|tiff?|gif|bmp|avif)$/, 'images'],
  [/^\.np[yz]$/, 'arrays'],
  [/^\.(txt|jsonl|ndjson)$/, 'texts'],
  [/^\.(wave?|flac|mp3|og[ga]|opus)$/, 'audio'],
  [/^\.(m4[ab]|aac|wma|aif[fc]?|amr|caf|sph|au|web[am]|mka|mp4|3gp|ac3|ape|wv)$/, 'unsupported audio'],
  [/^\.(hei[cf]s?|hif|jxl|jp2|j2k|dng|cr[23]|nef|arw|orf|raf|rw2|psd|exr|dcm|p[bgp]m|tga)$/, 'unsupported images'],
];
/**
 * Extensions of files that never hold images, such as annotations. They are skipped unread, since a data set may have
 * such a file for every image.
 */
const NEVER_IMAGE_EXTENSION = /^\.(json|xml|csv|tsv|ya?ml|md|db|ini|onnx)$/;

/** Classifies a file by its extension alone. */
export function fileKindFromName(name: string): FileKind | undefined {
  const extension = extname(name).toLowerCase();
  return KIND_BY_EXTENSION.find(([pattern]) => pattern.test(extension))?.[1];
}

/** Classifies a file by its extension. Images are also recognized by content, since they often have no extension. */
export async function detectFileKind(path: string): Promise<FileKind | undefined> {
  const kindFromName = fileKindFromName(path);
  if (kindFromName || NEVER_IMAGE_EXTENSION.test(extname(path).toLowerCase())) return kindFromName;
  const type = await detectFileType(path).catch(() => undefined);
  const kind = type && fileKindFromName(`file.${type}`);
  return kind === 'images' || kind === 'unsupported images' ? kind : undefined;
}

/** Whether a file or folder name is hidden, or is the metadata folder that macOS adds to archives. */
export function isHidden(name: string): boolean {
  return (name.startsWith('.') && name !== '.' && name !== '..') || name === '__MACOSX';
}
