/** Tests the quantization of a Hugging Face model folder: which files are copied, and where the output may go. */

import { existsSync, lstatSync, mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { parseTextEntries } from '../../../../src/data/text/entries.js';
import { quantize, validate } from '../../../../src/index.js';
import { decoder, encoder, folderOf, mergedDecoder, texts } from '../../../support/generators.js';
import { hasSymlinks } from '../../../support/platform.js';
import { cli, scratch } from '../../../support/run.js';

function setUp(files = {}) {
  const home = scratch();
  const calib = join(home, 'texts.txt');
  writeFileSync(calib, texts(12).join('\n'));
  const source = folderOf(join(home, 'model'), { 'onnx/model.onnx': encoder(), ...files });
  return { home, source, options: { calib, output: join(home, 'int8'), effort: 'fast' } };
}

const listFiles = (folder) => readdirSync(folder, { recursive: true }).sort();

test("the Hub's layout keeps its small files, and loses its other graphs and weights", async () => {
  const { source, options } = setUp({
    'onnx/model_fp16.onnx': 'not read',
    'model.safetensors': 'weights',
    '1_Pooling/config.json': '{}',
    '2_Dense/model.safetensors': 'a layer after the graph',
  });
  const before = listFiles(source);
  const { folder, generation } = await quantize(source, options);
  expect(generation).toBeUndefined();
  expect(folder.leftOut.map(({ path }) => path)).toEqual(['model.safetensors', join('onnx', 'model_fp16.onnx')]);
  expect(listFiles(options.output)).toEqual(['.kenosis', ...before.filter((path) => !/^model\.safe|fp16/.test(path))]);
  expect(listFiles(source)).toEqual(before);
  expect((await validate(source, options.output, { data: options.calib, minSqnr: 25 })).passed).toBe(true);
});

test.each([
  [false, false],
  [true, { 'model.onnx': 1 }],
])('with external data %s, the config tells transformers.js which files there are', async (externalData, declared) => {
  const stated = { dtype: 'q4', use_external_data_format: true, kv_cache_dtype: 'float32' };
  const { source, options } = setUp({ 'config.json': JSON.stringify({ a: 1, 'transformers.js_config': stated }) });
  await quantize(source, { ...options, externalData });
  expect(JSON.parse(readFileSync(join(options.output, 'config.json'), 'utf8'))).toEqual({
    a: 1,
    'transformers.js_config': { dtype: 'fp32', use_external_data_format: declared, kv_cache_dtype: 'float32' },
  });
  expect(existsSync(join(options.output, 'onnx', 'model.onnx_data'))).toBe(externalData);
});

test.runIf(hasSymlinks)('a Hugging Face cache is read through its links, and the result has none', async () => {
  const { home, source, options } = setUp();
  const snapshot = join(home, 'models--a--b', 'snapshots', 'abc');
  mkdirSync(join(snapshot, 'onnx'), { recursive: true });
  for (const path of ['tokenizer.json', 'onnx/model.onnx']) symlinkSync(join(source, path), join(snapshot, path));
  await quantize(join(home, 'models--a--b'), options);
  expect(lstatSync(join(options.output, 'tokenizer.json')).isFile()).toBe(true);
});

test('the command line writes beside the folder', () => {
  const { source, options } = setUp({ 'onnx/model.onnx': decoder() });
  const { status, stdout } = cli(['quantize', `${source}/`, '--calib', options.calib]);
  expect([status, existsSync(join(`${source}-int8`, 'onnx', 'model.onnx'))]).toEqual([0, true]);
  expect(stdout).toMatch(/^Agreement .*same next token/);
});

describe('the output', () => {
  test('replaces an earlier result, but not once the user has put a file into it', async () => {
    const { source, options } = setUp();
    await quantize(source, options);
    await quantize(source, options);
    writeFileSync(join(options.output, 'onnx', 'notes.md'), 'mine');
    await expect(quantize(source, options)).rejects.toThrow(/notes\.md, which Kenosis did not write/);
    expect(readFileSync(join(options.output, 'onnx', 'notes.md'), 'utf8')).toBe('mine');
  });

  test.each(['.', 'onnx', 'new', '..'])('may not be %s from the source', async (relativePath) => {
    const { source, options } = setUp();
    await expect(quantize(source, { ...options, output: join(source, relativePath) })).rejects.toThrow(
      /overlaps the source/,
    );
  });

  test('is absent after a stop while it is written', async () => {
    const { home, source, options } = setUp();
    const stop = new AbortController();
    const onProgress = ({ stage, done }) => stage === 'Writing' && done === 2 && stop.abort();
    await expect(quantize(source, { ...options, onProgress, signal: stop.signal })).rejects.toMatchObject({
      code: 'aborted',
    });
    expect(readdirSync(home).sort()).toEqual(['model', 'texts.txt']);
  });
});

test.each([
  [{ 'model.safetensors': 'weights' }, /optimum-cli export onnx --model/],
  [{}, /holds no \.onnx file/],
  [{ 'a.onnx': '', 'b.onnx': '' }, /a\.onnx is empty/],
])('a folder with %o is refused with a remedy', async (files, message) => {
  const { home, options } = setUp();
  await expect(quantize(folderOf(join(home, 'other'), files), options)).rejects.toThrow(message);
});

test('graphs that work together need text', async () => {
  const { source, options } = setUp({ 'encoder_model.onnx': encoder(), 'decoder_model_merged.onnx': mergedDecoder() });
  await expect(quantize(source, { ...options, calib: [{}] })).rejects.toThrow(/only on text/);
});

describe('pairs of texts', () => {
  const pair = [{ line: 1, text: 'who', second: 'she did' }];
  test.each([
    ['a.tsv', 'who\tshe did\t1'],
    ['a.jsonl', '["who", "she did"]'],
    ['a.jsonl', '{"id": "7", "question": "who", "context": "she did", "label": 1}'],
  ])('are read from %s as %s', (name, line) => expect(parseTextEntries(name, [line, '']).entries).toEqual(pair));
  test('are not made of a stray tab', () =>
    expect(parseTextEntries('a.txt', ['a\tb', 'c']).entries.map(({ text }) => text)).toEqual(['a\tb', 'c']));
  test('name the line that is no JSON', () =>
    expect(() => parseTextEntries('a.jsonl', ['"a"', '{'])).toThrow(/Line 2 of a\.jsonl/));
});
