/** Tests `KENOSIS_DUMP_AFTER` and `KENOSIS_DUMP_DIR`. A process reads them once, so each test starts its own. */

import { spawnSync } from 'node:child_process';
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { InferenceSession } from 'onnxruntime-node';
import { expect, test } from 'vitest';
import { quantize } from '../../src/index.js';
import { model, random } from '../support/build.js';
import { cli, npy, ROOT, scratch, typesOf } from '../support/run.js';

/** Its GELU becomes a Gelu node, which the model's opset lacks. */
const source = model((net, x) => {
  const y = net.norm(net.conv(x));
  const gate = net.op('Add', [net.op('Erf', net.op('Div', [y, Math.SQRT2])), 1]);
  return net.conv(net.op('Mul', [net.op('Mul', [y, gate]), 0.5]));
});

function createProject() {
  const folder = scratch();
  writeFileSync(join(folder, 'model.onnx'), source);
  writeFileSync(join(folder, 'calib.npy'), npy(random(1).normals(12 * 16 * 8 * 8), [12, 16, 8, 8]));
  return folder;
}

const quantizeWith = (variables, folder) =>
  cli('quantize model.onnx --calib calib.npy --precision int8 --effort fast -o out.onnx'.split(' '), {
    cwd: folder,
    env: { ...process.env, ...variables },
  });

test('"all" writes a loadable model after each pass that changes the graph, and the result is the same', async () => {
  const folder = createProject();
  const { status, stderr } = quantizeWith({ KENOSIS_DUMP_AFTER: 'all' }, folder);
  expect(status).toBe(0);
  const names = readdirSync(join(folder, 'kenosis-dumps'));
  expect(names.map((name) => Number.parseInt(name, 10))).toEqual(names.map((_, index) => index + 1));
  expect(names.join()).toMatch(/fold-affines-back.*fuse-gelu/);
  expect(stderr).not.toMatch(/changed nothing|no pass matched|Cannot dump/);
  for (const name of names) {
    expect(stderr).toContain(join('kenosis-dumps', name));
    await (await InferenceSession.create(join(folder, 'kenosis-dumps', name))).release();
  }
  expect(typesOf(join(folder, 'kenosis-dumps', names.at(-1)))).toContain('QuantizeLinear');

  const options = { calib: join(folder, 'calib.npy'), precision: 'int8', effort: 'fast' };
  const undumped = await quantize(join(folder, 'model.onnx'), options);
  expect(readFileSync(join(folder, 'out.onnx')).equals(undumped.model)).toBe(true);
});

test('named passes are dumped after the files in the folder, changed or not, and an unknown name is reported', () => {
  const folder = createProject();
  const dumps = join(folder, 'dumps');
  mkdirSync(dumps);
  writeFileSync(join(dumps, '0001-fold-pads.onnx'), 'earlier');
  const variables = { KENOSIS_DUMP_AFTER: 'fold-pads, fold-affines-back,fold-typo', KENOSIS_DUMP_DIR: 'dumps' };
  const { status, stderr } = quantizeWith(variables, folder);
  expect([status, readFileSync(join(dumps, '0001-fold-pads.onnx'), 'utf8')]).toEqual([0, 'earlier']);
  const written = readdirSync(dumps).slice(1);
  expect(new Set(written.map((name) => name.slice(5)))).toEqual(new Set(['fold-pads.onnx', 'fold-affines-back.onnx']));
  const folded = written.find((name) => name.includes('fold-affines-back'));
  expect(typesOf(join(dumps, folded))).not.toContain('BatchNormalization');
  expect(stderr).toContain('after fold-pads, which changed nothing,');
  expect(stderr.match(/no pass matched .*/g)).toEqual([
    expect.stringMatching(/matched fold-typo\. These ran: .*fold-pads/),
  ]);
});

test('through the library, an unwritable folder and an unknown name are printed, and no rewrite is left out', () => {
  const path = join(createProject(), 'model.onnx');
  const program = `
    import { quantize } from './dist/index.js';
    const { rewrites } = await quantize(process.argv[1], { precision: 'weights' });
    console.log(JSON.stringify(rewrites));`;
  const env = { ...process.env, KENOSIS_DUMP_AFTER: 'fold-affines-back,fold-typo', KENOSIS_DUMP_DIR: path };
  const flags = ['--input-type=module', '-e', program, path];
  const { stdout, stderr } = spawnSync(process.execPath, flags, { cwd: ROOT, env, encoding: 'utf8' });
  expect(stderr).toContain('Cannot dump the graph after fold-affines-back');
  expect(stderr.match(/no pass matched fold-typo\./g)).toHaveLength(1);
  expect(JSON.parse(stdout)).toContainEqual({ name: 'fold-affines-back', count: 1 });
});
