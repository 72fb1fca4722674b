import { extname } from 'node:path';
import { detectFileType } from './file-type.js';

export type FileKind = 'images' | 'arrays' | 'texts' | 'audio' | 'unsupported images' | 'unsupported audio';

export const SAMPLE_EXTENSION =
  /\.(jpe?g|jpe|jfif|png|webp|tiff?|gif|bmp|avif|hei[cf]|np[yz]|wav|flac|mp3|og[ga]|opus|m4a)$/i;

const BY_EXTENSION: [RegExp, FileKind][] = [
  [/^\.(jpe?g|jpe|jfif|a?png|webp|tiff?|gif|bmp|avif)$/, 'images'],
  [/^\.np[yz]$/, 'arrays'],
  [/^\.(txt|jsonl|ndjson)$/, 'texts'],
  [/^\.(wave?|flac|mp3|og[ga]|opus)$/, 'audio'],
  [/^\.(m4[ab]|aac|wma|aif[fc]?|amr|caf|sph|au|web[am]|mka|mp4|3gp|ac3|ape|wv)$/, 'unsupported audio'],
  [/^\.(hei[cf]s?|hif|jxl|jp2|j2k|dng|cr[23]|nef|arw|orf|raf|rw2|psd|exr|dcm|p[bgp]m|tga)$/, 'unsupported images'],
];
/** Not worth opening: a data set may have one beside every image. */
const LABEL_EXTENSION = /^\.(json|xml|csv|tsv|ya?ml|md|db|ini|onnx)$/;

export function fileKindFromName(name: string): FileKind | undefined {
  const extension = extname(name).toLowerCase();
  return BY_EXTENSION.find(([pattern]) => pattern.test(extension))?.[1];
}

/** A file's kind by its name. Only images are also recognized by their contents, as data sets often store them with no extension. */
export async function detectFileKind(path: string): Promise<FileKind | undefined> {
  const named = fileKindFromName(path);
  if (named || LABEL_EXTENSION.test(extname(path).toLowerCase())) return named;
  const type = await detectFileType(path).catch(() => undefined);
  const kind = type && fileKindFromName(`file.${type}`);
  return kind === 'images' || kind === 'unsupported images' ? kind : undefined;
}

/** Systems put their own files beside the user's. */
export function isHidden(name: string): boolean {
  return (name.startsWith('.') && name !== '.' && name !== '..') || name === '__MACOSX';
}
