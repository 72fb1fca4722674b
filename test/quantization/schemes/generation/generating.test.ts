/** Tests the quantization of text generators end to end, in each folder layout that exporters produce. */

import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { SYNTHETIC } from '../../../../src/common/api/measures.js';
import { bench, inspect, quantize, validate } from '../../../../src/index.js';
import { listScopes } from '../../../../src/ir/onnx/bodies.js';
import { readModel } from '../../../../src/ir/onnx/read.js';
import { formatQuantizeSummary } from '../../../../src/report/quantize-summary.js';
import { decoder, encoder, folderOf, mergedDecoder, texts, VOCABULARY } from '../../../support/generators.js';
import { scratch } from '../../../support/run.js';

function setUp(files) {
  const home = scratch();
  const [calib, other] = [3, 4].map((seed) => {
    writeFileSync(join(home, `${seed}.txt`), texts(60, seed).join('\n'));
    return join(home, `${seed}.txt`);
  });
  return { home, calib, other, source: folderOf(join(home, 'model'), files), output: join(home, 'int8') };
}

const findEmbeddings = (path) =>
  readModel(path)
    .graph.values()
    .filter(({ constant }) => constant?.dims.includes(VOCABULARY) && constant.size >= 64 * VOCABULARY);

const LAYOUTS = {
  'one decoder': () => ({ 'model.onnx': decoder() }),
  'a merged decoder': () => ({ 'encoder_model.onnx': encoder(), 'decoder_model_merged.onnx': mergedDecoder() }),
  'two decoders': () => ({
    'onnx/encoder_model.onnx': encoder(),
    'onnx/decoder_model.onnx': decoder({ cached: false, encoded: true }),
    'onnx/decoder_with_past_model.onnx': decoder({ encoded: true }),
  }),
};

describe.each(Object.entries(LAYOUTS))('a folder with %s', (_, files) => {
  test('predicts the same tokens on other texts, with every layer in an integer kernel and its embedding stored once', async () => {
    const { source, calib, other, output } = setUp(files());
    const result = await quantize(source, { calib, output });
    expect(result.folder.graphs).toEqual(Object.keys(files()));
    expect(result.fidelity).toMatchObject({ on: 'held-out', answers: { kind: 'tokens' } });
    expect(result.warnings).toEqual([]);
    expect(result.kernels.integerMatMuls).toBeGreaterThanOrEqual(4);
    expect(result.floatLayers).toEqual([]);
    expect(result.output.bytes).toBeLessThan(0.45 * result.source.bytes);
    expect(result.needs).toEqual({ runtime: '1.25', because: 'fused attention' });
    expect(result.rewrites.map(({ name }) => name)).toEqual(expect.arrayContaining(['fuse-rotary', 'fuse-attention']));
    expect(formatQuantizeSummary(result)).toMatch(/tokens per second[\s\S]*for a prompt of \d+ tokens/);

    for (const graph of result.folder.graphs) {
      const [before, after] = [source, output].map((folder) => readModel(join(folder, graph)).graph);
      expect(after.inputs.map(({ name }) => name)).toEqual(before.inputs.map(({ name }) => name));
      expect(listScopes(after).every((scope) => scope.nodes().every(({ isStandardDomain }) => isStandardDomain))).toBe(
        true,
      );
      expect(findEmbeddings(join(output, graph)).map(({ constant }) => constant.type)).toEqual(['int8']);
    }
    const { fidelity, passed } = await validate(source, output, { data: other, minAgreement: 93 });
    expect(passed).toBe(true);
    expect(fidelity.answers.count).toBeGreaterThan(300);
    expect(fidelity.outputs[0].sqnr).toBeGreaterThan(33);
  });

  test('can be inspected and timed', async () => {
    const { source, calib, output } = setUp(files());
    await quantize(source, { calib, output, effort: 'fast' });
    const inspected = await inspect(output);
    expect(inspected.quantized).toBe(true);
    expect(inspected.otherParts).toHaveLength(Object.keys(files()).length - 1);
    const { models } = await bench([source, output], { runs: 4, warmup: 1 });
    expect(models.map(({ path, prompt }) => [path, prompt.medianMs > 0])).toEqual([
      [source, true],
      [output, true],
    ]);
  });
});

test('a single file with a KV cache takes text too', async () => {
  const { source, calib } = setUp({ 'model.onnx': decoder() });
  const { model, generation, folder } = await quantize(join(source, 'model.onnx'), { calib });
  expect(readModel(model).graph.opset).toBe(24);
  expect([generation.prompt.tokens > 0, folder]).toEqual([true, undefined]);
});

test('--min-runtime leaves attention unfused, and the opset as it was', async () => {
  const { source, calib } = setUp({ 'model.onnx': decoder() });
  const { model, needs } = await quantize(join(source, 'model.onnx'), { calib, minRuntime: '1.21', effort: 'fast' });
  expect([readModel(model).graph.opset, needs]).toEqual([14, null]);
});

test("a last layer's outlier channels cost little accuracy, and the tied embedding is still stored once", async () => {
  const divergences = [];
  for (const hasOutliers of [false, true]) {
    const { source, calib, output } = setUp({ 'model.onnx': decoder({ hasOutliers }) });
    divergences.push((await quantize(source, { calib, output })).fidelity.answers.divergence);
    expect(findEmbeddings(join(output, 'model.onnx'))).toHaveLength(1);
  }
  expect(divergences[1]).toBeLessThan(2 * divergences[0]);
});

test('validate sees a model that is wrong only after its first call', async () => {
  const first = decoder({ cached: false });
  const { home, source, other } = setUp({ 'decoder_model.onnx': first, 'decoder_with_past_model.onnx': decoder() });
  const wrongSource = folderOf(join(home, 'wrong-source'), {
    'decoder_model.onnx': first,
    'decoder_with_past_model.onnx': decoder({ hasOutliers: true }),
  });
  const wrong = join(home, 'wrong');
  await quantize(wrongSource, { precision: 'weights', output: wrong });
  const { passed, fidelity } = await validate(source, wrong, { data: other, minAgreement: 90 });
  expect(passed).toBe(false);
  expect(fidelity.answers.agreement).toBeLessThan(60);
});

test('an accuracy target that no scheme meets writes nothing', async () => {
  const { source, calib, output } = setUp({ 'model.onnx': decoder() });
  await expect(quantize(source, { calib, output, minSqnr: 80 })).rejects.toMatchObject({ code: 'budget-not-met' });
  expect(existsSync(output)).toBe(false);
});

test('the report shows the text that both models generate', async () => {
  const { home, source, calib, output } = setUp({ 'model.onnx': decoder() });
  const report = join(home, 'report.html');
  const [shown] = (await quantize(source, { calib, output, report })).generation.continuations;
  expect(shown.fp32).toMatch(/w\d+/);
  for (const text of Object.values(shown)) expect(readFileSync(report, 'utf8')).toContain(text);
});

test('--precision weights shrinks a merged decoder without samples', async () => {
  const { model, source, fidelity } = await quantize(mergedDecoder(), { precision: 'weights' });
  expect(model.length).toBeLessThan(0.35 * source.bytes);
  expect(findEmbeddings(model).map(({ constant }) => constant.type)).toEqual(['int8']);
  expect(fidelity.on).toBe(SYNTHETIC);
});
