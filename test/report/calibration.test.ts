/** Tests that the summary says why calibration used fewer samples than it was given. */

import { expect, test } from 'vitest';
import { quantize } from '../../src/index.js';
import { describeCalibration } from '../../src/report/describe.js';
import { model } from '../support/build.js';
import { FASHION, fixture, samples } from '../support/run.js';

test.each([
  [{}, undefined, '100 samples'],
  [{ samples: 20 }, 'samples-option', '20 samples (the --samples limit)'],
  [{ minSqnr: 5 }, 'held-out', '60 of 100 samples (the rest were held out for evaluation)'],
])('the Calibration line explains its count under %j', async (options, limitedBy, line) => {
  const { calibration } = await quantize(FASHION, { calib: fixture('calib'), effort: 'fast', ...options });
  expect([calibration.limitedBy, describeCalibration(calibration)]).toEqual([limitedBy, line]);
});

test('the default limit is named, without a total for a source that was not read to its end', async () => {
  const source = model((net, x) => net.block(x));
  const { calibration } = await quantize(source, { calib: samples(source, 210), effort: 'fast' });
  expect(calibration).toEqual({ samples: 200, limitedBy: 'default-limit', skipped: [] });
});

test('a transformer that stops early says that its statistics had settled', async () => {
  const [tokens, width] = [1024, 1024];
  const source = model((net, x) => net.op('MatMul', [x, net.noise([width, width])]), { shape: [1, tokens, width] });
  const calib = Array(10).fill(samples(source, 4)).flat();
  const { calibration } = await quantize(source, { calib, effort: 'fast', task: 'none' });
  expect(calibration).toMatchObject({ samples: 32, available: 40, limitedBy: 'converged' });
  expect(describeCalibration(calibration)).toMatch(/^32 of 40 samples \(they hold enough tokens/);
});
