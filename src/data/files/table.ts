import { parse } from 'csv-parse/sync';
import { KenosisError } from '../../common/errors.js';

export interface Row {
  /** The line that it starts on, from 1. */
  line: number;
  /** Trimmed. */
  cells: string[];
}

export interface Table {
  delimiter: string;
  /** Without the blank ones. */
  rows: Row[];
  /** The first line with a quotation mark that is never closed. The rows from there on cannot be trusted. */
  unclosedQuoteLine?: number;
}

/** Reads a file as one column. Decoded text has no NUL. */
export const NO_DELIMITER = '\0';
/** The least likely to occur inside a cell comes first. */
export const DELIMITERS = ['\t', ';', '|', ','];

const QUOTED_CELL = /^"((?:[^"]|"")*)"$/;

/**
 * Parses delimited text. A quotation mark inside a cell is an ordinary character.
 * In tab-separated text a quotation never spans tabs or lines, because many such files have no quoting at all.
 */
export function parseTable(lines: readonly string[], delimiter: string): Table {
  const table: Table = { delimiter, rows: [] };
  const isTabSeparated = delimiter === '\t';
  const unquote = (cell: string): string => QUOTED_CELL.exec(cell)?.[1].replaceAll('""', '"') ?? cell;
  let line = 1;
  parse(lines.join('\n'), {
    delimiter,
    record_delimiter: '\n',
    quote: !isTabSeparated,
    relax_quotes: true,
    relax_column_count: true,
    ltrim: /\S/.test(delimiter),
    skip_records_with_error: true,
    on_skip() {
      table.unclosedQuoteLine ??= line;
      return undefined;
    },
    on_record(record, { lines: lastLine }) {
      const cells = record.map((cell) => (isTabSeparated ? unquote(cell.trim()) : cell).trim());
      // A stray quotation mark can pair with one that opens a cell of a later row.
      const quotes =
        lastLine > line
          ? lines
              .slice(line - 1, lastLine)
              .join('')
              .split('"').length - 1
          : 0;
      if (quotes % 2) table.unclosedQuoteLine ??= line;
      if (cells.some(Boolean)) table.rows.push({ line, cells });
      line = lastLine + 1;
      return null;
    },
  });
  return table;
}

/** Parses each line as one cell. This undoes the quoting of a spreadsheet that took whole lines for cells, and padded them with empty ones. */
export function unquoteLines(lines: readonly string[]): string[] {
  return lines.map((line) => {
    if (!line.trimStart().startsWith('"')) return line;
    const [row] = parseTable([line.replace(/[\s,;]+$/, '')], NO_DELIMITER).rows;
    return row && !row.cells[0].startsWith('"') ? row.cells[0] : line;
  });
}

/** Refuses a table in which a stray quotation mark swallowed rows. */
export function checkQuotes(file: string, { unclosedQuoteLine }: Table): void {
  if (unclosedQuoteLine === undefined) return;
  const problem = `Line ${unclosedQuoteLine} of ${file} opens a quotation that is not closed`;
  throw new KenosisError('invalid-data', `${problem}. Put the whole cell in quotes, and double each quote inside it.`);
}
