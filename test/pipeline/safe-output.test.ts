import {
  cpSync,
  existsSync,
  linkSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { quantize } from '../../src/index.js';
import { encodeWithExternalData } from '../../src/ir/onnx/write.js';
import { hasSymlinks } from '../support/platform.js';
import { cli, FASHION, fixture, graphOf, run, samples, scratch } from '../support/run.js';

const IMAGES = readdirSync(fixture('calib'), { recursive: true })
  .filter((name) => name.endsWith('.png'))
  .slice(0, 4);

function modelFolder() {
  const home = scratch();
  const [source, output] = [join(home, 'model'), join(home, 'out')];
  mkdirSync(source);
  cpSync(FASHION, join(source, 'model.onnx'));
  writeFileSync(join(source, 'config.json'), '{}');
  return { home, source, output };
}

function copyImages(folder) {
  mkdirSync(folder, { recursive: true });
  for (const [index, name] of IMAGES.entries()) cpSync(fixture('calib', name), join(folder, `${index}.png`));
  return folder;
}

test.runIf(hasSymlinks).each([
  [
    'a folder with labels',
    ({ source }) => {
      writeFileSync(join(copyImages(join(source, 'data')), 'labels.csv'), '0.png,coat');
      return { calib: join(source, 'data') };
    },
  ],
  ['a glob', ({ source }) => ({ calib: join(copyImages(source), '*.png') })],
  ["the model's own folder", ({ source }) => ({ calib: copyImages(source) })],
  ['--eval', ({ source }) => ({ eval: copyImages(join(source, 'data')) })],
  [
    'a list of paths',
    ({ source }) => {
      writeFileSync(join(copyImages(source), 'list.txt'), IMAGES.map((_, index) => `${index}.png`).join('\n'));
      return { calib: join(source, 'list.txt') };
    },
  ],
  [
    'links to samples elsewhere',
    ({ home, source }) => {
      const calib = copyImages(join(home, 'private'));
      symlinkSync(calib, join(source, 'data'));
      linkSync(join(calib, '0.png'), join(source, 'example.png'));
      return { calib };
    },
  ],
])("samples inside the model's folder are not copied: %s", async (_, addSamples) => {
  const paths = modelFolder();
  await quantize(paths.source, { ...addSamples(paths), precision: 'weights', output: paths.output });
  expect(readdirSync(paths.output).sort()).toEqual(['.kenosis', 'config.json', 'model.onnx']);
});

async function writtenFolder() {
  const { source, output } = modelFolder();
  const rerun = (options = {}) => quantize(source, { precision: 'weights', externalData: true, output, ...options });
  await rerun();
  return { output, rerun };
}

test.each(['config.json', 'model.onnx', 'model.onnx_data', 'notes.txt'])(
  'a rerun refuses a folder whose %s differs from the marker',
  async (name) => {
    const { output, rerun } = await writtenFolder();
    writeFileSync(join(output, name), 'mine');
    await expect(rerun()).rejects.toMatchObject({ code: 'cannot-write', message: expect.stringContaining(name) });
    expect(readFileSync(join(output, name), 'utf8')).toBe('mine');
  },
);

test('a rerun ignores the files of Finder and Explorer', async () => {
  const { output, rerun } = await writtenFolder();
  for (const name of ['.DS_Store', 'Thumbs.db']) writeFileSync(join(output, name), 'thumbnails');
  await rerun({ externalData: false });
  expect(existsSync(join(output, 'model.onnx_data'))).toBe(false);
});

test('a rerun refuses an output folder that holds one of its inputs', async () => {
  const { output, rerun } = await writtenFolder();
  await expect(rerun({ classes: join(output, 'config.json') })).rejects.toThrow(/which this command reads/);
});

test('no output replaces the device file', async () => {
  const device = join(scratch(), 'device.txt');
  writeFileSync(device, 'timings');
  for (const name of ['output', 'report'])
    await expect(quantize(FASHION, { calib: fixture('calib'), device, [name]: device })).rejects.toThrow(
      /a file that this command reads/,
    );
});

test("without -o, only Kenosis's own result is replaced", () => {
  const { source } = modelFolder();
  const [model, output] = [join(source, 'model.onnx'), join(source, 'model.int8.onnx')];
  const exitCode = (...flags) => cli(['quantize', model, '--precision', 'weights', ...flags]).status;
  writeFileSync(output, 'another tool');
  expect([exitCode(), readFileSync(output, 'utf8')]).toEqual([5, 'another tool']);
  expect([exitCode('-o', output), exitCode()]).toEqual([0, 0]);
});

test('a copied graph keeps the data file that it shared with a quantized one', async () => {
  const { source, output } = modelFolder();
  const { model, data } = encodeWithExternalData(graphOf(FASHION), 'model.onnx_data');
  writeFileSync(join(source, 'model.onnx_data'), Buffer.concat([...data]));
  for (const name of ['model.onnx', 'query.onnx']) writeFileSync(join(source, name), model);
  const options = { calib: fixture('calib'), samples: 4, precision: 'weights', output };
  await quantize(source, options);
  const feeds = samples(FASHION, 1);
  expect(await run(join(output, 'query.onnx'), feeds)).toEqual(await run(FASHION, feeds));
  await expect(quantize(source, { ...options, externalData: true })).rejects.toThrow(/model.onnx_data/);
});

test('no output replaces a sample, whatever its extension', async () => {
  const calib = copyImages(join(scratch(), 'images'));
  const output = join(calib, 'scan.001');
  cpSync(join(calib, '0.png'), output);
  await expect(quantize(FASHION, { calib, output })).rejects.toThrow(/a file of samples/);
});
