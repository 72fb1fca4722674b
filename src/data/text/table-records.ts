/**
 * Parses CSV and TSV files of texts into records, detecting the delimiter and whether there is a header. A record maps
 * each column's name, or else its number, to one row's cell.
 */

import { KenosisError } from '../../common/errors.js';
import { quantile } from '../../common/math.js';
import { checkQuotes, DELIMITERS, NO_DELIMITER, parseTable, type Row, type Table } from '../files/table.js';
import type { TextRecordSet } from './records.js';

/** Tells whether a cell is a known name of a text column, such as "sentence". */
type IsKnownName = (cell: string) => boolean;

/** Matches a plausible column name: up to three words, or nothing, as above the index column that pandas writes. */
const COLUMN_NAME = /^([\p{L}_#][\p{L}\d_.-]*( [\p{L}\d_:]+){0,2})?$/u;
/** Matches a cell that reads as a sentence: six or more words, or final punctuation. */
const SENTENCE = /(\S+\s+){5}|[.!?。]$/;
/** The number of leading rows that are searched for the header, since a title or note may precede it. */
const HEADER_SEARCH_ROWS = 6;
/** The number of leading lines that decide how a file is delimited. */
const PREVIEW_LINES = 1000;
/**
 * Without a header, a file is a table if more than this share of its rows have the same number of cells, which must be
 * at least two.
 */
const MIN_REGULAR_ROW_FRACTION = 0.9;

const medianCellCount = (rows: readonly Row[]): number =>
  quantile(
    rows.map(({ cells }) => cells.length),
    0.5,
  );

/** Returns the fraction of rows that have the median number of cells, or 0 if the table has only one column. */
function regularRowFraction({ rows }: Table): number {
  const columnCount = rows.length && medianCellCount(rows);
  return columnCount > 1 ? rows.filter(({ cells }) => cells.length === columnCount).length / rows.length : 0;
}

const countFilledCells = ({ cells }: Row): number => cells.filter(Boolean).length;
const isSameRow = (a: Row, b: Row): boolean => String(a.cells) === String(b.cells);
const looksLikeColumnNames = ({ cells }: Row): boolean => cells.every((cell) => COLUMN_NAME.test(cell));

/** Returns the index of the header row, or -1 if there is none. */
function findHeader(rows: readonly Row[], isKnownName: IsKnownName): number {
  // A cell that recurs in its column is data. Exact copies of the row do not count, as joined files repeat headers.
  const recursAsData = (header: Row): boolean =>
    rows.some(
      (row) => !isSameRow(row, header) && header.cells.some((name, column) => name && name === row.cells[column]),
    );
  const topRows = rows.slice(0, HEADER_SEARCH_ROWS);
  const hasOnlyTitlesAbove = (row: Row, index: number): boolean =>
    topRows.slice(0, index).every((above) => countFilledCells(above) < countFilledCells(row));

  // Prefer a row that contains a known column name.
  const knownHeaderIndex = topRows.findIndex(
    (row, index) =>
      row.cells.some(isKnownName) &&
      !row.cells.some((cell) => SENTENCE.test(cell)) &&
      hasOnlyTitlesAbove(row, index) &&
      !recursAsData(row),
  );
  if (knownHeaderIndex >= 0) return knownHeaderIndex;

  // Otherwise take the first row with several cells, if it looks like names and most later rows do not.
  const candidateIndex = topRows.findIndex((row) => countFilledCells(row) > 1);
  if (candidateIndex < 0) return -1;
  const candidate = rows[candidateIndex];
  const laterRows = rows.slice(candidateIndex + 1);
  const laterRowsLookLikeData = 2 * laterRows.filter(looksLikeColumnNames).length < laterRows.length;
  return laterRowsLookLikeData && looksLikeColumnNames(candidate) && !recursAsData(candidate) ? candidateIndex : -1;
}

/**
 * Returns the delimiter under which the file has a header, or else under which nearly all rows have the same number of
 * cells. A one-column file with a header gets `NO_DELIMITER`, since its commas belong to the text.
 */
function chooseDelimiter(lines: readonly string[], isKnownName: IsKnownName): string | undefined {
  const preview = lines.slice(0, PREVIEW_LINES);
  if (findHeader(parseTable(preview, NO_DELIMITER).rows, isKnownName) >= 0) return NO_DELIMITER;
  const tables = DELIMITERS.map((delimiter) => parseTable(preview, delimiter)).sort(
    (a, b) => regularRowFraction(b) - regularRowFraction(a),
  );
  const hasHeader = (table: Table): boolean => {
    const header = table.rows[findHeader(table.rows, isKnownName)];
    return header !== undefined && (header.cells.some(isKnownName) || medianCellCount(table.rows) > 1);
  };
  return (tables.find(hasHeader) ?? tables.find((table) => regularRowFraction(table) > MIN_REGULAR_ROW_FRACTION))
    ?.delimiter;
}

/** Throws if a row's cells may have shifted into the wrong columns, because of a stray delimiter or line break. */
function checkCellCounts(file: string, rows: readonly Row[], columnCount: number, delimiter: string): void {
  const isTabSeparated = delimiter === '\t';
  const endsInsideQuotes = ({ cells }: Row): boolean =>
    cells.length < columnCount && /^"[^"]*(""[^"]*)*$/.test(cells[cells.length - 1]);
  const row = rows.find(
    (candidate) => candidate.cells.slice(columnCount).some(Boolean) || (isTabSeparated && endsInsideQuotes(candidate)),
  );
  if (!row) return;
  const remedy = isTabSeparated
    ? 'A tab-separated cell cannot hold a tab or a line break, so save the file as CSV or JSONL'
    : `Put quotes around each cell that holds a "${delimiter}"`;
  const problem = `Line ${row.line} of ${file} has ${row.cells.length} cell(s), and the table has ${columnCount} columns`;
  throw new KenosisError('invalid-data', `${problem}. ${remedy}.`);
}

/** Parses a CSV or TSV file, or any other file in which every line has a tab. Returns undefined for the rest. */
export function parseTableRecords(
  file: string,
  lines: readonly string[],
  isKnownName: IsKnownName,
): TextRecordSet | undefined {
  const isNamedAsTable = /\.[ct]sv$/i.test(file);
  if (!isNamedAsTable && !lines.every((line) => !line.trim() || line.trim().includes('\t'))) return undefined;
  const delimiter =
    (isNamedAsTable ? chooseDelimiter(lines, isKnownName) : undefined) ?? (/\.csv$/i.test(file) ? NO_DELIMITER : '\t');
  const table = parseTable(lines, delimiter);
  checkQuotes(file, table);
  if (!table.rows.length) return undefined;

  const headerIndex = findHeader(table.rows, isKnownName);
  const header: Row | undefined = table.rows[headerIndex];
  const rows = table.rows.slice(headerIndex + 1).filter((row) => !header || !isSameRow(row, header));
  checkCellCounts(file, rows, header?.cells.length ?? medianCellCount(rows), delimiter);
  // A column is identified by its number if it has no name, or repeats an earlier column's name.
  const names = header?.cells.map((name, column) => (header.cells.indexOf(name) === column ? name : '')) ?? [];
  return {
    rows: rows.map(({ line, cells }) => ({
      line,
      fields: Object.fromEntries(cells.map((cell, column) => [names[column] || column + 1, cell])),
    })),
    // Two unnamed tab-separated columns may be a text pair, such as a question and its passage.
    mayHoldPairs: !header && delimiter === '\t',
  };
}
