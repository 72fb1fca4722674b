/** Tests `kenosis tune` end to end. Its timings depend on the machine, so nothing here depends on their values. */

import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { tune } from '../../src/index.js';
import { cli, FASHION, fixture, ROOT, scratch } from '../support/run.js';

/** A whole run takes about a minute on an idle machine, and several on a busy one. */
const FULL_TUNE_TIMEOUT_MS = 600_000;

const readJson = (...steps) => JSON.parse(readFileSync(join(...steps), 'utf8'));

test.runIf(process.env.KENOSIS_TEST_TUNE)(
  'tune writes a device file that quantize --device accepts',
  { timeout: FULL_TUNE_TIMEOUT_MS },
  () => {
    const cwd = scratch();
    const tuned = cli(['tune', '-o', 'machine.json'], { cwd });
    expect(tuned).toMatchObject({ status: 0, stdout: expect.stringContaining('--device machine.json') });
    expect(readdirSync(cwd)).toEqual(['machine.json']);

    const { rates, noisy } = readJson(cwd, 'machine.json');
    const bundled = readJson(ROOT, 'bin', 'devices', 'x64-avx2.json');
    expect(Object.keys(rates).sort()).toEqual(Object.keys(bundled.rates).sort());
    expect(Object.keys(rates).filter((kernel) => !rates[kernel].some((rate) => rate > 0))).toEqual([]);
    expect(tuned.stderr.includes('The machine is noisy')).toBe(noisy);

    const flags = ['--calib', fixture('calib'), '--samples', '8', '--effort', 'fast', '-o', 'out.onnx'];
    const { status, stderr } = cli(['quantize', FASHION, ...flags, '--device', 'machine.json'], { cwd });
    expect([status, readdirSync(cwd)]).toEqual([0, ['machine.json', 'out.onnx']]);
    expect(stderr).not.toContain('--device has no effect');
  },
);

test('tune reports its progress, and writes nothing if it is aborted', async () => {
  const folder = scratch();
  const controller = new AbortController();
  const onProgress = ({ done }) => {
    if (done === 3) controller.abort();
  };
  const tuning = tune({ output: join(folder, 'machine.json'), onProgress, signal: controller.signal });
  await expect(tuning).rejects.toMatchObject({ code: 'aborted' });
  expect(readdirSync(folder)).toEqual([]);
});

test('tune refuses an output that it cannot write', () =>
  expect(cli(['tune', '-o', 'no/such/machine.json'], { cwd: scratch() })).toMatchObject({
    status: 5,
    stderr: expect.stringMatching(/its folder does not exist/),
  }));
