/** Reads a text or CSV file that lists the paths of samples, one in each row, possibly beside labels or transcripts. */

import { existsSync } from 'node:fs';
import { dirname, isAbsolute, join } from 'node:path';
import { KenosisError } from '../../common/errors.js';
import { readLines } from '../../common/text.js';
import { SAMPLE_EXTENSION } from './file-kinds.js';
import { checkQuotes, DELIMITERS, parseTable, type Table, unquoteLines } from './table.js';

/**
 * Matches a cell that starts with a sample's path, and captures the path. A label or transcript may follow after a
 * space. The slice drops the "$" from the extension's pattern.
 */
const PATH_CELL = new RegExp(`^["']?(.+?${SAMPLE_EXTENSION.source.slice(0, -1)})["']?(?:\\s|$)`, 'i');
/** The most characters of a cell that are searched for a path. */
const MAX_CELL_CHARACTERS = 4096;
/** The number of leading lines that decide whether a file is a list of paths, and how it is delimited. */
const PREVIEW_LINES = 1000;

/** Removes quotes that enclose a whole line, and replaces comments and rows of empty cells with empty lines. */
const cleanLines = (lines: readonly string[]): string[] =>
  unquoteLines(lines).map((line) => (/^([\s,;|"]*|\s*#.*)$/.test(line) ? '' : line));

/** Returns the first path in each row that has one, with forward slashes. */
function extractPaths({ rows }: Table): string[] {
  const matchPath = (cell: string): string | [] =>
    PATH_CELL.exec(cell.slice(0, MAX_CELL_CHARACTERS))?.[1].replaceAll('\\', '/') ?? [];
  return rows.flatMap(({ cells }) => cells.flatMap(matchPath).slice(0, 1));
}

/**
 * Parses the first lines with each possible delimiter. Returns each delimiter that finds a path in at least half of the
 * lines, not counting comments, empty lines and one header line, together with the paths that it finds.
 */
function previewByDelimiter(lines: readonly string[]): { delimiter: string; paths: string[] }[] {
  const preview = cleanLines(lines.slice(0, PREVIEW_LINES)).filter(Boolean);
  return DELIMITERS.map((delimiter) => ({ delimiter, paths: extractPaths(parseTable(preview, delimiter)) })).filter(
    ({ paths }) => paths.length >= Math.max(1, (preview.length - 1) / 2),
  );
}

/** Whether a text file lists the paths of samples, as opposed to holding text samples itself. */
export function isPathList(path: string): boolean {
  return previewByDelimiter(readLines(path)).length > 0;
}

/**
 * Returns the files that a list names. Relative paths start from the list's folder, its parent or the working
 * directory: the first of these in which any of the files exists.
 */
export function readPathList(listPath: string): string[] {
  const lines = readLines(listPath);
  const previews = previewByDelimiter(lines);
  for (const baseFolder of [dirname(listPath), join(dirname(listPath), '..'), '.']) {
    const resolvePath = (path: string): string => (isAbsolute(path) ? path : join(baseFolder, path));
    const findExisting = (path: string): string | undefined =>
      [path, path.normalize('NFC'), path.normalize('NFD')].map(resolvePath).find(existsSync);
    // A file's name may hold a comma, so the right delimiter is the one under which the most files exist.
    const [best] = previews
      .map(({ delimiter, paths }) => ({ delimiter, count: paths.filter(findExisting).length }))
      .sort((a, b) => b.count - a.count);
    if (!best?.count) continue;
    const table = parseTable(cleanLines(lines), best.delimiter);
    checkQuotes(listPath, table);
    return extractPaths(table).map((path) => findExisting(path) ?? resolvePath(path));
  }
  const problem = previews.length
    ? `none of its files exists, such as ${previews[previews.length - 1].paths[0]}`
    : 'it lists no images, audio files or arrays';
  throw new KenosisError(
    'invalid-data',
    `Cannot use ${listPath}: ${problem}. Give one path a line, from the list's own folder.`,
  );
}
