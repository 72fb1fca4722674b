/** Tests that progress steps have fixed names and never go backwards. */

import { expect, test } from 'vitest';
import { formatProgressLine } from '../../src/cli/terminal.js';
import { quantize } from '../../src/index.js';
import { model } from '../support/build.js';
import { FASHION, fixture, samples } from '../support/run.js';

const STEP_NAMES = ['Preparing', 'Planning', 'Calibrating', 'Quantizing', 'Evaluating', 'Writing'];

/** Quantizes a model, checks every progress report, and returns the result and the log. */
async function quantizeAndCheckSteps(source, options) {
  const [reports, log] = [[], []];
  const result = await quantize(source, {
    ...options,
    onProgress: (progress) => reports.push(progress),
    onLog: (line) => log.push(line),
  });
  const steps = reports.map(({ step }) => step);
  expect(steps).toEqual(steps.toSorted());
  expect(reports.filter(({ step, stepName }) => stepName !== STEP_NAMES[step - 1])).toEqual([]);
  return { result, log };
}

test('steps never go backwards while an accuracy target is searched for', async () => {
  const { log } = await quantizeAndCheckSteps(FASHION, { calib: fixture('calib'), samples: 16, minSqnr: 47 });
  expect(log.filter((line) => line.startsWith('Step calibrate took')).length).toBeGreaterThan(1);
});

test('steps never go backwards through a fallback', async () => {
  // The two outputs differ in scale by 1,000, so the per-tensor range of --effort fast breaks the smaller.
  const make = (net, x) => {
    const both = net.conv(net.block(x, { from: 32, to: 64 }), { from: 64, to: 32, gain: (c) => (c < 16 ? 1000 : 1) });
    return net.split(net.op('Relu', both), 2, { axis: 1 }, net.ints([16, 16]));
  };
  const source = model(make, { shape: [1, 32, 24, 24] });
  const { result } = await quantizeAndCheckSteps(source, { calib: samples(source, 24), effort: 'fast' });
  expect(result.warnings).toEqual([expect.stringMatching(/^Fell back/)]);
});

test("the live line shows the stage after the step's name", () => {
  const progress = { stage: 'Rewriting', done: 0, total: 1, step: 3, steps: 6, stepName: 'Calibrating' };
  expect(formatProgressLine(progress, 0)).toBe('Step 3 of 6: Calibrating – Rewriting');
});
