/** Tests the library's public functions on the bundled model. */

import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import * as library from '../../src/index.js';
import { encodeGraph } from '../../src/ir/onnx/write.js';
import { FASHION, fixture, graphOf, scratch } from '../support/run.js';

const { ablate, inspect, KenosisError, quantize, validate } = library;
const calib = fixture('calib');
const data = fixture('eval');
const defaultResult = quantize(FASHION, { calib, eval: data });

test('exports the documented names, and no others', () =>
  expect(Object.keys(library).sort()).toEqual([
    'KenosisError',
    'ablate',
    'bench',
    'inspect',
    'quantize',
    'tune',
    'validate',
  ]));

test('the bundled model runs mostly in int8, and stays close to FP32', async () => {
  const { kernels, fidelity, source, output } = await defaultResult;
  expect(kernels.integerConvs).toBeGreaterThan(3 * kernels.floatConvs);
  expect(fidelity).toMatchObject({ on: 'eval', samples: 200 });
  expect(fidelity.outputs[0].sqnr).toBeGreaterThan(28);
  expect(output.bytes).toBeLessThan(source.bytes / 3);
});

test('the same input gives the same bytes, from a path or from bytes', async () => {
  const again = await quantize(readFileSync(FASHION), { calib });
  expect(Buffer.from(again.model).equals((await defaultResult).model)).toBe(true);
});

test.each(['Rewriting', 'Calibrating', 'Rounding weights', 'Writing'])(
  'an abort while %s writes nothing',
  async (when) => {
    const folder = scratch();
    const controller = new AbortController();
    const onProgress = ({ stage }) => stage === when && controller.abort();
    const attempt = ablate(FASHION, {
      calib,
      samples: 2,
      output: join(folder, 'new', 'folder'),
      signal: controller.signal,
      onProgress,
    });
    await expect(attempt).rejects.toMatchObject({ code: 'aborted' });
    expect(readdirSync(folder)).toEqual([]);
  },
);

test.each([
  [undefined],
  [{}],
  [{ calib, samples: 0 }],
  [{ calib, target: 'gpu' }],
  [{ calib, std: [0] }],
  [{ calib: 5 }],
])('options %j are refused', (options) =>
  expect(quantize(FASHION, options)).rejects.toSatisfy(
    (error) => error instanceof KenosisError && error.code === 'invalid-option',
  ),
);

describe('validate', () => {
  test("agrees with quantize's figures, and reads labels from class folders", async () => {
    const { model, fidelity } = await defaultResult;
    const result = await validate(FASHION, model, { data, minSqnr: 20, minCosine: 1 });
    expect(result.fidelity.outputs).toEqual(fidelity.outputs);
    expect(result.accuracy.samples).toBe(200);
    expect(Math.min(result.accuracy.fp32, result.accuracy.int8)).toBeGreaterThan(80);
    expect([result.passed, ...result.checks.map(({ measure, passed }) => [measure, passed])]).toEqual([
      false,
      ['cosine', false],
      ['sqnr', true],
    ]);
  });

  test('takes a labels file over the folders', async () => {
    const labels = join(scratch(), 'labels.csv');
    writeFileSync(
      labels,
      readdirSync(join(data, '1-trouser'))
        .map((name) => `${name},8`)
        .join('\n'),
    );
    const { accuracy, warnings } = await validate(FASHION, FASHION, { data, labels });
    expect(accuracy).toMatchObject({ samples: 20, fp32: 0 });
    expect(warnings).toEqual([
      expect.stringMatching(/same model/),
      expect.stringMatching(/no label for 180 of 200/),
      expect.stringMatching(/only 0 of 20/),
    ]);
  });

  test('refuses two different models', () =>
    expect(validate(FASHION, fixture('formats', 'recent.onnx'), { data })).rejects.toThrow(/different inputs/));
});

describe('the record in a model', () => {
  const withRecord = (text) => {
    const graph = graphOf(FASHION);
    graph.metadata.set('kenosis', text);
    return encodeGraph(graph);
  };
  /** As version 0.1.0 wrote it. Never change this text. */
  const FORMAT_1 =
    '{"format":1,"version":"0.1.0","target":"cpu","preprocessing":{"size":[56,56],"layout":"NCHW","channels":1,"resize":"stretch","cropFraction":0.875,"mean":[0.5],"std":[0.25],"bgr":false},"inputs":{}}';

  test('gives validate the preprocessing, unless a flag overrides it', async () => {
    const { model, preprocessing } = await quantize(FASHION, { calib, samples: 2, resize: 'letterbox', mean: [0.3] });
    expect((await validate(FASHION, model, { data, samples: 2 })).preprocessing).toEqual(preprocessing);
    expect((await validate(FASHION, model, { data, samples: 2, mean: [0.1] })).preprocessing).toEqual({
      ...preprocessing,
      mean: [0.1],
    });
  });

  test('is read completely in format 1', async () => {
    expect((await inspect(withRecord(FORMAT_1))).record).toEqual(JSON.parse(FORMAT_1));
    expect((await validate(FASHION, withRecord(FORMAT_1), { data, samples: 1 })).preprocessing).toEqual({
      ...JSON.parse(FORMAT_1).preprocessing,
      filter: 'bilinear',
    });
  });

  test('is refused if it is from a later version or damaged', async () => {
    await expect(validate(FASHION, withRecord('{"format":2}'), { data })).rejects.toThrow(/later Kenosis/);
    await expect(validate(FASHION, withRecord('{"format":1,"preprocessing":{"mean":"x"}}'), { data })).rejects.toThrow(
      /damaged/,
    );
  });
});
