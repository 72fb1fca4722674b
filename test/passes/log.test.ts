import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { resolveSettings } from '../../src/backends/targets/settings.js';
import { Terminal } from '../../src/cli/terminal.js';
import { quantize } from '../../src/index.js';
import { runPass } from '../../src/passes/pass.js';
import { REWRITE_NAMES } from '../../src/quantization/schemes/rewrite-order.js';
import { model } from '../support/build.js';
import {
  cli,
  FASHION,
  fixture,
  graphOf,
  nodesOf,
  PRECISIONS,
  quantized,
  rewritten,
  samples,
  scratch,
} from '../support/run.js';

const source = model((net, x) => net.conv(net.op('Relu', net.norm(net.conv(net.op('Relu', net.norm(net.conv(x))))))));
const calib = samples(source, 16);

test('the result counts each rewrite, and times each step', async () => {
  const { rewrites, seconds } = await quantize(source, { calib });
  expect(rewrites).toContainEqual({ name: 'fold-affines-back', count: 2 });
  expect(Object.keys(seconds)).toEqual(['prepare', 'choose', 'calibrate', 'refine', 'check', 'write']);
  expect(Object.values(seconds).filter((time) => !(time > 0))).toEqual([]);
});

test.each(PRECISIONS)(
  'a rewrite that is skipped does not run, and the model is still right, under %s',
  async (precision) => {
    const { rewrites, graph, sqnr } = await quantized(source, { precision, skipRewrite: REWRITE_NAMES });
    expect([rewrites, nodesOf(graph, 'BatchNormalization').length, sqnr > 25]).toEqual([[], 2, true]);
  },
);

test('an unknown rewrite exits with 2, and the known ones are listed', () => {
  const { status, stderr } = cli(['quantize', FASHION, '--calib', fixture('calib'), '--skip-rewrite', 'fold']);
  expect(status).toBe(2);
  expect(REWRITE_NAMES.filter((name) => !stderr.includes(name))).toEqual([]);
});

test('--verbose logs the steps, the rewrites and the plans on stderr', () => {
  const flags = ['--calib', fixture('calib'), '--samples', '16', '-o', join(scratch(), 'out.onnx')];
  const { stdout, stderr } = cli(['quantize', FASHION, ...flags, '--verbose', '--json']);
  for (const { name } of JSON.parse(stdout).rewrites) expect(stderr).toContain(`Applied ${name}: `);
  for (const line of [
    /^Step calibrate took \d/m,
    /^Weighed plan 1 /m,
    /^Chose plan \d+ .*, because /m,
    /^In float: conv0/m,
  ])
    expect(stderr).toMatch(line);
});

test('a pass that breaks the structure is named', async () => {
  const pass = { name: 'vandal', apply: (graph) => graph.remove(graph.node('Conv')) };
  await expect(runPass(graphOf(source), pass, resolveSettings({}))).rejects.toThrow(
    /in vandal, .*which nothing produces/,
  );
});

test('a rewrite that only rewires has its numbers checked', async () => {
  const rewire = { name: 'rewire', apply: (graph) => graph.node('Conv_2').setInput(0, graph.value('x')) };
  await rewritten(source, rewire, { warnings: [expect.stringMatching(/Left out the rewrite rewire, which changed/)] });
});

test.each([
  [true, ['Step 2 of 6: Planning\n', 'Step 3 of 6: Calibrating\n']],
  [false, []],
])('with no terminal and printsStepLines %s, only a long run prints its steps', (printsStepLines, lines) => {
  vi.useFakeTimers();
  const write = vi.spyOn(process.stderr, 'write').mockReturnValue(true);
  onTestFinished(() => {
    write.mockRestore();
    vi.useRealTimers();
  });
  const terminal = new Terminal({ printsStepLines });
  const report = (step, stage, done = 0) =>
    terminal.showProgress({ stage, stepName: stage, done, total: 9, step, steps: 6 });
  report(1, 'Preparing');
  report(2, 'Planning');
  vi.advanceTimersByTime(10_000);
  report(2, 'Planning', 1);
  report(3, 'Calibrating');
  terminal.close();
  expect(write.mock.calls.flat()).toEqual(lines);
});
