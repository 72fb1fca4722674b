import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { inspect, quantize, validate } from '../../../src/index.js';
import { model } from '../../support/build.js';
import { decoder, encoder, folderOf, mergedDecoder, texts } from '../../support/generators.js';
import { runsAllTests } from '../../support/platform.js';
import { cli, nodesOf, npy, samples, scratch, typesOf } from '../../support/run.js';

/** The value of a Cast's `to` attribute for float16. */
const ONNX_FLOAT16 = 10;

/** The layer's result is in the hundreds, so its squares pass float16's largest value. */
const overflowing = model(
  (net, x) => {
    const large = net.op('MatMul', [x, net.noise([96, 96], () => 400)]);
    const size = net.op('Sqrt', net.op('ReduceMean', net.op('Mul', [large, large]), { axes: [-1] }));
    return net.op('MatMul', [net.op('Div', [large, size]), net.noise([96, 96])]);
  },
  { shape: [1, 4, 96] },
);
const calib = samples(overflowing, 12);

test('fp16 takes half the size, and keeps in float32 what would overflow', async () => {
  const result = await quantize(overflowing, { calib, precision: 'fp16' });
  expect(result.output.bytes).toBeLessThan(0.53 * result.source.bytes);
  expect(result.fidelity.ranOn).toBeDefined();
  expect(result.fidelity.outputs[0].sqnr).toBeGreaterThan(45);
  expect(nodesOf(result.model, 'Cast').length).toBeLessThanOrEqual(4);
});

test('the WebGPU target has int8 weights and no Q/DQ pairs', async () => {
  const result = await quantize(overflowing, { calib, target: 'webgpu' });
  expect(typesOf(result.model)).not.toContain('QuantizeLinear');
  expect(result.floatLayers[0].reason).toBe('the target has no integer kernels');
  expect(result.weights.int8).toBeGreaterThanOrEqual(2 * 96 * 96);
  expect(result.fidelity.outputs[0].sqnr).toBeGreaterThan(33);
});

const driver = process.env.KENOSIS_TEST_VULKAN;
test.skipIf(!driver && !runsAllTests)('on the real provider nothing overflows, and no speed is claimed', () => {
  const folder = scratch();
  const icds = join(driver, 'share', 'vulkan', 'icd.d');
  const env = {
    ...process.env,
    VK_ICD_FILENAMES: join(icds, readdirSync(icds)[0]),
    LD_LIBRARY_PATH: join(driver, 'lib'),
  };
  writeFileSync(join(folder, 'a.onnx'), overflowing);
  writeFileSync(
    join(folder, 'x.npy'),
    npy(
      calib.flatMap(({ x }) => [...x.data]),
      [12, 1, 4, 96],
    ),
  );
  const kenosis = (line) => cli(line.split(' '), { cwd: folder, env });
  const { fidelity } = JSON.parse(kenosis('quantize a.onnx --calib x.npy --precision fp16 --json').stdout);
  expect(fidelity.ranOn).toBe('webgpu');
  expect(fidelity.outputs[0].sqnr).toBeGreaterThan(40);
  expect(kenosis('bench a.fp16.onnx --provider webgpu').stderr).toMatch(/software driver/);
});

test("--dtypes writes the Hub's layout, and validate evaluates each variant", async () => {
  const home = scratch();
  const [lines, output] = [join(home, 'texts.txt'), join(home, 'hub')];
  writeFileSync(lines, texts(24).join('\n'));
  const source = folderOf(join(home, 'model'), { 'model.onnx': decoder() });
  await quantize(source, { calib: lines, output, dtypes: ['q8', 'fp16'], effort: 'fast' });
  expect(readdirSync(join(output, 'onnx'))).toEqual(['model.onnx', 'model_fp16.onnx', 'model_quantized.onnx']);
  expect(readFileSync(join(output, 'onnx', 'model.onnx')).equals(readFileSync(join(source, 'model.onnx')))).toBe(true);
  expect(existsSync(join(output, 'variants.md'))).toBe(true);
  expect((await validate(source, output, { data: lines })).variants).toHaveLength(2);
});

test('--dtypes q4,q4f16 writes the same 4-bit layers twice, with float32 and with float16 arithmetic', async () => {
  const home = scratch();
  const [lines, output] = [join(home, 'texts.txt'), join(home, 'hub')];
  writeFileSync(lines, texts(24).join('\n'));
  const source = folderOf(join(home, 'model'), { 'model.onnx': decoder() });
  const flags = ['--calib', lines, '--dtypes', 'q4,q4f16', '--effort', 'fast', '-o', output, '--json'];
  const { status, stdout } = cli(['quantize', source, ...flags]);
  expect(status).toBe(0);
  const { variants } = JSON.parse(stdout);
  expect(variants.map(({ dtype, leftOut }) => leftOut ?? dtype)).toEqual(['q4', 'q4f16']);
  expect(readdirSync(join(output, 'onnx'))).toEqual(['model.onnx', 'model_q4.onnx', 'model_q4f16.onnx']);

  const [q4, q4f16] = ['model_q4.onnx', 'model_q4f16.onnx'].map((name) => join(output, 'onnx', name));
  const { layerBits } = await inspect(q4);
  expect(layerBits.map(({ bits }) => bits)).toContain(4);
  expect((await inspect(q4f16)).layerBits).toEqual(layerBits);
  const castsToFp16 = (path) => nodesOf(path, 'Cast').some((node) => node.number('to', 0) === ONNX_FLOAT16);
  expect([q4, q4f16].map(castsToFp16)).toEqual([false, true]);

  const validated = await validate(source, output, { data: lines });
  expect(validated.variants).toHaveLength(2);
  for (const { bytes, fidelity } of validated.variants) {
    expect(bytes).toBeLessThan(0.35 * readFileSync(join(source, 'model.onnx')).length);
    expect(fidelity.answers.agreement).toBeGreaterThan(60);
  }
});

test('an embedding table that the last layer shares is stored once in float16', async () => {
  const tied = model(
    (net, x) => {
      const table = net.noise([300, 96]);
      const rows = net.op('Gather', [table, net.op('ArgMax', x, { axis: -1, keepdims: 0 })]);
      return net.op('MatMul', [net.op('Add', [rows, x]), net.op('Transpose', table)]);
    },
    { shape: [1, 4, 96] },
  );
  const result = await quantize(tied, { calib, precision: 'fp16' });
  expect(result.output.bytes).toBeLessThan(0.53 * result.source.bytes);
  expect(result.fidelity.outputs[0].sqnr).toBeGreaterThan(45);
});

test.each(['fp16', 'auto', 'int4'])('a merged decoder keeps its tokens on WebGPU, in %s', async (precision) => {
  const home = scratch();
  writeFileSync(join(home, 'texts.txt'), texts(24).join('\n'));
  const source = folderOf(join(home, 'model'), {
    'encoder_model.onnx': encoder(),
    'decoder_model_merged.onnx': mergedDecoder(),
  });
  const options = { calib: join(home, 'texts.txt'), output: join(home, 'out'), effort: 'fast' };
  const { fidelity } = await quantize(source, { ...options, target: 'webgpu', precision });
  expect(fidelity.answers.agreement).toBeGreaterThan(precision === 'int4' ? 60 : 92);
});
