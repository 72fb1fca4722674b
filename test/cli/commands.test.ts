/** Tests the command line as a process: exit codes, messages, help, interruption and the files that it leaves. */

import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { copyFileSync, cpSync, linkSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { isPosix } from '../support/platform.js';
import { BIN, cli, FASHION, fixture, scratch } from '../support/run.js';

const CALIB = ['--calib', fixture('calib')];
const QUICK = [...CALIB, '--samples', '16', '--effort', 'fast'];

test('quantize writes beside the model, with one object on stdout and warnings on stderr', () => {
  const folder = scratch();
  copyFileSync(FASHION, join(folder, 'net.v2.onnx'));
  for (const kind of ['7-sneaker', '8-bag'])
    cpSync(fixture('calib', kind), join(folder, 'images'), { recursive: true });
  writeFileSync(join(folder, 'images', 'bad\x1b[31m.jpg'), 'not an image');
  const { status, stdout, stderr } = cli(['quantize', 'net.v2.onnx', '--calib', 'images', '--json'], { cwd: folder });
  expect([status, stderr]).toEqual([0, 'warning: Skipped images/bad\\u001b[31m.jpg: it is not an image.\n']);
  expect(JSON.parse(stdout)).toMatchObject({
    output: { path: 'net.v2.int8.onnx' },
    calibration: { samples: 20, skipped: ['images/bad\x1b[31m.jpg'] },
  });
  expect(readdirSync(folder)).toEqual(['images', 'net.v2.int8.onnx', 'net.v2.onnx']);
});

test.each([
  [['quantize', 'missing.onnx', ...CALIB], 3, /Cannot read missing.onnx: it does not exist/],
  [['quantize', fixture(), ...CALIB], 3, /--precision weights.*such as .*\.onnx/],
  [['quantize', FASHION], 2, /--calib/],
  [['quantize', FASHION, 'images'], 2, /samples go after --calib/],
  [['quantize', FASHION, ...CALIB, '--samples', 'many'], 2, /--samples.*Give a number/],
  [['quantize', FASHION, ...CALIB, '--method', 'magic'], 2, /--method cannot be "magic". Give one of auto, minmax/],
  [['quantize', FASHION, ...CALIB, '--mean', '1,,2'], 2, /--mean/],
  [['quantize', FASHION, '--calib', 'nowhere', '-o', 'out.onnx'], 4, /Cannot read nowhere/],
  [['quantize', FASHION, '--calib', 'nowhere', '-o', 'no/such/out.onnx'], 5, /its folder does not exist/],
  [['quantize', FASHION, ...CALIB, '-o', '.'], 5, /it is a folder/],
  [
    ['quantize', FASHION, ...QUICK, '-o', 'out.onnx', '--min-sqnr', '95'],
    1,
    /cannot reach 95 dB even with weight-only int8/,
  ],
  [['ablate', FASHION, ...CALIB, '--placement', 'naive'], 2, /always makes the naive model/],
  [['bench', FASHION, '--runs', '0'], 2, /--runs/],
  [['quantise'], 2, /Did you mean quantize/],
])('%j is refused in one line', (args, code, message) => {
  const folder = scratch();
  const { status, stdout, stderr } = cli(args, { cwd: folder });
  expect([status, stdout, readdirSync(folder)]).toEqual([code, '', []]);
  expect(stderr).toMatch(/^error: .*\n$/);
  expect(stderr).toMatch(message);
});

test('the source is never overwritten, under any name', () => {
  const folder = scratch();
  copyFileSync(FASHION, join(folder, 'a.onnx'));
  linkSync(join(folder, 'a.onnx'), join(folder, 'b.onnx'));
  for (const flag of ['-o', '--report'])
    expect(cli(['quantize', 'a.onnx', ...QUICK, flag, 'b.onnx'], { cwd: folder }).stderr).toMatch(
      /is the source model/,
    );
});

test.runIf(isPosix)('a full disk leaves the earlier output, and nothing else', () => {
  const folder = scratch();
  writeFileSync(join(folder, 'out.onnx'), 'earlier');
  // A limit on file size stands in for a full disk.
  const command = [
    '-c',
    'ulimit -f 64; exec "$@"',
    'sh',
    process.execPath,
    BIN,
    'quantize',
    FASHION,
    ...QUICK,
    '-o',
    'out.onnx',
  ];
  const { status, stderr } = spawnSync('sh', command, { cwd: folder, encoding: 'utf8' });
  expect([status, stderr]).toEqual([5, expect.stringMatching(/^error: Cannot write .*\n$/)]);
  expect([readdirSync(folder), readFileSync(join(folder, 'out.onnx'), 'utf8')]).toEqual([['out.onnx'], 'earlier']);
});

test.runIf(isPosix)('Ctrl-C leaves the earlier output, and nothing else', async () => {
  const folder = scratch();
  cpSync(fixture('eval'), join(folder, 'images'), { recursive: true });
  writeFileSync(join(folder, 'images', '0.jpg'), 'Its warning tells the test that the work has begun.');
  writeFileSync(join(folder, 'out.onnx'), 'earlier');
  mkdirSync(join(folder, 'tmp'));
  const env = { ...process.env, TMPDIR: join(folder, 'tmp') };
  const child = spawn(
    process.execPath,
    [BIN, 'quantize', FASHION, '--calib', 'images', '--samples', '999', '-o', 'out.onnx'],
    { cwd: folder, env },
  );
  await once(child.stderr, 'data');
  child.kill('SIGINT');
  expect(await once(child, 'exit')).toEqual([130, null]);
  expect(readdirSync(join(folder, 'tmp')).filter((name) => name.startsWith('kenosis'))).toEqual([]);
  expect([readdirSync(folder), readFileSync(join(folder, 'out.onnx'), 'utf8')]).toEqual([
    ['images', 'out.onnx', 'tmp'],
    'earlier',
  ]);
});

test("validate's checks set the exit code", () => {
  const output = join(scratch(), 'out.onnx');
  cli(['quantize', FASHION, ...QUICK, '-o', output]);
  const check = (minimum) =>
    cli(['validate', FASHION, output, '--data', fixture('eval'), '--samples', '10', '--min-sqnr', minimum]);
  expect(check('5')).toMatchObject({ status: 0, stdout: expect.stringContaining('Passed: SQNR') });
  expect(check('90')).toMatchObject({ status: 1, stdout: expect.stringContaining('FAILED: SQNR') });
});

test.each(['quantize', 'validate', 'ablate'])('%s --help groups the flags of each modality', (command) => {
  const groups = cli([command, '--help']).stdout.split('\n\n');
  const findHeading = (flag) => groups.find((group) => group.includes(`\n  ${flag} `)).split('\n')[0];
  expect(['--mean', '--tokenizer', '--text-field', '--sample-rate'].map(findHeading)).toEqual([
    'Image models:',
    'Text models:',
    'Text models:',
    'Audio models:',
  ]);
});

test.each([['--version'], ['--help'], ['quantize', '--help']])('%s loads no native code', (...args) => {
  const forbid = 'data:text/javascript,process.dlopen = () => process.exit(99)';
  const start = (rest) => spawnSync(process.execPath, ['--import', forbid, BIN, ...rest]).status;
  expect([start(args), start(['bench', FASHION])]).toEqual([0, 70]);
});

test.runIf(process.platform === 'linux').each([
  ['Ctrl-C is handled even though the work is blocked', 'SIGSTOP', 130, /Interrupted/],
  ['work that the system kills is reported as out of memory', 'SIGKILL', 7, /Out of memory/],
])('%s', async (_, signal, code, message) => {
  const folder = scratch();
  writeFileSync(join(folder, '0.jpg'), 'Its warning tells the test that the work has begun.');
  cpSync(fixture('eval'), folder, { recursive: true });
  const child = spawn(
    process.execPath,
    [BIN, 'quantize', FASHION, '--calib', '.', '--samples', '999', '-o', 'out.onnx'],
    { cwd: folder },
  );
  await once(child.stderr, 'data');
  const nextMessage = once(child.stderr, 'data');
  process.kill(Number(readFileSync(`/proc/${child.pid}/task/${child.pid}/children`, 'utf8')), signal);
  if (signal === 'SIGSTOP') child.kill('SIGINT');
  expect(await once(child, 'exit')).toEqual([code, null]);
  expect(String(await nextMessage)).toMatch(message);
});
