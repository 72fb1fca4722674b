/** Tests that files which the user may publish do not reveal the user's folder names. */

import { cpSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join, relative } from 'node:path';
import { expect, test } from 'vitest';
import { quantize, validate } from '../../src/index.js';
import { stripFolders } from '../../src/report/strip-folders.js';
import { model } from '../support/build.js';
import { FASHION, fixture, scratch } from '../support/run.js';

const PRIVATE_FOLDER = 'acme corp (1)';

/** Creates a model's folder with a config, and some images, one of them damaged. */
function createProject(bytes) {
  const home = join(scratch(), PRIVATE_FOLDER);
  const [source, calib] = ['source', 'images'].map((name) => join(home, name));
  mkdirSync(source, { recursive: true });
  writeFileSync(join(source, 'model.onnx'), bytes);
  writeFileSync(join(source, 'preprocessor_config.json'), JSON.stringify({ image_mean: [0.5], image_std: [0.5] }));
  cpSync(fixture('calib'), calib, { recursive: true });
  const image = readdirSync(calib, { recursive: true }).find((name) => /\.\w+$/.test(name));
  writeFileSync(join(calib, '0-damaged.png'), readFileSync(join(calib, image)).subarray(0, 60));
  return { home, source, calib };
}

test('paths lose their folders, and the names of nodes stay', () => {
  const { source } = createProject('');
  const file = join(source, 'model.onnx');
  const message = `${file} and ${relative('.', file)} (see ${source}) have /encoder/layer.0/Add and "/usr/Conv"`;
  expect(stripFolders(message)).toBe(
    'model.onnx and model.onnx (see source) have /encoder/layer.0/Add and "/usr/Conv"',
  );
});

test('neither the reports nor the model name a folder', async () => {
  const { home, source, calib } = createProject(readFileSync(FASHION));
  const [input, output] = [join(source, 'model.onnx'), join(home, 'int8.onnx')];
  const reports = ['quantize.html', 'validate.html'].map((name) => join(home, name));
  const result = await quantize(input, { calib, output, report: reports[0], effort: 'fast' });
  const { warnings } = await validate(output, input, { data: calib, report: reports[1], samples: 8 });
  expect(JSON.stringify(result.preprocessingFrom)).toContain(PRIVATE_FOLDER);
  expect(warnings.join()).toContain(PRIVATE_FOLDER);
  for (const file of [output, ...reports]) expect(readFileSync(file, 'latin1')).not.toContain(PRIVATE_FOLDER);
});

const classifier = model((net, x) => net.pool(net.block(net.block(x, { from: 1, to: 32 }), { from: 32, to: 32 })), {
  shape: [1, 1, 28, 28],
});

test('the model card names no folder, though a variant is left out for an error that does', async () => {
  const { home, source, calib } = createProject(classifier);
  const output = join(home, 'hub');
  const { variants } = await quantize(source, { calib, output, dtypes: ['q8', 'q4'], effort: 'fast', samples: 8 });
  expect(variants[1].leftOut).toContain(PRIVATE_FOLDER);
  const card = readFileSync(join(output, 'variants.md'), 'utf8');
  expect(card).toContain('Left out');
  expect(card).not.toContain(PRIVATE_FOLDER);
});

test('--dtypes is refused with --input-type uint8', async () => {
  const { home, source, calib } = createProject(classifier);
  const options = { calib, output: join(home, 'hub'), dtypes: ['q8'], inputType: 'uint8' };
  await expect(quantize(source, options)).rejects.toThrow(/Leave --input-type out/);
});
