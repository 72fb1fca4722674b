/** Checks that common mistakes in samples, options and invocation get a useful warning or error. */

import { spawnSync } from 'node:child_process';
import { copyFileSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { describe, expect, test } from 'vitest';
import { formatProgressLine } from '../../src/cli/terminal.js';
import { ablate, bench, inspect, quantize, tune, validate } from '../../src/index.js';
import { encodeGraph } from '../../src/ir/onnx/write.js';
import { BIN, cli, FASHION, fixture, graphOf, scratch } from '../support/run.js';

const QUICK = { calib: fixture('calib'), samples: 20, effort: 'fast' };
const warningsOf = async (options, model = FASHION) => (await quantize(model, { ...QUICK, ...options })).warnings;
const defaultResult = quantize(FASHION, QUICK);

describe('pixels on the wrong scale', () => {
  /** The bundled model, as if it had been trained on 0..255. */
  function onRawPixels() {
    const graph = graphOf(FASHION);
    const [image] = graph.inputs;
    const readers = [...image.consumers];
    const normal = graph.op('Div', [graph.op('Sub', [image, graph.scalar(114.5)]), graph.scalar(57.6)]);
    for (const reader of readers) reader.replaceInput(image, normal);
    return encodeGraph(graph);
  }

  test.each([
    ['too large', { mean: [0], std: [1 / 255] }, FASHION, /overdriven.*would fit --mean 0\.449 --std 0.226/],
    ['too small', {}, onRawPixels(), /hardly respond.*would fit .*--mean 0 --std 0.00392157/],
    ['normalized for 0..255', { mean: [114.5], std: [57.6] }, FASHION, /Pass --mean 0.449 --std 0.2259/],
  ])('are noticed when %s', async (_, options, model, message) =>
    expect(await warningsOf(options, model)).toContainEqual(expect.stringMatching(message)),
  );

  test('are not suspected where they are right', async () => {
    expect((await defaultResult).warnings).toEqual([]);
    expect(await warningsOf({ mean: [0], std: [1 / 255] }, onRawPixels())).toEqual([]);
  });
});

test('too few samples, and samples that are all alike, get a warning', async () => {
  expect(await warningsOf({ samples: 2 })).toEqual([expect.stringMatching(/only 2 samples/)]);
  const calib = scratch();
  const [name] = readdirSync(fixture('calib', '8-bag'));
  for (let copy = 0; copy < 20; copy++) copyFileSync(fixture('calib', '8-bag', name), join(calib, `${copy}.png`));
  expect(await warningsOf({ calib })).toEqual([expect.stringMatching(/all alike/)]);
});

test('an agreement of 1 or less is a fraction, and swapped models are put in order', async () => {
  const { model } = await defaultResult;
  const result = await validate(model, FASHION, { data: fixture('eval'), samples: 10, minAgreement: 0.57 });
  expect(result).toMatchObject({ fp32: { path: FASHION }, checks: [{ minimum: 57 }] });
  expect(result.warnings).toEqual([
    expect.stringMatching(/0.57 is read as a fraction/),
    expect.stringMatching(/swapped/),
  ]);
});

test.each([
  ['a misspelled minimum', () => quantize(FASHION, { ...QUICK, minSQNR: 40 }), /"minSQNR".*"minSqnr"/],
  ['a longer name', () => quantize(FASHION, { calibration: QUICK.calib }), /"calibration".*"calib"/],
  ["a flag's name", () => validate(FASHION, FASHION, { 'min-agreement': 99 }), /"min-agreement".*"minAgreement"/],
  ["another command's option", () => ablate(FASHION, { ...QUICK, maxSize: '1MB' }), /"maxSize".*quantize/],
  ['a typo for inspect', () => inspect(FASHION, { profiles: true }), /"profiles".*"profile"/],
  ['a typo for bench', () => bench([FASHION], { warmUp: 1 }), /"warmUp".*"warmup"/],
  ['a typo for tune', () => tune({ out: 'x.json' }), /"out".*"output"/],
  ['options that are no object', () => inspect(FASHION, 'profile'), /must be an object/],
  ['a stray key of inputs', () => inspect(FASHION, { inputs: { scale: 1 } }), /"scale".*no input/],
  ['a stray key of shapes', () => quantize(FASHION, { ...QUICK, shapes: { imgae: [1] } }), /"imgae".*no input/],
])('%s is an error', (_, call, message) =>
  expect(call()).rejects.toMatchObject({ code: 'invalid-option', message: expect.stringMatching(message) }),
);

test('a model may be a file URL or an ArrayBuffer, and nothing else', async () => {
  for (const model of [pathToFileURL(FASHION), new Uint8Array(readFileSync(FASHION)).buffer])
    expect((await inspect(model)).opset).toBe(13);
  await expect(inspect(new URL('https://example.invalid/model.onnx'))).rejects.toThrow(
    /downloads only models that are named as hf:/,
  );
  await expect(inspect(7)).rejects.toMatchObject({ code: 'invalid-model' });
});

test('an abort takes effect while an iterable waits', async () => {
  const stop = new AbortController();
  const calib = { [Symbol.asyncIterator]: () => ({ next: () => new Promise(() => stop.abort()) }) };
  await expect(quantize(FASHION, { calib, signal: stop.signal })).rejects.toMatchObject({ code: 'aborted' });
});

test('repeated and shell-expanded --calib paths add up, and the summary names the report', () => {
  const cwd = scratch();
  const bags = readdirSync(fixture('calib', '8-bag')).map((name) => fixture('calib', '8-bag', name));
  const flags = ['--effort', 'fast', '-o', 'out.onnx', '--report', 'page.html'];
  const { stdout } = cli(
    ['quantize', '--calib', fixture('calib', '7-sneaker'), '--calib', ...bags, FASHION, ...flags],
    { cwd },
  );
  expect(stdout).toMatch(/^Calibration +20 samples$/m);
  expect(stdout).toMatch(/^Report +page.html$/m);
});

test.runIf(process.platform === 'linux').each([
  ['> /dev/full', 5, /^error: Cannot print the result: the disk is full[^\n]*\n$/],
  ['>&-', 0, /^$/],
])('stdout %s gives no stack trace', (redirection, code, message) => {
  const { status, stderr } = spawnSync(
    'sh',
    ['-c', `"$@" ${redirection}`, 'sh', process.execPath, BIN, 'inspect', FASHION],
    { encoding: 'utf8' },
  );
  expect([status, stderr]).toEqual([code, expect.stringMatching(message)]);
});

test('progress counts the steps, and shows the time left', async () => {
  const steps = new Set();
  await quantize(FASHION, { ...QUICK, output: join(scratch(), 'out.onnx'), onProgress: ({ step }) => steps.add(step) });
  expect([...steps]).toEqual([1, 2, 3, 4, 5, 6]);
  expect(
    formatProgressLine({ stage: 'Calibrating', done: 25, total: 100, step: 3, steps: 6, stepName: 'Calibrating' }, 200),
  ).toMatch(/^Step 3 of 6: Calibrating █{3}░{9} 25\/100, 15 s left$/);
});
