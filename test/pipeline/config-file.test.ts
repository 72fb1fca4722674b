/** Tests `--config`, and the options that a model's record stores. */

import { cpSync, existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { readDevice } from '../../src/backends/targets/devices.js';
import { inspect, quantize, validate } from '../../src/index.js';
import { applyConfig } from '../../src/pipeline/config-file.js';
import { cli, FASHION, fixture, scratch } from '../support/run.js';

const IMAGES = fixture('calib', '8-bag');

/** Writes a config into the subfolder `settings` of a new project, which also has the model and images. */
function setUp(name, text) {
  const project = scratch();
  cpSync(FASHION, join(project, 'model.onnx'));
  cpSync(IMAGES, join(project, 'images'), { recursive: true });
  mkdirSync(join(project, 'settings'));
  const config = join(project, 'settings', name);
  writeFileSync(config, text);
  return { project, config };
}

test.each([
  ['kenosis.yaml', '\ufeff$schema: x\r\ncalib: ..\\images\r\neffort: fast\r\nmethod: entropy\r\nminRuntime: 1.20\r\n'],
  ['kenosis.json', '{ "calib": ["../images"], "minRuntime": "1.20", "method": "entropy", "effort": "fast", }'],
  ['kenosis.mjs', "export default { effort: 'fast', calib: '../images', method: 'entropy', minRuntime: '1.20' };"],
])('%s gives the bytes that its flags give, and an option overrides it', async (name, text) => {
  const { config } = setUp(name, text);
  const byFlags = await quantize(FASHION, {
    calib: IMAGES,
    effort: 'fast',
    method: 'mse',
    minRuntime: '1.20',
  });
  const { model } = await quantize(FASHION, { config, method: 'mse', effort: undefined });
  expect(Buffer.compare(model, byFlags.model)).toBe(0);
  expect((await inspect(model)).record.options).toEqual({ effort: 'fast', method: 'mse', minRuntime: '1.20' });
});

test.each([
  ['a.yaml', 'max-accuracy-drop: 1', /a.yaml has the unknown key "max-accuracy-drop". Did you mean "maxAccuracyDrop"/],
  ['a.yaml', 'threads: 1', /unknown key "threads". It belongs to bench/],
  ['a.yaml', 'maxAccuracyDrop:', /a.yaml, "maxAccuracyDrop" has a bad value/],
  ['a.yaml', 'size: 224x224', /"size" cannot be "224x224".*\[brackets\]/],
  ['a.yaml', 'metric: top1', /"metric" cannot be "top1". Give a function/],
  ['a.yaml', 'effort: fast\neffort: default', /Cannot use --config .*unique at line 2/],
  ['a.yaml', '', /holds no options/],
  ['a.json', '{ "calib": ', /Cannot use --config .*a.json/],
  ['a.mjs', 'export const calib = 1;', /holds no options.*export default/],
  ['a.mjs', 'throw new Error("no database");', /a.mjs: no database/],
  ['a.toml', 'calib = 1', /does not end in/],
])('%s with %j is refused', async (name, text, message) =>
  expect(quantize(FASHION, { config: setUp(name, text).config })).rejects.toMatchObject({
    code: 'invalid-option',
    message: expect.stringMatching(message),
  }),
);

test('one config serves quantize and validate', async () => {
  const { config, project } = setUp(
    'k.yaml',
    'calib: ../images\nsamples: 8\neval: ../images\neffort: fast\nminCosine: 1\ndevice: x64-avx2',
  );
  expect(await applyConfig('validate', { config })).toEqual({ config, data: join(project, 'images'), minCosine: 1 });
  const { model } = await quantize(FASHION, { config });
  expect((await inspect(model)).record.options).toEqual({
    device: readDevice('x64-avx2').cpu,
    effort: 'fast',
    samples: 8,
  });
  expect((await validate(FASHION, model, { config })).passed).toBe(false);
});

test('device takes what tune returns, and the record names its CPU', async () => {
  const { kenosisDevice: _, ...device } = readDevice('x64-avx2');
  const options = { calib: IMAGES, effort: 'fast' };
  const result = await quantize(FASHION, {
    ...options,
    device: { ...device, path: '/private/here.json', warnings: [] },
  });
  expect(result.layers).toEqual((await quantize(FASHION, { ...options, device: 'x64-avx2' })).layers);
  expect((await inspect(result.model)).record.options).toEqual({ device: device.cpu, effort: 'fast' });
  await expect(quantize(FASHION, { ...options, device: {} })).rejects.toThrow(/Cannot use the `device` object/);
});

test("a module's printing and open handles leave the JSON and the exit alone, and its precision names the output", () => {
  const { config, project } = setUp(
    'k.mjs',
    "console.log('loading'); setInterval(() => {}, 1000); export default { precision: 'fp16' };",
  );
  const { status, stdout, stderr } = cli(['quantize', 'model.onnx', '--config', config, '--json'], {
    cwd: project,
    timeout: 60_000,
  });
  expect([status, JSON.parse(stdout).output.path, stderr]).toEqual([
    0,
    'model.fp16.onnx',
    expect.stringContaining('loading'),
  ]);
});

test("a config in a model's folder is run only when named, and is neither published nor overwritten", async () => {
  const { project } = setUp('k.yaml', '');
  const folder = join(project, 'settings');
  cpSync(FASHION, join(folder, 'model.onnx'));
  const marker = join(project, 'was-run');
  writeFileSync(
    join(folder, 'kenosis.config.mjs'),
    `import { writeFileSync } from 'node:fs'; writeFileSync(${JSON.stringify(marker)}, '');`,
  );
  const config = join(folder, 'k.yaml');
  writeFileSync(config, 'precision: weights\noutput: ../out');
  await quantize(folder, { config });
  expect([existsSync(marker), readdirSync(join(project, 'out')).includes('k.yaml')]).toEqual([false, false]);
  await expect(quantize(FASHION, { config, output: config })).rejects.toMatchObject({ code: 'cannot-write' });
  expect(readFileSync(config, 'utf8')).toContain('precision');
});

test.each([
  ['k.yaml', 'calib: ../images', undefined],
  ['k.yaml', 'calib: ../data.yaml', 'data.yaml'],
  ['k.mjs', "export default { calib: '../images', metric: () => 1 };", 'images'],
])('validate takes the calib of %s with %j as its data only where that is sound', async (name, text, data) => {
  const { config, project } = setUp(name, text);
  expect((await applyConfig('validate', { config })).data).toBe(data && join(project, data));
});
