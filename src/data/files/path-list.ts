import { existsSync } from 'node:fs';
import { dirname, isAbsolute, join } from 'node:path';
import { KenosisError } from '../../support/errors.js';
import { SAMPLE_EXTENSION } from './file-kinds.js';
import { readLines, unquoted } from './text-file.js';

/** A path that ends in a sample's extension, perhaps in quotes, and perhaps with other cells around it. */
const LISTED = new RegExp(`^[\\s,;|"']*(.+?${SAMPLE_EXTENSION.source.slice(0, -1)})(?:["'\\s,;|]|$)`, 'i');
const MAX_LINE = 4096;

/** The paths in a list, or none where most of its lines are something else. */
export function listedPaths(list: string): string[] {
  const lines = readLines(list)
    .map(unquoted)
    .filter((line) => !/^([\s,;|"]*|\s*#.*)$/.test(line));
  const paths = lines.flatMap((line) => LISTED.exec(line.slice(0, MAX_LINE))?.[1].replaceAll('\\', '/') ?? []);
  return paths.length >= (lines.length - 1) / 2 ? paths : [];
}

/** Paths count from the list's folder, or else from the one above it or the working one, whichever holds them. */
export function filesListedIn(list: string): string[] {
  const paths = listedPaths(list);
  const spellings = (path: string): string[] =>
    [path, path.replace(/^.*[,;|\t]["']?/, '')].flatMap((text) => [text, text.normalize('NFC'), text.normalize('NFD')]);
  for (const base of [dirname(list), join(dirname(list), '..'), '.']) {
    const located = (path: string): string => (isAbsolute(path) ? path : join(base, path));
    const found = paths.map((path) => spellings(path).map(located).find(existsSync));
    if (found.some(Boolean)) return found.map((path, index) => path ?? located(paths[index]));
  }
  const problem = paths.length
    ? `none of its files exists, such as ${paths[0]}`
    : 'it lists no images, recordings or arrays';
  throw new KenosisError(
    'invalid-data',
    `Cannot use ${list}: ${problem}. Give one path a line, from the list's own folder.`,
  );
}
