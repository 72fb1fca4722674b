/**
 * Parses JSON and JSON Lines files of texts into flat records, which map field names to values. `text-fields.ts` then
 * decides which field holds the text.
 */

import { describeError, KenosisError } from '../../common/errors.js';
import { parseJson } from '../../common/json.js';
import { asJsonObject, type JsonObject } from '../configs/fields.js';
import type { TextRecord, TextRecordSet } from './records.js';

/**
 * Matches JSON Lines, which data libraries also write to files named .json: the first line is a complete value, and
 * another value starts on the next.
 */
const JSON_LINES = /^\s*(\{.*\}|\[.*\]|".*")[ \t]*\n\s*[{["]/;
/** The deepest level of nested objects that is searched for text. */
const MAX_NESTING_DEPTH = 8;

const isObject = (value: unknown): boolean => typeof value === 'object' && value !== null && !Array.isArray(value);

/** Lists the fields of nested objects under dotted names, such as "data.text". */
function flatten(object: unknown, prefix = '', depth = 0): [string, unknown][] {
  return Object.entries(asJsonObject(object)).flatMap(([name, value]): [string, unknown][] =>
    isObject(value) && depth < MAX_NESTING_DEPTH
      ? flatten(value, `${prefix}${name}.`, depth + 1)
      : [[prefix + name, value]],
  );
}

/** Converts a row to named fields. An array of objects is a conversation, and other arrays get numbered columns. */
function rowToFields(row: unknown): JsonObject {
  if (isObject(row)) return Object.fromEntries(flatten(row));
  const cells = [row].flat();
  return cells.some(isObject) ? { messages: row } : Object.fromEntries(cells.map((cell, index) => [index + 1, cell]));
}

function parseOrThrow(text: string, location: string): unknown {
  try {
    return parseJson(text);
  } catch (error) {
    const remedy = 'Give each sample as {"text": "…"}, or as ["question", "passage"] for a pair';
    throw new KenosisError('invalid-data', `${location} is not JSON: ${describeError(error)}. ${remedy}.`, error);
  }
}

/**
 * Returns the rows of a JSON document, which is an array, an object with one array of records, an object of equally
 * long columns, or a single record.
 */
function extractRows(document: unknown, file: string): unknown[] {
  if (Array.isArray(document)) return document;
  const lists = flatten(document).filter((entry): entry is [string, unknown[]] => Array.isArray(entry[1]));
  const listsOfRecords = lists.filter(([, list]) => list.some(isObject));
  if (!lists.length) return [document];
  if (lists.length === 1) return lists[0][1];
  if (listsOfRecords.length === 1) return listsOfRecords[0][1];
  const [[, firstList]] = lists;
  if (!listsOfRecords.length && lists.every(([, list]) => list.length === firstList.length))
    return firstList.map((_, row) => Object.fromEntries(lists.map(([name, list]) => [name, list[row]])));
  const names = lists.map(([name]) => name).join(', ');
  throw new KenosisError('invalid-data', `${file} has several lists: ${names}. Save the one with the texts by itself.`);
}

/** Parses a JSON or JSON Lines file. Returns undefined unless the file's extension is .json, .jsonl or .ndjson. */
export function parseJsonRecords(file: string, lines: readonly string[]): TextRecordSet | undefined {
  if (!/\.(jsonl?|ndjson)$/i.test(file)) return undefined;
  const text = lines.join('\n');
  const isDocument = /\.json$/i.test(file) && text.trim() !== '' && !JSON_LINES.test(text);
  // In a JSON document, a record's `line` is its position among the rows.
  const toRecord = (row: unknown, index: number): TextRecord => ({ line: index + 1, fields: rowToFields(row) });
  const rows = isDocument
    ? extractRows(parseOrThrow(text, file), file).map(toRecord)
    : lines.flatMap((line, lineIndex) =>
        line.trim() ? toRecord(parseOrThrow(line, `Line ${lineIndex + 1} of ${file}`), lineIndex) : [],
      );
  // A row that is an array of two strings may be read as a text pair, such as a question and its passage.
  return { rows, mayHoldPairs: true };
}
