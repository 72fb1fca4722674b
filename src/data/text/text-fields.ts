import { KenosisError } from '../../common/errors.js';
import { parseChatMessages } from './messages.js';
import type { Records } from './records.js';

/** What data sets call the two texts of a pair. The first pair that a file has wins. */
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
/** These often name the text, but may also name a category or a rating. */
const LIKELY_NAMES = ['sentence', 'content', 'prompt', 'body', 'review'];
export const KNOWN_TEXT_FIELD_NAMES = [...PAIR_NAMES.flat(), ...LIKELY_NAMES];

/** Fields that describe a text, and are not one. */
const METADATA_NAME = /(^|[_.])(id|idx|label|labels|score|answer|answers|title|url|source|lang|language)$/i;
/** Several words, or a script that has no spaces. */
const PROSE = /\p{L}\S*\s+\S*\p{L}|[\p{sc=Han}\p{sc=Hiragana}\p{sc=Katakana}\p{sc=Thai}]/u;
const WORD = /^[\p{L}\p{M}'’-]+$/u;
const PREVIEW = { records: 200, characters: 1000 };
const MAX_LISTED_FIELDS = 20;

interface Column {
  name: string;
  /** Its strings that are not blank. */
  values: string[];
}

/** Date.parse alone accepts any words that end in a number. */
const isDate = (value: string): boolean =>
  /\b\d{4}\b/.test(value) && value.split(/\s+/).length <= 6 && !Number.isNaN(Date.parse(value));
const isProse = ({ values }: Column): boolean => values.some((value) => PROSE.test(value)) && !values.every(isDate);
const isCategorical = ({ values }: Column): boolean => 2 * new Set(values).size <= values.length;
const isUnnamed = ({ name }: Column): boolean => /^\d+$/.test(name);
const namesOf = (columns: readonly Column[]): string[] => columns.map(({ name }) => name);

/** The fields of this name, in any case. Only if there is none at the top, the nested ones. */
function fieldsCalled(wanted: string, names: readonly string[]): string[] {
  const exact = names.filter((name) => name.toLowerCase() === wanted.toLowerCase());
  return exact.length ? exact : names.filter((name) => name.toLowerCase().endsWith(`.${wanted.toLowerCase()}`));
}

/** The columns that may hold the text, where no name settles it. */
function candidatesAmong(columns: readonly Column[]): Column[] {
  const eligible = columns.filter(({ name }) => !METADATA_NAME.test(name));
  const prose = eligible.filter(isProse);
  const words = eligible.filter(({ values }) => values.every((value) => WORD.test(value)));
  const likely = LIKELY_NAMES.flatMap((name) => fieldsCalled(name, namesOf(eligible)));
  if (!prose.length) {
    if (likely.length) return eligible.filter(({ name }) => likely.includes(name));
    return columns.length === 1 && isUnnamed(columns[0]) ? [...columns] : words;
  }
  // Labels such as "very good" are prose too, but they repeat.
  const texts = prose.every(isCategorical) ? prose : prose.filter((column) => !isCategorical(column));
  const likelyTexts = texts.filter(({ name }) => likely.includes(name));
  if (likelyTexts.length) return likelyTexts;
  // An unnamed first column of single words that do not repeat is the queries of a pair.
  const isQueries = ({ name, values }: Column): boolean =>
    name === '1' && !values.some((value) => /\d/.test(value)) && new Set(values).size > 0.9 * values.length;
  return eligible.filter((column) => texts.includes(column) || isQueries(column));
}

/**
 * Chooses the field that holds the text, or the two of a pair.
 *
 * @param requested The names from `--text-field`.
 * @throws KenosisError if no field is clearly the text, or several could be.
 */
export function chooseTextFields(file: string, records: Records, requested?: readonly string[]): string[] {
  const preview = records.rows.slice(0, PREVIEW.records).map(({ fields }) => fields);
  const all = [...new Set(preview.flatMap(Object.keys))];
  const refusal = (problem: string, choices = all): KenosisError => {
    const listed = choices.slice(0, MAX_LISTED_FIELDS).join(', ');
    return new KenosisError('invalid-data', `${file} ${problem}. Pass --text-field with one of: ${listed}.`);
  };
  const ambiguity = (choices: string[]): KenosisError =>
    refusal('has several fields that could be the text, or a pair of texts', choices);
  const resolve = (wanted: string, names: readonly string[]): string => {
    const matches = fieldsCalled(wanted, names);
    if (matches.length === 1) return matches[0];
    throw matches.length ? ambiguity(matches) : refusal(`has no field "${wanted}"`);
  };
  if (requested) return requested.map((name) => (all.includes(name) ? name : resolve(name, all)));

  const conversations = all.filter((name) => parseChatMessages(preview[0][name]));
  if (conversations.length > 1) throw ambiguity(conversations);
  if (conversations.length) return conversations;

  const textIn = (value: unknown): string | [] =>
    typeof value === 'string' && value.trim() ? value.slice(0, PREVIEW.characters) : [];
  const columns = all
    .map((name) => ({ name, values: preview.flatMap((fields) => textIn(fields[name])) }))
    .filter(({ values }) => values.length);
  const names = namesOf(columns);
  const known = [...PAIR_NAMES, ['text']].find((wanted) => wanted.every((name) => fieldsCalled(name, names).length));
  if (known) return known.map((name) => resolve(name, names));

  const candidates = candidatesAmong(columns);
  if (!candidates.length) throw refusal('has no field that is plainly a text');
  const isPair = records.mayHoldPairs && candidates.length === 2 && candidates.every(isUnnamed);
  if (candidates.length > 1 && !isPair) throw ambiguity(namesOf(candidates));
  return namesOf(candidates);
}
