import { expect, test } from 'vitest';
import { parseTextEntries } from '../../src/data/text/entries.js';

const [A, B] = ['the cat sat on the mat', 'a dog, and its bone'];
const textsIn = (name, lines, options = undefined) =>
  parseTextEntries(name, lines, options).entries.map(({ text }) => text);
const jsonl = (key) => [A, B].map((text, id) => JSON.stringify({ id: `row-${id}`, [key]: text }));

test.each([
  ['a later field', 'a.jsonl', jsonl('text')],
  ['the field of prose', 'a.jsonl', jsonl('blurb')],
  ['an array', 'a.json', ['[', `${jsonl('text')[0]},`, jsonl('text')[1], ']']],
  ['a CSV with a header', 'a.csv', ['id,text', `1,${A}`, `2,"${B}"`]],
  ['a TSV with a header', 'a.tsv', ['label\tsentence', `1\t${A}`, `0\t${B}`]],
])('the text is found in %s', (_, name, lines) => expect(textsIn(name, lines)).toEqual([A, B]));

test('a first column of labels is no text, and one of queries is', () => {
  expect(textsIn('a.tsv', [`spam\t${A}`, `spam\t${B}`])).toEqual([A, B]);
  expect(textsIn('a.tsv', [`cat\t${A}`, `dog\t${B}`])).toEqual(['cat', 'dog']);
});

const C = 'the parcel came late';
const rows = (...records) => records.map((record) => JSON.stringify(record));
const DATE = 'Fri, 1 Mar 2024 10:00:00 GMT';

test.each([
  ['a label that is also a column name', 'a.csv', ['category,message', `bug,${A}`, `review,${C}`], [A, C]],
  ['such a label and no header', 'a.csv', ['review,nice one', `review,${A}`, `bug,${C}`], ['nice one', A, C]],
  ['such a word among texts', 'a.csv', [A, 'review', C], [A, 'review', C]],
  ['a rating called "review"', 'a.csv', ['review,comment', `good,${A}`, `bad,${C}`], [A, C]],
  ['a stray quote', 'a.csv', ['id,text', `1,"${B}"`, '2,the " parcel'], [B, 'the " parcel']],
  ['a quoted line break', 'a.csv', ['id;text', '1;"a ""b""', 'c"', `2;${B}`], ['a "b"\nc', B]],
  ['unpaired quotes in a TSV', 'a.tsv', ['sentence\tlabel', '" a\t1', 'b\t1', 'c "\t0'], ['" a', 'b', 'c "']],
  ['quoting in a TSV', 'a.tsv', ['id\ttext', '1\t"a ""b"" c"'], ['a "b" c']],
  ['one column with commas', 'a.csv', ['text', B, `"${B}"`, B], [B, B, B]],
  ['a title above the header', 'a.csv', ['Export,', 'id,message', `1,${A}`, `2,${C}`], [A, C]],
  ['nested text', 'a.json', rows([A, B].map((text) => ({ data: { text }, created_at: DATE }))), [A, B]],
  ['nested prose', 'a.jsonl', rows(...[A, B].map((note) => ({ at: DATE, data: { note } }))), [A, B]],
  ['JSON Lines named .json', 'a.json', jsonl('text'), [A, B]],
  ['labels before the records', 'a.json', rows({ labels: ['x y'], data: [{ text: A }] }), [A]],
  ['columns', 'a.json', rows({ label: ['x', 'y'], text: [A, B] }), [A, B]],
])('reads a file with %s', (_, name, lines, texts) => expect(textsIn(name, lines)).toEqual(texts));

test.each([
  ['two columns of prose', 'a.csv', ['subject,message', `${A},${C}`, `${C},${A}`], /--text-field.*subject, message/],
  ['two nested texts', 'a.jsonl', rows({ a: { text: A }, b: { text: B } }), /--text-field.*a\.text, b\.text/],
  ['only dates', 'a.jsonl', rows({ tasks: [{ text: A }], at: DATE, day: '2024-03-01T10:00Z' }), /--text-field/],
  ['an unquoted comma', 'a.csv', ['text,label', `${A},1`, `${B},0`], /Line 3 of a\.csv has 3 cell/],
  ['an unclosed quote', 'a.csv', ['id,text', `1,${A}`, '2,"a', '3,b'], /Line 3 of a\.csv opens a quotation/],
  ['a quote that a later row closes', 'a.csv', ['id,text', '1,"a', '2,"b"'], /Line 2 of a\.csv opens a quotation/],
  ['a line break in a TSV cell', 'a.tsv', ['text\tlabel', '"a', 'b"\t1'], /Line 2 .* CSV or JSONL/],
  ['a truncated array', 'a.json', ['[', '{"text": "a"},'], /a\.json is not JSON/],
])('refuses %s', (_, name, lines, message) => expect(() => textsIn(name, lines)).toThrow(message));

test('--text-field names a nested field', () =>
  expect(textsIn('a.jsonl', rows({ a: { text: A }, b: { text: B } }), { textField: ['b.text'] })).toEqual([B]));
