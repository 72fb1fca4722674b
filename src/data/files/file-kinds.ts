import { extname } from 'node:path';
import { readRange } from '../../support/files.js';

export type FileKind = 'images' | 'arrays' | 'texts' | 'sounds' | 'undecodable' | 'other sounds';

export const SAMPLE_EXTENSION =
  /\.(jpe?g|jpe|jfif|png|webp|tiff?|gif|bmp|avif|hei[cf]|np[yz]|wav|flac|mp3|og[ga]|opus|m4a)$/i;

const BY_EXTENSION: [RegExp, FileKind][] = [
  [/^\.(jpe?g|jpe|jfif|png|webp|tiff?|gif|bmp|avif)$/, 'images'],
  [/^\.np[yz]$/, 'arrays'],
  [/^\.(txt|jsonl|ndjson)$/, 'texts'],
  [/^\.(wave?|flac|mp3|og[ga]|opus)$/, 'sounds'],
  [/^\.(m4[ab]|aac|wma|aif[fc]?|amr|caf|sph|au|web[am]|mka|mp4|3gp|ac3|ape|wv)$/, 'other sounds'],
  [/^\.(hei[cf]s?|hif|jxl|jp2|j2k|dng|cr[23]|nef|arw|orf|raf|rw2|psd|exr|dcm|p[bgp]m|tga)$/, 'undecodable'],
];
/** Not worth opening: a data set may have one beside every image. */
const LABEL_EXTENSION = /^\.(json|xml|csv|tsv|ya?ml|md|db|ini|onnx)$/;
const IMAGE_MAGIC =
  /^(\xff\xd8\xff|\x89PNG|GIF8[79]a|RIFF.{4}WEBP|II[*+]\0|MM\0[*+]|BM.{12}.\0\0\0|.{4}ftyp(avi[fs]|.{8,24}avif))/s;
const HEIC_MAGIC = /^.{4}ftyp(he[iv][cxms]|m[is]f1)/s;
const MAGIC_BYTES = 40;

const startOf = (bytes: Uint8Array): string => Buffer.from(bytes.subarray(0, MAGIC_BYTES)).toString('latin1');

export function looksLikeImage(bytes: Uint8Array): boolean {
  return IMAGE_MAGIC.test(startOf(bytes));
}

export function looksLikeHeic(bytes: Uint8Array): boolean {
  return HEIC_MAGIC.test(startOf(bytes));
}

export function kindByName(name: string): FileKind | undefined {
  const extension = extname(name).toLowerCase();
  return BY_EXTENSION.find(([pattern]) => pattern.test(extension))?.[1];
}

/** By its name, or else by its first bytes. */
export function kindOf(path: string): FileKind | undefined {
  const named = kindByName(path);
  if (named || LABEL_EXTENSION.test(extname(path).toLowerCase())) return named;
  try {
    const start = readRange(path, 0, MAGIC_BYTES);
    if (looksLikeImage(start)) return 'images';
    return looksLikeHeic(start) ? 'undecodable' : undefined;
  } catch {
    return undefined;
  }
}

/** Systems put their own files beside the user's. */
export function isHidden(name: string): boolean {
  return (name.startsWith('.') && name !== '.' && name !== '..') || name === '__MACOSX';
}
