import { parse } from 'csv-parse/sync';
import { SAMPLE_EXTENSION } from '../files/file-kinds.js';
import { readLines, unquoted } from '../files/text-file.js';

export interface Row {
  /** From 1. */
  line: number;
  cells: string[];
}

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

function delimited(lines: readonly string[], delimiter: string): Row[] {
  const rows: Row[] = [];
  parse(lines.join('\n'), {
    delimiter,
    record_delimiter: '\n',
    relax_quotes: true,
    relax_column_count: true,
    skip_records_with_error: true,
    ltrim: /\S/.test(delimiter),
    on_record(record, { lines: line }) {
      const cells = record.map((cell) => cell.trim().replace(/^'(.*)'$/, '$1'));
      rows.push({ line, cells });
      return null;
    },
  });
  // Spaces line columns up, and so do tabs where the rows have unlike numbers of them.
  const widths = new Set(rows.map(({ cells }) => cells.length).filter((width) => width > 1));
  const aligns = delimiter === ' ' || (delimiter === '\t' && widths.size > 1);
  return aligns ? rows.map(({ line, cells }) => ({ line, cells: cells.filter(Boolean) })) : rows;
}

/** The file's rows under each way to split them, the strictest first. Only its contents can tell which is meant. */
export function* readingsOf(path: string): Generator<Row[]> {
  const lines = readLines(path).map((line) => (COMMENT.test(line) ? '' : unquoted(line.slice(0, MAX_LINE))));
  for (const delimiter of DELIMITERS)
    if (lines.some((line) => line.includes(delimiter))) yield delimited(lines, delimiter);
  yield lines.map((line, index) => ({ line: index + 1, cells: twoCells(line) }));
}
