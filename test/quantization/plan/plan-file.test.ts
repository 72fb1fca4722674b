/** Tests `--save-plan` and `--plan`: replay, edits, and the files that are refused. */

import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { quantize } from '../../../src/index.js';
import { encoder, folderOf, mergedDecoder, texts } from '../../support/generators.js';
import { inspectSchemes, residualStack } from '../../support/layers.js';
import { FASHION, fixture, samples, scratch } from '../../support/run.js';

const stack = residualStack(3, { shape: [1, 32, 128] });
const calib = samples(stack, 40);
const images = { calib: fixture('calib'), samples: 40 };
const readPlan = (path) => JSON.parse(readFileSync(path, 'utf8'));

test.each([
  ['a CNN', FASHION, images, {}],
  ['a CNN under an accuracy target', FASHION, images, { minSqnr: 36 }],
  ['dense layers', stack, { calib }, {}],
  ['pinned layers', stack, { calib }, { layers: ['layer0=w8a8-static', 'layer1=w8a8-dynamic'] }],
  ['4 bits under a size limit', stack, { calib }, { precision: 'int4', maxSize: '24%' }],
  ['an NPU', stack, { calib }, { target: 'qnn' }],
  ['FP16', stack, { calib }, { precision: 'fp16' }],
])(
  'the plan of %s replays to the same bytes and the same plan, with no other flag',
  async (_, source, data, options) => {
    const [first, second] = ['first.json', 'second.json'].map((name) => join(scratch(), name));
    const saved = await quantize(source, { ...data, ...options, savePlan: first });
    const replayed = await quantize(source, { calib: data.calib, plan: first, savePlan: second });
    expect(Buffer.compare(replayed.model, saved.model)).toBe(0);
    expect(readFileSync(second, 'utf8')).toBe(readFileSync(first, 'utf8'));
  },
);

test('the plan of a folder with a merged decoder replays to the same bytes', async () => {
  const home = scratch();
  const source = folderOf(join(home, 'model'), {
    'encoder_model.onnx': encoder(),
    'decoder_model_merged.onnx': mergedDecoder(),
  });
  const [lines, plan, first, second] = ['calib.txt', 'plan.json', 'first', 'second'].map((name) => join(home, name));
  writeFileSync(lines, texts(40).join('\n'));
  await quantize(source, { calib: lines, output: first, savePlan: plan });
  await quantize(source, { calib: lines, output: second, plan });
  const readGraphs = (folder) =>
    readdirSync(folder).flatMap((name) => (name.endsWith('.onnx') ? readFileSync(join(folder, name), 'base64') : []));
  expect(readGraphs(first)).toHaveLength(2);
  expect(readGraphs(second)).toEqual(readGraphs(first));
});

test('a plan has one line for each layer, and an edit or a --layer flag is followed', async () => {
  const path = join(scratch(), 'plan.json');
  await quantize(stack, { calib, precision: 'int8', savePlan: path });
  expect(readFileSync(path, 'utf8')).toContain('\n    "layer1": { "scheme": "w8a8-static" },\n');
  const plan = readPlan(path);
  plan.layers.layer1 = { scheme: 'w4-group', groupSize: 64 };
  const result = await quantize(stack, { calib, plan, layers: ['layer2=fp32'] });
  expect(await inspectSchemes(result.model)).toEqual({ layer0: 'w8a8-static', layer1: 'w4-group', layer2: 'fp32' });
});

test('a stored plan of format 1 still opens, and is followed', async () => {
  const plan = fixture('plans', 'format-1.json');
  const result = await quantize(FASHION, { calib: fixture('calib'), plan });
  const planned = Object.entries(readPlan(plan).layers).map(([name, { scheme }]) => [name, scheme]);
  expect(await inspectSchemes(result.model)).toEqual(Object.fromEntries(planned));
});

test('--save-plan may replace the plan that is being replayed, but not the model', async () => {
  const [path, source] = ['plan.json', 'model.onnx'].map((name) => join(scratch(), name));
  writeFileSync(source, stack);
  await quantize(source, { precision: 'weights', savePlan: path });
  await quantize(source, { plan: path, layers: ['layer0=fp16'], savePlan: path });
  expect(readPlan(path).layers).toMatchObject({ layer0: { scheme: 'fp16' }, layer1: { scheme: 'w8' } });
  await expect(quantize(source, { precision: 'weights', savePlan: source })).rejects.toThrow(/Choose another path/);
  expect(Buffer.compare(readFileSync(source), stack)).toBe(0);
});

describe('--plan', () => {
  const layers = Object.fromEntries([0, 1, 2].map((index) => [`layer${index}`, { scheme: 'w8' }]));
  const plan = { kenosisPlan: 1, layers };
  const withLayer = (config) => ({ ...plan, layers: { ...layers, layer1: config } });
  const replay = (contents) => {
    const path = join(scratch(), 'plan.json');
    writeFileSync(path, contents);
    return quantize(stack, { plan: path, precision: 'weights' });
  };

  test.each([
    ['plain', (text) => text],
    ['with a byte-order mark and CRLF', (text) => `\ufeff${text.replaceAll('\n', '\r\n')}`],
    ['in UTF-16', (text) => Buffer.from(`\ufeff${text}`, 'utf16le')],
  ])('takes a handwritten file that is saved %s', async (_, save) => {
    const result = await replay(save(JSON.stringify(plan, null, 2)));
    expect(result.layers.map(({ scheme }) => scheme)).toEqual(['w8', 'w8', 'w8']);
  });

  test.each([
    ['broken JSON', '{ "kenosisPlan": 1,', /not valid JSON/],
    ['other JSON', { name: 'package' }, /not a plan/],
    ['a later format', { ...plan, kenosisPlan: 2 }, /format 2, which needs a later Kenosis/],
    ['an unknown field', { ...plan, layer: {} }, /"layer" is not a field/],
    ['a bare scheme', withLayer('w8'), /"layer1" must be an object/],
    ['an unknown scheme', withLayer({ scheme: 'int8' }), /"scheme" of layer "layer1" must be one of/],
    ["another scheme's option", withLayer({ scheme: 'w8', groupSize: 32 }), /not an option of w8/],
    ['a bad group size', withLayer({ scheme: 'w4-group', groupSize: 48 }), /one of 16, 32/],
    ['a path among the options', { ...plan, options: { output: '/tmp/x' } }, /"output", which a plan does not store/],
    ['a layer that the model lacks', { ...plan, layers: { ...layers, head: { scheme: 'w8' } } }, /no layer "head"/],
    ['a missing layer', { ...plan, layers: { layer0: { scheme: 'w8' } } }, /no entry for "layer1", "layer2"/],
    ['other weight shapes', { ...plan, architecture: '0123456789abcdef' }, /not the same operators/],
  ])('refuses %s', (_, contents, message) =>
    expect(replay(typeof contents === 'string' ? contents : JSON.stringify(contents))).rejects.toMatchObject({
      code: 'invalid-option',
      message: expect.stringMatching(message),
    }),
  );
});
