/**
 * Splits a label file into rows and cells. Its delimiter is unknown, so every plausible parse is produced. A label file
 * gives the ground-truth class of each sample file, as in "cat.jpg 281".
 */

import { readLines } from '../../common/text.js';
import { SAMPLE_EXTENSION } from '../files/file-kinds.js';
import { parseTable, type Table, unquoteLines } from '../files/table.js';

const DELIMITERS = [',', ';', '\t', '|', ' '];
const MAX_LINE_CHARACTERS = 4096;
/** Matches a comment line. A spreadsheet's error value, such as #N/A, is a cell and not a comment. */
const COMMENT = /^\s*#(?![A-Z/0]+[!?]?[,;\t])/;

/** Captures a file name up to its extension, and the rest. The slice drops the "$" from the extension's pattern. */
const SPLIT_AFTER_EXTENSION = new RegExp(`^(.*?${SAMPLE_EXTENSION.source.slice(0, -1)})["']?[\\s,;|]+(.*)$`, 'i');
const SPLIT_BEFORE_LAST_WORD = /^(.*[^\s,;|])[\s,;|]+([^\s,;|]+)$/;

/** Splits a line into a file name, which may contain spaces, and a class, with any separator between them. */
function splitNameAndClass(text: string): string[] {
  const line = text.replace(/^[\s,;|]+/, '').replace(/([\s,;|]|"")+$/, '');
  const match = SPLIT_AFTER_EXTENSION.exec(line) ?? SPLIT_BEFORE_LAST_WORD.exec(line);
  return (match ? [match[1], match[match.length - 1]] : [line]).map((cell) => cell.replace(/^["']|["']$/g, '').trim());
}

/** Parses the lines with one delimiter, and removes single quotes around cells. */
function parseWithDelimiter(lines: readonly string[], delimiter: string): Table {
  const table = parseTable(lines, delimiter);
  // Repeated spaces only align columns, and so do tabs if their number varies by row. Empty cells are then dropped.
  const cellCounts = new Set(table.rows.map(({ cells }) => cells.length).filter((count) => count > 1));
  const delimiterOnlyAligns = delimiter === ' ' || (delimiter === '\t' && cellCounts.size > 1);
  const rows = table.rows.map(({ line, cells }) => ({
    line,
    cells: (delimiterOnlyAligns ? cells.filter(Boolean) : cells).map((cell) => cell.replace(/^'(.*)'$/, '$1')),
  }));
  return { ...table, rows };
}

/**
 * Yields one table for each delimiter that occurs in the file, and lastly one that splits each line into just a file
 * name and a class. The caller keeps the table whose cells name the most sample files.
 */
export function* parseLabelTables(path: string): Generator<Table> {
  const lines = unquoteLines(
    readLines(path).map((line) => (COMMENT.test(line) ? '' : line.slice(0, MAX_LINE_CHARACTERS))),
  );
  for (const delimiter of DELIMITERS)
    if (lines.some((line) => line.includes(delimiter))) yield parseWithDelimiter(lines, delimiter);
  yield { delimiter: ' ', rows: lines.map((line, index) => ({ line: index + 1, cells: splitNameAndClass(line) })) };
}
