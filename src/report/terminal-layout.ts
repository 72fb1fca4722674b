/**
 * Lays out terminal summaries: labelled fields, aligned tables and paragraphs. Control characters in fields and tables
 * are escaped here, since names from a model file could hold terminal commands.
 */

import { escapeControlCharacters } from '../common/format.js';
import { isNumericColumn, type Table } from './tables.js';

/** One line of a summary. An empty label continues the field above. */
export type Field = [label: string, text: string];

/** The values that stand for "nothing to show", so that a caller can write `condition && text`. */
type Absent = false | 0 | null | undefined;

/** The width of the column of labels. */
const LABEL_CHARACTERS = 15;

/** Creates a field from the lines that are present, with the label beside the first. Without lines there is no field. */
export function createField(label: string, ...lines: (string[] | string | Absent)[]): Field[] {
  return lines.flatMap((line) => line || []).map((text, index) => [index === 0 ? label : '', text]);
}

/** Renders fields as a column of labels beside a column of text. */
export function renderFields(fields: readonly Field[]): string {
  return fields.map(([label, text]) => label.padEnd(LABEL_CHARACTERS) + escapeControlCharacters(text)).join('\n');
}

/** Renders a table with aligned columns. Numeric columns are right-aligned. */
export function renderTable(table: Table): string {
  const rows = table.map((row) => row.map(escapeControlCharacters));
  const columns = rows[0].map((_, column) => ({
    width: rows.reduce((widest, row) => Math.max(widest, row[column].length), 0),
    isNumeric: isNumericColumn(rows, column),
  }));
  const padCell = (cell: string, column: number): string => {
    const { width, isNumeric } = columns[column];
    return isNumeric ? cell.padStart(width) : cell.padEnd(width);
  };
  return rows.map((row) => row.map(padCell).join('  ').trimEnd()).join('\n');
}

/** Joins the paragraphs that are present with blank lines. */
export function joinParagraphs(...paragraphs: (string | Absent)[]): string {
  return paragraphs.filter(Boolean).join('\n\n');
}
