/** Lenient parsing of delimited text such as CSV and TSV, for files of texts, labels and paths. */

import { parse } from 'csv-parse/sync';
import { KenosisError } from '../../common/errors.js';

/** One record of a table, which may span lines if a quoted cell holds a line break. */
export interface Row {
  /** The number of the row's first line, from 1. */
  line: number;
  /** The cells, without surrounding whitespace. */
  cells: string[];
}

/** A parsed file. */
export interface Table {
  delimiter: string;
  /** The rows that are not blank. */
  rows: Row[];
  /** The first line with a quotation mark that is never closed. The rows from there on cannot be trusted. */
  unclosedQuoteLine?: number;
}

/** A delimiter that makes each row a single cell, because decoded text never contains NUL. */
export const NO_DELIMITER = '\0';
/** The delimiters to try, starting with the one least likely to occur inside a cell. */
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
      // The parser can close a stray quotation mark with one from a later row, and so merge rows without an error. A
      // record that spans lines and has an odd number of quotation marks reveals that.
      const quoteCount =
        lastLine > line
          ? lines
              .slice(line - 1, lastLine)
              .join('')
              .split('"').length - 1
          : 0;
      if (quoteCount % 2) table.unclosedQuoteLine ??= line;
      if (cells.some(Boolean)) table.rows.push({ line, cells });
      line = lastLine + 1;
      return null;
    },
  });
  return table;
}

/**
 * Removes the quotes around whole lines. A spreadsheet adds them, along with trailing empty cells, when it has treated
 * each line as one cell.
 */
export function unquoteLines(lines: readonly string[]): string[] {
  return lines.map((line) => {
    if (!line.trimStart().startsWith('"')) return line;
    const [row] = parseTable([line.replace(/[\s,;]+$/, '')], NO_DELIMITER).rows;
    return row && !row.cells[0].startsWith('"') ? row.cells[0] : line;
  });
}

/** Throws if an unclosed quotation mark has merged several rows of the table. */
export function checkQuotes(file: string, { unclosedQuoteLine }: Table): void {
  if (unclosedQuoteLine === undefined) return;
  const problem = `Line ${unclosedQuoteLine} of ${file} opens a quotation that is not closed`;
  throw new KenosisError('invalid-data', `${problem}. Put the whole cell in quotes, and double each quote inside it.`);
}
