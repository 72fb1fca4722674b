/**
 * Chooses which field of a JSON or tabular file holds the text, by looking for a chat conversation, then for common
 * field names, and then at the content. A "pair" is two texts that the model reads together, such as a question and its
 * passage.
 */

import { KenosisError } from '../../common/errors.js';
import { parseChatMessages } from './messages.js';
import type { TextRecordSet } from './records.js';

/** Common field names for the two texts of a pair. The first pair that a file has is used. */
const PAIR_NAMES = [
  ['text', 'text_pair'],
  ['text_a', 'text_b'],
  ['text1', 'text2'],
  ['sentence1', 'sentence2'],
  ['question1', 'question2'],
  ['premise', 'hypothesis'],
  ...['question', 'query'].flatMap((first) =>
    ['context', 'passage', 'document', 'sentence'].map((second) => [first, second]),
  ),
];
/** Field names that often hold the text, but may also hold a category or a rating. */
const LIKELY_TEXT_NAMES = ['sentence', 'content', 'prompt', 'body', 'review'];
/** All the field names that suggest a text, which also help to recognize a table's header. */
export const KNOWN_TEXT_FIELD_NAMES = [...PAIR_NAMES.flat(), ...LIKELY_TEXT_NAMES];

/** Matches the names of fields that describe a text and do not hold one. */
const METADATA_NAME = /(^|[_.])(id|idx|label|labels|score|answer|answers|title|url|source|lang|language)$/i;
/** Matches several words, or a script that is written without spaces. */
const PROSE = /\p{L}\S*\s+\S*\p{L}|[\p{sc=Han}\p{sc=Hiragana}\p{sc=Katakana}\p{sc=Thai}]/u;
/** Matches a single word. */
const WORD = /^[\p{L}\p{M}'’-]+$/u;
/** How much of a file is inspected to choose the field. */
const PREVIEW_LIMITS = { recordCount: 200, charactersPerValue: 1000 };
/** The most field names that an error message lists. */
const MAX_LISTED_FIELDS = 20;

/** One field across the inspected records. */
interface Column {
  name: string;
  /** The field's values that are non-blank strings. */
  values: string[];
}

/** Whether a value is a date. The extra checks are needed because Date.parse accepts any words that end in a number. */
const isDate = (value: string): boolean =>
  /\b\d{4}\b/.test(value) && value.split(/\s+/).length <= 6 && !Number.isNaN(Date.parse(value));
const isProse = ({ values }: Column): boolean => values.some((value) => PROSE.test(value)) && !values.every(isDate);
/** Whether a column's values repeat, on average at least twice each, as labels do. */
const isCategorical = ({ values }: Column): boolean => 2 * new Set(values).size <= values.length;
/** Whether a column has no header. Such columns are named by their number, from 1. */
const isUnnamed = ({ name }: Column): boolean => /^\d+$/.test(name);
const columnNames = (columns: readonly Column[]): string[] => columns.map(({ name }) => name);

/** Returns the top-level fields with this name, ignoring case, or else the nested fields with this name. */
function findFieldsNamed(wanted: string, names: readonly string[]): string[] {
  const exact = names.filter((name) => name.toLowerCase() === wanted.toLowerCase());
  return exact.length ? exact : names.filter((name) => name.toLowerCase().endsWith(`.${wanted.toLowerCase()}`));
}

/** Returns the columns that may hold the text, for a file whose field names are not conclusive. */
function findTextCandidates(columns: readonly Column[]): Column[] {
  const eligible = columns.filter(({ name }) => !METADATA_NAME.test(name));
  const prose = eligible.filter(isProse);
  const singleWordColumns = eligible.filter(({ values }) => values.every((value) => WORD.test(value)));
  const likelyNames = LIKELY_TEXT_NAMES.flatMap((name) => findFieldsNamed(name, columnNames(eligible)));
  if (!prose.length) {
    if (likelyNames.length) return eligible.filter(({ name }) => likelyNames.includes(name));
    return columns.length === 1 && isUnnamed(columns[0]) ? [...columns] : singleWordColumns;
  }
  // Labels such as "very good" are prose too, but they repeat.
  const texts = prose.every(isCategorical) ? prose : prose.filter((column) => !isCategorical(column));
  const likelyTexts = texts.filter(({ name }) => likelyNames.includes(name));
  if (likelyTexts.length) return likelyTexts;
  // An unnamed first column whose values have no digits and rarely repeat holds the queries of a pair.
  const holdsQueries = ({ name, values }: Column): boolean =>
    name === '1' && !values.some((value) => /\d/.test(value)) && new Set(values).size > 0.9 * values.length;
  return eligible.filter((column) => texts.includes(column) || holdsQueries(column));
}

/**
 * Chooses the field that holds the text, or the two of a pair.
 *
 * @param requested The names from `--text-field`.
 * @throws KenosisError if no field is clearly the text, or several could be.
 */
export function chooseTextFields(file: string, records: TextRecordSet, requested?: readonly string[]): string[] {
  const preview = records.rows.slice(0, PREVIEW_LIMITS.recordCount).map(({ fields }) => fields);
  const fieldNames = [...new Set(preview.flatMap(Object.keys))];
  const createFieldError = (problem: string, choices = fieldNames): KenosisError => {
    const listed = choices.slice(0, MAX_LISTED_FIELDS).join(', ');
    return new KenosisError('invalid-data', `${file} ${problem}. Pass --text-field with one of: ${listed}.`);
  };
  const createAmbiguityError = (choices: string[]): KenosisError =>
    createFieldError('has several fields that could be the text, or a pair of texts', choices);
  const resolve = (wanted: string, names: readonly string[]): string => {
    const matches = findFieldsNamed(wanted, names);
    if (matches.length === 1) return matches[0];
    throw matches.length ? createAmbiguityError(matches) : createFieldError(`has no field "${wanted}"`);
  };
  if (requested) return requested.map((name) => (fieldNames.includes(name) ? name : resolve(name, fieldNames)));

  const conversations = fieldNames.filter((name) => parseChatMessages(preview[0][name]));
  if (conversations.length > 1) throw createAmbiguityError(conversations);
  if (conversations.length) return conversations;

  const previewText = (value: unknown): string | [] =>
    typeof value === 'string' && value.trim() ? value.slice(0, PREVIEW_LIMITS.charactersPerValue) : [];
  const columns = fieldNames
    .map((name) => ({ name, values: preview.flatMap((fields) => previewText(fields[name])) }))
    .filter(({ values }) => values.length);
  const names = columnNames(columns);
  const knownNames = [...PAIR_NAMES, ['text']].find((wanted) =>
    wanted.every((name) => findFieldsNamed(name, names).length),
  );
  if (knownNames) return knownNames.map((name) => resolve(name, names));

  const candidates = findTextCandidates(columns);
  if (!candidates.length) throw createFieldError('has no field that is plainly a text');
  // `mayHoldPairs` is true for JSON arrays and tab-separated lines, but not for CSV, where a comma may be part of one
  // text.
  const isPair = records.mayHoldPairs && candidates.length === 2 && candidates.every(isUnnamed);
  if (candidates.length > 1 && !isPair) throw createAmbiguityError(columnNames(candidates));
  return columnNames(candidates);
}
