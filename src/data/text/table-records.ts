import { KenosisError } from '../../common/errors.js';
import { quantile } from '../../common/math.js';
import { checkQuotes, DELIMITERS, NO_DELIMITER, parseTable, type Row, type Table } from '../files/table.js';
import type { Records } from './records.js';

type IsKnownName = (cell: string) => boolean;

/** Up to three words, or empty as above pandas' index. */
const COLUMN_NAME = /^([\p{L}_#][\p{L}\d_.-]*( [\p{L}\d_:]+){0,2})?$/u;
const SENTENCE = /(\S+\s+){5}|[.!?。]$/;
/** A title or a note may stand above the header, which is sought in this many rows. */
const HEADER_ROWS = 6;
/** This many lines decide how a file is delimited. */
const PREVIEW_LINES = 1000;
/** Without a header, a file is a table if more than this share of its rows have the same number of cells. */
const MIN_REGULARITY = 0.9;

const medianWidth = (rows: readonly Row[]): number =>
  quantile(
    rows.map(({ cells }) => cells.length),
    0.5,
  );

function regularity({ rows }: Table): number {
  const width = rows.length && medianWidth(rows);
  return width > 1 ? rows.filter(({ cells }) => cells.length === width).length / rows.length : 0;
}

const filledCells = ({ cells }: Row): number => cells.filter(Boolean).length;
const isSameRow = (a: Row, b: Row): boolean => String(a.cells) === String(b.cells);
const looksLikeNames = ({ cells }: Row): boolean => cells.every((cell) => COLUMN_NAME.test(cell));

/** The header's index, or -1. A cell that recurs in its column is a value, though joined files repeat the whole header. */
function findHeader(rows: readonly Row[], isKnownName: IsKnownName): number {
  const hasValues = (header: Row): boolean =>
    rows.some((row) => !isSameRow(row, header) && header.cells.some((name, at) => name && name === row.cells[at]));
  const top = rows.slice(0, HEADER_ROWS);
  const isBelowTitles = (row: Row, index: number): boolean =>
    top.slice(0, index).every((above) => filledCells(above) < filledCells(row));
  const known = top.findIndex(
    (row, index) =>
      row.cells.some(isKnownName) &&
      !row.cells.some((cell) => SENTENCE.test(cell)) &&
      isBelowTitles(row, index) &&
      !hasValues(row),
  );
  if (known >= 0) return known;
  const first = top.findIndex((row) => filledCells(row) > 1);
  const standsOut = first >= 0 && 2 * rows.slice(first + 1).filter(looksLikeNames).length < rows.length - first - 1;
  return standsOut && looksLikeNames(rows[first]) && !hasValues(rows[first]) ? first : -1;
}

/** The delimiter that yields a header, or else regular rows. In a file of one column, commas belong to the text. */
function chooseDelimiter(lines: readonly string[], isKnownName: IsKnownName): string | undefined {
  const preview = lines.slice(0, PREVIEW_LINES);
  if (findHeader(parseTable(preview, NO_DELIMITER).rows, isKnownName) >= 0) return NO_DELIMITER;
  const tables = DELIMITERS.map((delimiter) => parseTable(preview, delimiter)).sort(
    (a, b) => regularity(b) - regularity(a),
  );
  const hasHeader = (table: Table): boolean => {
    const header = table.rows[findHeader(table.rows, isKnownName)];
    return header !== undefined && (header.cells.some(isKnownName) || medianWidth(table.rows) > 1);
  };
  return (tables.find(hasHeader) ?? tables.find((table) => regularity(table) > MIN_REGULARITY))?.delimiter;
}

/** Refuses a row whose cells may have shifted into the wrong columns. */
function checkWidths(file: string, rows: readonly Row[], width: number, delimiter: string): void {
  const isTabSeparated = delimiter === '\t';
  const isTorn = ({ cells }: Row): boolean =>
    cells.length < width && /^"[^"]*(""[^"]*)*$/.test(cells[cells.length - 1]);
  const row = rows.find((own) => own.cells.slice(width).some(Boolean) || (isTabSeparated && isTorn(own)));
  if (!row) return;
  const remedy = isTabSeparated
    ? 'A tab-separated cell cannot hold a tab or a line break, so save the file as CSV or JSONL'
    : `Put quotes around each cell that holds a "${delimiter}"`;
  const problem = `Line ${row.line} of ${file} has ${row.cells.length} cell(s), and the table has ${width} columns`;
  throw new KenosisError('invalid-data', `${problem}. ${remedy}.`);
}

/** Reads a CSV or TSV file. Any other file is a table only if every line has a tab. */
export function parseTableRecords(
  file: string,
  lines: readonly string[],
  isKnownName: IsKnownName,
): Records | undefined {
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
  checkWidths(file, rows, header?.cells.length ?? medianWidth(rows), delimiter);
  // A column goes by its number if it has no name, or the name of an earlier one.
  const names = header?.cells.map((name, at) => (header.cells.indexOf(name) === at ? name : '')) ?? [];
  return {
    rows: rows.map(({ line, cells }) => ({
      line,
      fields: Object.fromEntries(cells.map((cell, at) => [names[at] || at + 1, cell])),
    })),
    mayHoldPairs: !header && delimiter === '\t',
  };
}
