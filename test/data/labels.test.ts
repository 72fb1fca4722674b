import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { labelsFromFile, labelsFromFolders } from '../../src/data/labels.js';
import { scratch } from '../support/run.js';

function read(contents) {
  const path = join(scratch(), 'labels.txt');
  writeFileSync(path, contents);
  return ['data/café 1.jpg', 'data/sub/b.jpg'].map(labelsFromFile(path, 'data'));
}

const PLAIN = 'café 1.jpg 3\nb.jpg 14\n';

test.each([
  ['plain', PLAIN],
  ['a byte-order mark and CRLF', `\ufeff${PLAIN.replaceAll('\n', '\r\n')}`],
  ['old Mac line ends', PLAIN.replaceAll('\n', '\r')],
  ['UTF-16', Buffer.from(`\ufeff${PLAIN}`, 'utf16le')],
  ['big-endian UTF-16 with no mark', Buffer.from(PLAIN, 'utf16le').swap16()],
  ['Windows-1252', Buffer.from(PLAIN, 'latin1')],
  ['decomposed accents', PLAIN.normalize('NFD')],
  ['a CSV with a header', 'file,label\n"café 1.jpg","3"\nb.jpg,14,,\n,,\n'],
  ['semicolons and decimals', 'sep=;\ncafé 1.jpg;3,0\nb.jpg;14,0'],
  ['whole lines in quotes', '"café 1.jpg 3"\n"b.jpg 14"'],
  ['tabs, comments and blanks', '# labels\n\n  café 1.jpg\t3 \nb.jpg\t\t14'],
  ['Windows paths, and no extension', 'café 1 3\n.\\sub\\b.jpg 14'],
])('%s', (_, contents) => expect(read(contents)).toEqual([3, 14]));

test.each([
  ['a class that is no index', 'b.jpg cat\ncafé 1.jpg 3', /line 1 is "b.jpg cat"/],
  ['a negative class', 'café 1.jpg 3\nb.jpg -1', /line 2/],
  ['a fraction', 'café 1.jpg 3\nb.jpg 1.5', /line 2/],
  ['two numbers', 'café 1.jpg 3\nb.jpg,1,5', /line 2/],
  ['two classes for one file', 'b.jpg 1\nb.jpg 2', /line 2 gives "b.jpg" a second class/],
  ['nothing', '\n', /no labels/],
])('refuses %s', (_, contents, message) => expect(() => read(contents)).toThrow(message));

test('class folders count in sorted order, or by their numbers', () => {
  const classes = (names, count) => {
    const paths = names.map((name) => `data/${name}/x.png`);
    const labels = labelsFromFolders('data', paths, count);
    return labels && paths.map(labels);
  };
  expect(classes(['dog', 'cat'], 2)).toEqual([1, 0]);
  expect(classes(['10', '2'], 20)).toEqual([10, 2]);
  expect(classes(['dog', 'cat'], 1000)).toBeUndefined();
});
