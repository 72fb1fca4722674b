import { expect, test } from 'vitest';
import { entriesIn } from '../../src/data/texts/entries.js';

const [A, B] = ['the cat sat on the mat', 'a dog, and its bone'];
const textsIn = (name, lines, options = undefined) => entriesIn(name, lines, options).entries.map(({ text }) => text);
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
