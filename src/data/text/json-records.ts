import { describeError, KenosisError } from '../../common/errors.js';
import { parseJson } from '../../common/json.js';
import { asFields, type Fields } from '../configs/fields.js';
import type { Records, TextRecord } from './records.js';

/** Data libraries write JSON Lines to files named .json too. Its first line is a whole value, and another starts below it. */
const JSON_LINES = /^\s*(\{.*\}|\[.*\]|".*")[ \t]*\n\s*[{["]/;
/** Objects are searched for text down to this depth. */
const MAX_DEPTH = 8;

const isObject = (value: unknown): boolean => typeof value === 'object' && value !== null && !Array.isArray(value);

function flatten(object: unknown, prefix = '', depth = 0): [string, unknown][] {
  return Object.entries(asFields(object)).flatMap(([name, value]): [string, unknown][] =>
    isObject(value) && depth < MAX_DEPTH ? flatten(value, `${prefix}${name}.`, depth + 1) : [[prefix + name, value]],
  );
}

function fieldsIn(row: unknown): Fields {
  if (isObject(row)) return Object.fromEntries(flatten(row));
  const cells = [row].flat();
  return cells.some(isObject) ? { messages: row } : Object.fromEntries(cells.map((cell, at) => [at + 1, cell]));
}

function parseOrRefuse(text: string, where: string): unknown {
  try {
    return parseJson(text);
  } catch (error) {
    const remedy = 'Give each sample as {"text": "…"}, or as ["question", "passage"] for a pair';
    throw new KenosisError('invalid-data', `${where} is not JSON: ${describeError(error)}. ${remedy}.`, error);
  }
}

/** The rows of a document: an array, the one array of records in an object, or an object of columns. */
function rowsIn(document: unknown, file: string): unknown[] {
  if (Array.isArray(document)) return document;
  const lists = flatten(document).filter((entry): entry is [string, unknown[]] => Array.isArray(entry[1]));
  const listsOfRecords = lists.filter(([, list]) => list.some(isObject));
  if (!lists.length) return [document];
  if (lists.length === 1) return lists[0][1];
  if (listsOfRecords.length === 1) return listsOfRecords[0][1];
  const [[, first]] = lists;
  if (!listsOfRecords.length && lists.every(([, list]) => list.length === first.length))
    return first.map((_, row) => Object.fromEntries(lists.map(([name, list]) => [name, list[row]])));
  const names = lists.map(([name]) => name).join(', ');
  throw new KenosisError('invalid-data', `${file} has several lists: ${names}. Save the one with the texts by itself.`);
}

/** Reads a JSON or JSON Lines file. Nothing for a file of another name. */
export function parseJsonRecords(file: string, lines: readonly string[]): Records | undefined {
  if (!/\.(jsonl?|ndjson)$/i.test(file)) return undefined;
  const text = lines.join('\n');
  const isDocument = /\.json$/i.test(file) && text.trim() !== '' && !JSON_LINES.test(text);
  const toRecord = (row: unknown, index: number): TextRecord => ({ line: index + 1, fields: fieldsIn(row) });
  const rows = isDocument
    ? rowsIn(parseOrRefuse(text, file), file).map(toRecord)
    : lines.flatMap((line, at) => (line.trim() ? toRecord(parseOrRefuse(line, `Line ${at + 1} of ${file}`), at) : []));
  return { rows, mayHoldPairs: true };
}
