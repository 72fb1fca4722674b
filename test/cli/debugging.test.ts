/** Tests the command line's tools for maintainers, which "Debugging" in CONTRIBUTING.md describes. */

import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { cpSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { isPosix } from '../support/platform.js';
import { BIN, cli, FASHION, fixture, scratch } from '../support/run.js';

const SINGLE_PROCESS = { ...process.env, KENOSIS_SINGLE_PROCESS: '1' };

test.each([
  ['a child process', process.env],
  ['a single process', SINGLE_PROCESS],
])('in %s, --debug shows the stack, with the line of src/ that threw', (_, env) => {
  const { status, stderr } = cli(['inspect', 'missing.onnx', '--debug'], { env });
  const [, path, line] = /\n\s+at .*\((.*\.ts):(\d+):\d+\)/.exec(stderr);
  expect(readFileSync(path, 'utf8').split('\n')[line - 1]).toContain('new KenosisError');
  expect(stderr).not.toMatch(/dist[\\/].*\.js:/);
  expect(status).toBe(3);
});

describe('KENOSIS_SINGLE_PROCESS=1', () => {
  test('writes the same model and warnings as a child process', () => {
    const folder = scratch();
    const flags = ['--calib', fixture('calib'), '--samples', '8', '--effort', 'fast', '--sample-rate', '16000'];
    const [child, single] = [process.env, SINGLE_PROCESS].map((env, index) => {
      const output = join(folder, `${index}.onnx`);
      const { status, stderr } = cli(['quantize', FASHION, ...flags, '-o', output, '--json'], { env });
      return { status, stderr, model: readFileSync(output, 'base64') };
    });
    expect(child).toMatchObject({ status: 0, stderr: expect.stringMatching(/^warning: --sample-rate has no effect/) });
    expect(single).toEqual(child);
  });

  test("puts the library's work into the profile of the process that was started", () => {
    const folder = scratch();
    const flags = ['--cpu-prof', '--cpu-prof-dir', folder, BIN, 'inspect', FASHION];
    const { status, pid } = spawnSync(process.execPath, flags, { env: SINGLE_PROCESS });
    // A profile's name ends in the process id, the thread id and a sequence number.
    const profiles = readdirSync(folder);
    expect([status, profiles]).toEqual([0, [expect.stringContaining(`.${pid}.0.`)]]);
    expect(readFileSync(join(folder, profiles[0]), 'utf8')).toContain('dist/pipeline/');
  });

  test.runIf(isPosix)('stops at Ctrl-C, and writes nothing', async () => {
    const folder = scratch();
    cpSync(fixture('eval'), join(folder, 'images'), { recursive: true });
    writeFileSync(join(folder, 'images', '0.jpg'), 'Its warning tells the test that the work has begun.');
    const flags = [BIN, 'quantize', FASHION, '--calib', 'images', '--samples', '999', '-o', 'out.onnx'];
    const child = spawn(process.execPath, flags, { cwd: folder, env: SINGLE_PROCESS });
    await once(child.stderr, 'data');
    child.kill('SIGINT');
    expect([await once(child, 'exit'), readdirSync(folder)]).toEqual([[130, null], ['images']]);
  });
});
