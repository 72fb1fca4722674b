import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { quantize } from '../../src/index.js';
import { model, random } from '../support/build.js';
import { run, samples, scratch, sqnr } from '../support/run.js';

/** A model with two outputs that are split from one tensor, on scales 1,000 apart. A per-tensor range loses the smaller. */
const mixedScaleModel = model(
  (net, x) => {
    const both = net.conv(net.block(x, { from: 32, to: 64 }), { from: 64, to: 32, gain: (c) => (c < 16 ? 1000 : 1) });
    return net.split(net.op('Relu', both), 2, { axis: 1 }, net.ints([16, 16]));
  },
  { shape: [1, 32, 24, 24] },
);

async function sqnrOnNewSamples(source, quantized) {
  const feeds = samples(source, 4, { seed: 3 });
  return sqnr(await run(source, feeds), await run(quantized, feeds));
}

test('a broken --effort fast result falls back to a safer plan, and says so', async () => {
  const result = await quantize(mixedScaleModel, { calib: samples(mixedScaleModel, 24), effort: 'fast' });
  expect(result.warnings).toEqual([expect.stringMatching(/^Fell back to .* is far from FP32/)]);
  expect(await sqnrOnNewSamples(mixedScaleModel, result.model)).toBeGreaterThan(25);
  expect(result.budget).toBeNull();
});

test('samples that chose a fallback are not held out', async () => {
  const [calib, others] = [1, 2].map((seed) => samples(mixedScaleModel, 24, { seed }));
  const { fidelity } = await quantize(mixedScaleModel, { calib, eval: others, effort: 'fast' });
  expect(fidelity).toMatchObject({ on: 'eval', heldOut: false });
});

test('an explicit --precision int8 writes the broken model, with a warning', async () => {
  const result = await quantize(mixedScaleModel, {
    calib: samples(mixedScaleModel, 24),
    effort: 'fast',
    precision: 'int8',
  });
  expect(result.warnings).toEqual([expect.stringMatching(/^Output .* is far from FP32/)]);
  expect(await sqnrOnNewSamples(mixedScaleModel, result.model)).toBeLessThan(10);
});

test('a model that even weight-only quantization breaks is not written', async () => {
  // The sine of large values: the slightest rounding of a weight gives an unrelated result.
  const chaotic = model((net, x) => net.op('Sin', net.op('Mul', [net.op('MatMul', [x, net.noise([128, 128])]), 1e6])), {
    shape: [4, 128],
  });
  const output = join(scratch(), 'out.onnx');
  await expect(quantize(chaotic, { calib: samples(chaotic, 24), output })).rejects.toMatchObject({
    code: 'verification-failed',
    message: expect.stringMatching(/nothing was written/),
  });
  expect(existsSync(output)).toBe(false);
});

test('a forecaster keeps the small series beside the large ones', async () => {
  const forecaster = model(
    (net, x) => net.op('MatMul', [net.op('Relu', net.op('MatMul', [x, net.noise([256, 512])])), net.noise([512, 96])]),
    { shape: [1, 32, 256] },
  );
  const rng = random(1);
  const scaleOf = (series) => 10 ** ((3 * series) / 31);
  const calib = Array.from({ length: 24 }, () => ({
    x: { type: 'float32', dims: [1, 32, 256], data: rng.normals(32 * 256).map((v, i) => v * scaleOf(i >> 8)) },
  }));
  const result = await quantize(forecaster, { calib: calib.slice(4), effort: 'fast' });
  const [want, got] = [await run(forecaster, calib.slice(0, 4)), await run(result.model, calib.slice(0, 4))];
  expect(sqnr(want, got, (index) => index < 96)).toBeGreaterThan(20);
});
