import { readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import iconv from 'iconv-lite';
import { expect, test } from 'vitest';
import { readDevice } from '../../src/backends/targets/devices.js';
import { readText } from '../../src/common/text.js';
import { readConfigFile } from '../../src/data/configs/find.js';
import { ROOT, scratch } from '../support/run.js';

function saved(contents, name = 'a.txt') {
  const path = join(scratch(), name);
  writeFileSync(path, contents);
  return path;
}

const ENGLISH = 'the parcel came late, and the box was open\n';
const TEXTS = {
  'Windows punctuation': '“red bag” – café € blue shoe’s\n',
  'one accent': 'cat\njalapeño\ndog\n',
  'one accent after 400 kB': `${ENGLISH.repeat(10_000)}café\n`,
};

test.each(
  Object.keys(TEXTS).flatMap((name) => [
    [name, 'utf-8', false],
    [name, 'utf-8', true],
    [name, 'utf-16le', true],
    [name, 'utf-16be', true],
    [name, 'utf-16le', false],
    [name, 'windows-1252', false],
  ]),
)('%s is read from %s, byte-order mark %s', (name, encoding, addBOM) =>
  expect(readText(saved(iconv.encode(TEXTS[name], encoding, { addBOM }))) === TEXTS[name]).toBe(true),
);

test('UTF-8 that is cut inside its last character is still UTF-8', () =>
  expect(readText(saved(Buffer.from('café – é').subarray(0, -1)))).toBe('café – \ufffd'));

test.each(['', 'BMW\nŠkoda\n', '\x1b[31mred\x1b[0m\n', '<meta charset="windows-1252"> café\n'])('%j is UTF-8', (text) =>
  expect(readText(saved(text))).toBe(text),
);

test.each([
  ['Shift-JIS', iconv.encode('日本語の文字コード検出テストです。', 'shift_jis')],
  ['Windows-1251', iconv.encode('Это проверка кодировки текста.', 'windows-1251')],
  ['Parquet', Buffer.from('PAR1\x15\x04\x15\x80\xff\x01', 'latin1')],
])('%s is refused', (_, bytes) => expect(() => readText(saved(bytes))).toThrow(/a\.txt.*Save it as UTF-8/));

test("a config may hold Python's NaN and Infinity", () =>
  expect(readConfigFile(saved('{"limit": [NaN, Infinity]}', 'config.json'))).toEqual({ limit: [NaN, Infinity] }));

test('a device file may be UTF-16, as PowerShell saves it', () => {
  const [shipped] = readdirSync(join(ROOT, 'bin', 'devices')).map((name) => join(ROOT, 'bin', 'devices', name));
  expect(readDevice(saved(iconv.encode(readText(shipped), 'utf-16'), 'a.json'))).toEqual(readDevice(shipped));
});
