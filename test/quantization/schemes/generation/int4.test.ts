/** Tests `--precision int4` and `--max-size` end to end, including which weights are promoted to 8 bits. */

import { existsSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { parseSizeLimit } from '../../../../src/common/api/check-options.js';
import { inspect, quantize, validate } from '../../../../src/index.js';
import { Tensor } from '../../../../src/ir/graph/tensor.js';
import { selectPromotions } from '../../../../src/quantization/allocation/selection/promotions.js';
import { formatInspectSummary } from '../../../../src/report/inspect-summary.js';
import { formatQuantizeSummary } from '../../../../src/report/quantize-summary.js';
import { model, Net } from '../../../support/build.js';
import { decoder, encoder, folderOf, mergedDecoder, texts } from '../../../support/generators.js';
import { FASHION, fixture, run, samples, scratch, sqnr } from '../../../support/run.js';

/** Creates a model that sums six MatMul branches. The third has a far larger output, and so is the most sensitive. */
function branches() {
  const make = (net, x) => {
    const each = [0, 1, 2, 3, 4, 5].map((index) => {
      const y = net.op('MatMul', [x, net.noise([256, 128])]);
      y.producer.name = `branch ${index}`;
      return net.op('Mul', [y, index === 2 ? 20 : 1 + index / 2]);
    });
    return net.op('Sum', each);
  };
  return model(make, { shape: ['rows', 256] });
}

const calib = samples(branches(), 40, { open: () => 16 });
const testSamples = samples(branches(), 4, { seed: 9, open: () => 7 });
const measureSqnr = async ({ model: bytes }) => sqnr(await run(branches(), testSamples), await run(bytes, testSamples));

describe('--precision int4', () => {
  test('promotes the most sensitive layer to 8 bits, and reports it', async () => {
    const result = await quantize(branches(), { calib, precision: 'int4', report: join(scratch(), 'report.html') });
    expect(existsSync(result.report)).toBe(true);
    const inspected = await inspect(result.model);
    expect(inspected.layerBits.filter(({ bits }) => bits === 8).map(({ name }) => name)).toEqual(['branch 2']);
    expect(inspected.runtime.floatLayers).toEqual([]);
    expect(formatInspectSummary(inspected)).toMatch(/branch 0 +MatMul +w4-group +32/);
    expect(formatInspectSummary(inspected)).toMatch(/branch 2 +MatMul +w8a8-dynamic +–/);
    expect(result.meanBits).toBeCloseTo((5 * (4 + 16 / 32) + 8 + 32 / 256) / 6, 1);
    expect(formatQuantizeSummary(result)).toMatch(/5\.\d\d bits per weight/);
    expect(result.kernels.integerMatMuls).toBe(6);
    expect(await measureSqnr(result)).toBeGreaterThan(29);
  });

  test('promotes more layers for an accuracy target, and rejects a target that 8 bits miss', async () => {
    const result = await quantize(branches(), { calib, precision: 'int4', minSqnr: 34 });
    expect(await measureSqnr(result)).toBeGreaterThan(34);
    expect(result.weights.int4).toBeGreaterThan(0);
    await expect(quantize(branches(), { calib, precision: 'int4', minSqnr: 70 })).rejects.toThrow(/even in 8 bits/);
  });

  test.each([
    ['an accuracy target', { minSqnr: 34 }],
    ['a size limit', { maxSize: '21%' }],
  ])('under %s, keeps the promoted layers group-wise', async (_, options) => {
    const { kernels, weights } = await quantize(branches(), { calib, precision: 'int4', ...options });
    expect(weights.int8).toBeGreaterThan(0);
    // A dynamically quantized layer runs as DynamicQuantizeMatMul, or as MatMulIntegerToFloat if it shares its input.
    expect(kernels.operators).toMatchObject({ MatMulNBits: 6 });
  });

  test('with no samples rounds to nearest, and reports no agreement', async () => {
    const result = await quantize(branches(), { precision: 'int4' });
    expect(result.weights.int8).toBe(0);
    expect(formatQuantizeSummary(result)).toMatch(/^Agreement +not evaluated/);
    expect(await measureSqnr(result)).toBeGreaterThan(20);
  });

  test.each([
    ['Convs', FASHION, {}, /no Conv.*--precision weights/],
    ['a target with no kernel', branches(), { target: 'openvino' }, /no kernel.*--target cpu/],
  ])('refuses %s, and names a flag that works', (_, source, options, message) =>
    expect(quantize(source, { precision: 'int4', ...options })).rejects.toThrow(message),
  );

  test.each([
    ['one decoder', () => ({ 'model.onnx': decoder() })],
    ['a merged decoder', () => ({ 'encoder_model.onnx': encoder(), 'decoder_model_merged.onnx': mergedDecoder() })],
    [
      'two decoders',
      () => ({
        'encoder_model.onnx': encoder(),
        'decoder_model.onnx': decoder({ cached: false, encoded: true }),
        'decoder_with_past_model.onnx': decoder({ encoded: true }),
      }),
    ],
  ])(
    'analyzes the sensitivity of a folder with %s, and beats round-to-nearest at about the same size',
    async (_, files) => {
      const home = scratch();
      const source = folderOf(join(home, 'model'), files());
      const [lines, data, output] = ['calib.txt', 'other.txt', 'q4'].map((name) => join(home, name));
      writeFileSync(lines, texts(200).join('\n'));
      writeFileSync(data, texts(60, 4).join('\n'));
      const divergence = async () => (await validate(source, output, { data })).fidelity.answers.divergence;
      const plain = await quantize(source, { precision: 'int4', output });
      expect(plain.fidelity.unearned).toMatch(/synthetic/);
      const before = await divergence();
      const result = await quantize(source, { calib: lines, maxSize: 1.1 * plain.output.bytes, output });
      expect(result.warnings.filter((warning) => /Sensitivity analysis|dequantizes/.test(warning))).toEqual([]);
      expect(result).toMatchObject({ fidelity: { on: 'held-out' }, floatLayers: [] });
      expect(result.weights.int4).toBeGreaterThan(0);
      expect(await divergence()).toBeLessThan(before);
    },
  );
});

/**
 * Creates a model whose embedding is tied to its last layer. Only the first rows and a few in the middle matter to the
 * output.
 */
function tiedVocabulary() {
  const net = new Net();
  net.graph.inputs.length = 0;
  const embedding = net.noise([4099, 33]);
  const rows = net.op('Gather', [embedding, net.input('ids', ['t'], 'int64')]);
  const scores = net.op('MatMul', [rows, net.op('Transpose', [embedding])]);
  scores.producer.name = 'head';
  const importance = Float32Array.from({ length: 4099 }, (_, row) =>
    row < 320 || (row >= 1920 && row < 2240) ? 1 : 0.01,
  );
  return net.finish(net.op('Mul', [scores, net.graph.constant(Tensor.from('float32', importance))]));
}

test.each(['cpu', 'web'])('for %s, only the rows of a vocabulary that matter get 8 bits', async (target) => {
  const idsFrom = (first, length) => ({
    ids: {
      type: 'int64',
      dims: [length],
      data: BigInt64Array.from({ length }, (_, index) => BigInt((first + 7 * index) % 320)),
    },
  });
  const source = tiedVocabulary();
  const options = { calib: Array.from({ length: 16 }, (_, index) => idsFrom(index, 24)), task: 'none', target };
  const result = await quantize(source, { ...options, precision: 'int4' });
  const { layerBits } = await inspect(result.model);
  for (const wanted of ['Gather', 'MatMul'])
    expect(layerBits.filter(({ operator }) => operator === wanted).map(({ bits }) => bits)).toEqual([8, 4, 8, 4]);
  expect(result.kernels.integerMatMuls).toBe(target === 'cpu' ? 4 : 0);
  const unseen = [idsFrom(100, 5)];
  expect(sqnr(await run(source, unseen), await run(result.model, unseen))).toBeGreaterThan(35);
});

describe('--max-size', () => {
  test.each([
    ['90MB', 90e6],
    ['1.5 gb', 1.5e9],
    ['2MiB', 2 ** 21],
    ['21%', 210],
    [5000, 5000],
    ['lots', Number.NaN],
    ['-3MB', Number.NaN],
  ])('reads %s', (size, bytes) => expect(parseSizeLimit(size, 1000)).toBe(bytes));

  test('prefers a large promotion to small ones where it removes more error', () => {
    const [small, large] = [
      { bytes: 1, error: 2 },
      { bytes: 10, error: 15 },
    ];
    expect(selectPromotions([small, large], 10)).toEqual([large]);
    expect(selectPromotions([small, large], 9)).toEqual([small]);
  });

  test('gives results that fit, each more accurate than the one before', async () => {
    let before = 0;
    for (const share of [15, 17, 21, 24]) {
      const result = await quantize(branches(), { calib, maxSize: `${share}%` });
      expect(result.model.length).toBeLessThanOrEqual((share / 100) * branches().length);
      expect(await measureSqnr(result)).toBeGreaterThan(before + 1);
      before = await measureSqnr(result);
    }
  });

  test.each([
    ['matrices', branches(), calib],
    ['Convs', FASHION, fixture('calib')],
  ])('on %s names the smallest size, which can then be reached, and writes nothing', async (_, source, data) => {
    const options = { calib: data, samples: 16, output: join(scratch(), 'small.onnx') };
    const error = await quantize(source, { ...options, maxSize: '5%' }).catch((thrown) => thrown);
    expect(error.code).toBe('budget-not-met');
    expect(existsSync(options.output)).toBe(false);
    const [, maxSize] = /--max-size (\S+) or more/.exec(error.message);
    await quantize(source, { ...options, maxSize });
    expect(statSync(options.output).size).toBeLessThanOrEqual(parseSizeLimit(maxSize, 0));
    expect(statSync(options.output).size).toBeGreaterThan(0.98 * parseSizeLimit(maxSize, 0));
  });

  test('says how far it is from an accuracy target that does not fit', () =>
    expect(quantize(branches(), { calib, maxSize: '17%', minSqnr: 40 })).rejects.toThrow(
      /cannot meet both.* \d+\.\d dB short/,
    ));
});

test.each([
  ['auto', ['w8a8-dynamic']],
  ['int4', ['w4-group', 'w8a8-dynamic']],
])('for the web, --precision %s writes %j, and no weight is dequantized at run time', async (precision, schemes) => {
  const home = scratch();
  const source = folderOf(join(home, 'model'), {
    'encoder_model.onnx': encoder(),
    'decoder_model_merged.onnx': mergedDecoder(),
  });
  const [lines, output] = ['calib.txt', 'small'].map((name) => join(home, name));
  writeFileSync(lines, texts(60).join('\n'));
  const result = await quantize(source, { calib: lines, target: 'web', precision, output });
  expect(Object.keys(result.kernels.operators).filter((type) => /NBits|Dequantize/.test(type))).toEqual([]);
  expect(result.fidelity.answers.agreement).toBeGreaterThan(85);
  expect([...new Set(result.layers.map(({ scheme }) => scheme))].sort()).toEqual(schemes);
  if (precision === 'int4') expect(result.meanBits).toBeLessThan(8);
});
