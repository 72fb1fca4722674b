import { readLines } from '../../common/text.js';
import { SAMPLE_EXTENSION } from '../files/file-kinds.js';
import { parseTable, type Table, unquoteLines } from '../files/table.js';

const DELIMITERS = [',', ';', '\t', '|', ' '];
const MAX_LINE = 4096;
/** A spreadsheet's error, such as #N/A, is a cell and no comment. */
const COMMENT = /^\s*#(?![A-Z/0]+[!?]?[,;\t])/;

const AFTER_EXTENSION = new RegExp(`^(.*?${SAMPLE_EXTENSION.source.slice(0, -1)})["']?[\\s,;|]+(.*)$`, 'i');
const BEFORE_LAST_WORD = /^(.*[^\s,;|])[\s,;|]+([^\s,;|]+)$/;

/** A name that may hold spaces, and then a class, with any separator between them. */
function twoCells(text: string): string[] {
  const line = text.replace(/^[\s,;|]+/, '').replace(/([\s,;|]|"")+$/, '');
  const match = AFTER_EXTENSION.exec(line) ?? BEFORE_LAST_WORD.exec(line);
  return (match ? [match[1], match[match.length - 1]] : [line]).map((cell) => cell.replace(/^["']|["']$/g, '').trim());
}

function delimited(lines: readonly string[], delimiter: string): Table {
  const table = parseTable(lines, delimiter);
  // Spaces line columns up, and so do tabs where the rows have unlike numbers of them.
  const widths = new Set(table.rows.map(({ cells }) => cells.length).filter((width) => width > 1));
  const aligns = delimiter === ' ' || (delimiter === '\t' && widths.size > 1);
  const rows = table.rows.map(({ line, cells }) => ({
    line,
    cells: (aligns ? cells.filter(Boolean) : cells).map((cell) => cell.replace(/^'(.*)'$/, '$1')),
  }));
  return { ...table, rows };
}

/** The file's rows under each way to split them, the strictest first. Only its contents can tell which is meant. */
export function* parseLabelTables(path: string): Generator<Table> {
  const lines = unquoteLines(readLines(path).map((line) => (COMMENT.test(line) ? '' : line.slice(0, MAX_LINE))));
  for (const delimiter of DELIMITERS)
    if (lines.some((line) => line.includes(delimiter))) yield delimited(lines, delimiter);
  yield { delimiter: ' ', rows: lines.map((line, index) => ({ line: index + 1, cells: twoCells(line) })) };
}
