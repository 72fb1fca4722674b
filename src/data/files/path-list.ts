import { existsSync } from 'node:fs';
import { dirname, isAbsolute, join } from 'node:path';
import { KenosisError } from '../../common/errors.js';
import { readLines } from '../../common/text.js';
import { SAMPLE_EXTENSION } from './file-kinds.js';
import { checkQuotes, DELIMITERS, parseTable, type Table, unquoteLines } from './table.js';

/** A cell that starts with a sample's path. A label or a transcript may follow after a space. */
const PATH_CELL = new RegExp(`^["']?(.+?${SAMPLE_EXTENSION.source.slice(0, -1)})["']?(?:\\s|$)`, 'i');
const MAX_LINE = 4096;
/** This many lines decide whether a file is a list, and how it is delimited. */
const PREVIEW_LINES = 1000;

/** Unquotes whole lines, and blanks comments and empty rows. */
const cleanLines = (lines: readonly string[]): string[] =>
  unquoteLines(lines).map((line) => (/^([\s,;|"]*|\s*#.*)$/.test(line) ? '' : line));

function pathsIn({ rows }: Table): string[] {
  const pathIn = (cell: string): string | [] =>
    PATH_CELL.exec(cell.slice(0, MAX_LINE))?.[1].replaceAll('\\', '/') ?? [];
  return rows.flatMap(({ cells }) => cells.flatMap(pathIn).slice(0, 1));
}

/** The first paths under each delimiter that finds one on at least half of the lines. */
function previewsOf(lines: readonly string[]): { delimiter: string; paths: string[] }[] {
  const preview = cleanLines(lines.slice(0, PREVIEW_LINES)).filter(Boolean);
  return DELIMITERS.map((delimiter) => ({ delimiter, paths: pathsIn(parseTable(preview, delimiter)) })).filter(
    ({ paths }) => paths.length >= Math.max(1, (preview.length - 1) / 2),
  );
}

export function isPathList(path: string): boolean {
  return previewsOf(readLines(path)).length > 0;
}

/** Paths count from the list's folder, or else from the one above it or the working one, whichever holds them. */
export function readPathList(list: string): string[] {
  const lines = readLines(list);
  const previews = previewsOf(lines);
  for (const base of [dirname(list), join(dirname(list), '..'), '.']) {
    const locate = (path: string): string => (isAbsolute(path) ? path : join(base, path));
    const find = (path: string): string | undefined =>
      [path, path.normalize('NFC'), path.normalize('NFD')].map(locate).find(existsSync);
    // A file's name may hold a comma, so the right delimiter is the one under which the most files exist.
    const [best] = previews
      .map(({ delimiter, paths }) => ({ delimiter, count: paths.filter(find).length }))
      .sort((a, b) => b.count - a.count);
    if (!best?.count) continue;
    const table = parseTable(cleanLines(lines), best.delimiter);
    checkQuotes(list, table);
    return pathsIn(table).map((path) => find(path) ?? locate(path));
  }
  const problem = previews.length
    ? `none of its files exists, such as ${previews[previews.length - 1].paths[0]}`
    : 'it lists no images, recordings or arrays';
  throw new KenosisError(
    'invalid-data',
    `Cannot use ${list}: ${problem}. Give one path a line, from the list's own folder.`,
  );
}
