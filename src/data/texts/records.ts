import { parse } from 'csv-parse/sync';
import { KenosisError } from '../../support/errors.js';
import { quantile } from '../../support/math.js';
import { type Fields, fieldsOf } from '../configs/fields.js';
import type { Row } from '../labels/label-table.js';

/** One row of a file of texts, by the names of its fields. Columns with no header go by their numbers, from 1. */
export interface TextRecord {
  /** From 1. In a JSON array, its place there. */
  line: number;
  fields: Fields;
}

const DELIMITERS = [',', '\t', ';'];
/** A header has no sentences. */
const COLUMN_NAME = /^(\p{L}[\p{L}\d_.-]*( [\p{L}\d_:]+){0,2})?$/u;

function fieldsIn(value: unknown): Fields {
  const cells = [value].flat();
  if (cells.every((cell) => typeof cell !== 'object'))
    return Object.fromEntries(cells.map((cell, at) => [at + 1, cell]));
  return Array.isArray(value) ? { messages: value } : fieldsOf(value);
}

function parsedJson(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}

/** An array of rows, perhaps under a key of the outermost object, or else one row a line. */
function inJson(name: string, lines: readonly string[]): TextRecord[] {
  const whole = /\.json$/i.test(name) ? parsedJson(lines.join('\n')) : undefined;
  const rows = Array.isArray(whole) ? whole : Object.values(fieldsOf(whole)).find(Array.isArray);
  if (rows) return rows.map((row, at) => ({ line: at + 1, fields: fieldsIn(row) }));
  return lines.flatMap((text, at) => {
    if (!text.trim()) return [];
    const row = parsedJson(text);
    if (row !== undefined) return { line: at + 1, fields: fieldsIn(row) };
    const remedy = 'Give each line as {"text": "…"}, or as ["question", "passage"] for a pair';
    throw new KenosisError('invalid-data', `Line ${at + 1} of ${name} is not JSON with a text in it. ${remedy}.`);
  });
}

/** Many tab-separated files have no quoting, and a text may start with a quotation mark. */
function rowsBy(delimiter: string, lines: readonly string[]): Row[] {
  const rows: Row[] = [];
  const keep = (cells: string[], line: number): null => {
    if (cells.some((cell) => cell.trim())) rows.push({ line, cells: cells.map((cell) => cell.trim()) });
    return null;
  };
  try {
    const options = { delimiter, record_delimiter: '\n', relax_column_count: true, ltrim: delimiter !== '\t' };
    parse(lines.join('\n'), { ...options, on_record: (cells, { lines: line }) => keep(cells, line) });
  } catch {
    rows.length = 0;
    for (const [at, line] of lines.entries()) keep(line.split(delimiter), at + 1);
  }
  return rows;
}

const usualWidth = (rows: readonly Row[]): number =>
  quantile(
    rows.map(({ cells }) => cells.length),
    0.5,
  );
const evenness = (rows: readonly Row[]): number => {
  const width = usualWidth(rows);
  return width > 1 ? rows.filter(({ cells }) => cells.length === width).length / rows.length : 0;
};

/** A title or a note may stand above the header. */
const MOST_ABOVE = 6;

function inTable(all: readonly Row[], isKnownName: (cell: string) => boolean): TextRecord[] {
  const known = all.slice(0, MOST_ABOVE).findIndex(({ cells }) => cells.some(isKnownName));
  const [first, ...rest] = all;
  const isNamed = ({ cells }: Row): boolean => cells.every((cell) => COLUMN_NAME.test(cell));
  const at = known < 0 && first.cells.length > 1 && isNamed(first) && !rest.some(isNamed) ? 0 : known;
  const header = all[at]?.cells;
  const rows = all.slice(at + 1).filter(({ cells }) => String(cells) !== String(header));
  return rows.map(({ line, cells }) => ({
    line,
    fields: Object.fromEntries(cells.map((cell, column) => [header?.[column] || column + 1, cell])),
  }));
}

/** Nothing, for a file of plain lines. Any other file is a table where every line has a tab. */
export function recordsIn(
  name: string,
  lines: readonly string[],
  isKnownName: (cell: string) => boolean,
): TextRecord[] | undefined {
  if (/\.(jsonl?|ndjson)$/i.test(name)) return inJson(name, lines);
  const filled = lines.filter((line) => line.trim());
  if (!filled.length) return undefined;
  if (!/\.[ct]sv$/i.test(name))
    return filled.every((line) => line.trim().includes('\t')) ? inTable(rowsBy('\t', lines), isKnownName) : undefined;
  const readings = DELIMITERS.map((delimiter) => rowsBy(delimiter, lines)).sort((a, b) => evenness(b) - evenness(a));
  const headed = readings.find((rows) =>
    rows.slice(0, MOST_ABOVE).some(({ cells }) => cells.length > 1 && cells.some(isKnownName)),
  );
  // In one column, a comma is part of the text.
  return inTable(headed ?? (evenness(readings[0]) > 0.9 ? readings[0] : rowsBy('\t', lines)), isKnownName);
}
