import { KenosisError } from '../../support/errors.js';
import { fieldsOf } from '../configs/fields.js';
import { recordsIn, type TextRecord } from './records.js';

/** One sample of a text file: a text, or a pair such as a question and its passage. */
export interface Entry {
  /** From 1. */
  line: number;
  text: string;
  second?: string;
}

export interface Message {
  role: string;
  content: string;
}

export interface EntryOptions {
  /** The fields that the user names. */
  textField?: readonly string[];
  /** Absent where the model has no chat template. */
  chat?(messages: readonly Message[]): string;
}

/** What data sets call a text, or the two of a pair. The first that a file has wins. */
const KNOWN = [
  ['text', 'text_pair'],
  ['text_a', 'text_b'],
  ['text1', 'text2'],
  ['sentence1', 'sentence2'],
  ['question1', 'question2'],
  ['premise', 'hypothesis'],
  ...['question', 'query'].flatMap((first) =>
    ['context', 'passage', 'document', 'sentence'].map((second) => [first, second]),
  ),
  ...['text', 'sentence', 'content', 'prompt', 'body', 'review'].map((name) => [name]),
];
/** Fields that are about a text, and are not one. */
const NO_TEXT = /(^|_)(id|idx|label|labels|score|answer|answers|title|url|source|lang|language)$/i;
/** Several words, or a script that has no spaces. */
const PROSE = /\p{L}\S*\s+\S*\p{L}|[\p{sc=Han}\p{sc=Hiragana}\p{sc=Katakana}\p{sc=Thai}]/u;
/** A named field is a second text from this many characters on average. A name or a place has fewer. */
const SECOND_TEXT = 24;
const STUDIED = { records: 200, characters: 1000 };
const ROLES = new Map([
  ['human', 'user'],
  ['gpt', 'assistant'],
]);

/** In OpenAI's form or in ShareGPT's. */
function messagesIn(value: unknown): Message[] | undefined {
  if (!Array.isArray(value) || !value.length) return undefined;
  const messages = value.map(fieldsOf).map(({ role, from, content, value: said }) => {
    const parts = [content ?? said].flat().map((part) => fieldsOf(part).text ?? part);
    const speaker = role ?? from;
    return {
      role: ROLES.get(String(speaker)) ?? String(speaker ?? ''),
      content: parts.filter((part) => typeof part === 'string').join(''),
    };
  });
  return messages.every(({ role }) => role) ? messages : undefined;
}

/** The fields that hold the text: by the flag, a conversation, by their names, or else as those of prose. */
function textFields(file: string, records: readonly TextRecord[], named: readonly string[] | undefined): string[] {
  const studied = records.slice(0, STUDIED.records).map(({ fields }) => fields);
  const all = [...new Set(studied.flatMap(Object.keys))];
  const spelled = (wanted: readonly string[], among: readonly string[]): string[] =>
    wanted.flatMap((name) => among.find((own) => own.toLowerCase() === name.toLowerCase()) ?? []);
  const refusal = (problem: string): KenosisError =>
    new KenosisError('invalid-data', `${file} ${problem}. Pass --text-field with one of: ${all.join(', ')}.`);
  if (named && spelled(named, all).length < named.length) throw refusal(`has no field "${named.join('" and "')}"`);
  if (named) return spelled(named, all);

  const conversation = all.find((name) => messagesIn(studied[0][name]));
  if (conversation) return [conversation];
  const textsOf = (name: string): string[] =>
    studied.flatMap(({ [name]: value }) => (typeof value === 'string' ? value.slice(0, STUDIED.characters) : []));
  const strings = all.filter((name) => textsOf(name).length);
  const known = KNOWN.find((names) => spelled(names, strings).length === names.length);
  if (known) return spelled(known, strings);

  const candidates = strings.filter((name) => !NO_TEXT.test(name));
  const prose = candidates.filter((name) => textsOf(name).some((text) => PROSE.test(text)));
  const lengthOf = (name: string): number => textsOf(name).join('').length / studied.length;
  const [longest] = (prose.length ? prose : candidates).toSorted((a, b) => lengthOf(b) - lengthOf(a));
  if (longest === undefined) throw refusal('has no field that is plainly a text');
  const isText = (name: string): boolean =>
    prose.includes(name) && (/^\d+$/.test(name) || lengthOf(name) >= SECOND_TEXT);
  // A first column of single words may be queries. Labels would repeat, and ids would have digits.
  const words = textsOf('1').filter((text) => !/\d/.test(text));
  const hasQueries = new Set(words).size > 0.9 * studied.length;
  // With no prose at all, as in a list of words, the first two columns are the pair.
  return candidates
    .filter(
      (name) =>
        name === longest || isText(name) || (name === '1' && hasQueries) || (!prose.length && /^[12]$/.test(name)),
    )
    .slice(0, 2);
}

/** The samples of a file, and in plain words what was read of it. */
export function entriesIn(
  file: string,
  lines: readonly string[],
  { textField, chat }: EntryOptions = {},
): { entries: Entry[]; read: string } {
  const names = [...KNOWN.flat(), ...(textField ?? [])].map((name) => name.toLowerCase());
  const records = recordsIn(file, lines, (cell) => names.includes(cell.toLowerCase()));
  const untemplated = chat ? ', without the chat template' : '';
  if (!records?.length) {
    const entries = lines.flatMap((text, at) => (text.trim() && !records ? [{ line: at + 1, text }] : []));
    return { entries, read: `each line${untemplated}` };
  }
  const chosen = textFields(file, records, textField);
  const asText = (value: unknown): string | undefined => {
    const messages = messagesIn(value);
    if (messages) return chat?.(messages) ?? messages.map(({ content }) => content).join('\n');
    return typeof value === 'string' && value.trim() ? value : undefined;
  };
  const entries = records.flatMap(({ line, fields }) => {
    const [text, second] = chosen.map((name) => asText(fields[name]));
    return text === undefined ? [] : [{ line, text, second }];
  });
  const what = chosen.map((name) => (/^\d+$/.test(name) ? `column ${name}` : `the field "${name}"`)).join(' with ');
  const templated = chat ? ', through the chat template' : ', as plain text since the model has no chat template';
  return { entries, read: what + (messagesIn(records[0].fields[chosen[0]]) ? templated : untemplated) };
}
