/** Tests that a summary's first line says which samples its figure was measured on. */

import { expect, test } from 'vitest';
import { ablate, quantize } from '../../src/index.js';
import { formatAblateSummary } from '../../src/report/command-summaries.js';
import { formatQuantizeSummary } from '../../src/report/quantize-summary.js';
import { model } from '../support/build.js';
import { FASHION, fixture, samples } from '../support/run.js';

const source = model((net, x) => net.conv(net.op('Relu', net.conv(x))));
const feeds = samples(source, 60);
const [calib, others] = [feeds.slice(0, 20), feeds.slice(20)];
const images = fixture('calib');
const firstLine = (text) => text.split('\n')[0];

test.each([
  ['all samples calibrate', { calib }, 'calibration'],
  ['there is no task metric', { calib, task: 'none' }, 'calibration'],
  ['some are left over', { calib: images, samples: 20 }, 'held-out'],
  ['some are left over, with no task metric', { calib: images, samples: 20, task: 'none' }, 'held-out'],
  ['--eval has others', { calib, eval: others }, 'held-out'],
  ['--eval repeats calibration samples', { calib, eval: structuredClone(feeds.slice(10, 30)) }, 'calibration'],
  ['the left-over ones chose the plan', { calib: images, samples: 20, minSqnr: 5 }, 'validation'],
  ['those of --eval chose the plan', { calib, eval: others, minSqnr: 5 }, 'validation'],
])("the summary's first line names its samples where %s", async (_, options, word) => {
  const result = await quantize(options.calib === images ? FASHION : source, options);
  expect(firstLine(formatQuantizeSummary(result))).toMatch(new RegExp(`^Agreement .*\\d+ ${word} (samples|images)`));
  expect(result.fidelity.heldOut).toBe(word === 'held-out');
});

test('the first line has the standard form for a classifier', async () => {
  const result = await quantize(FASHION, { calib: images, samples: 20 });
  expect(firstLine(formatQuantizeSummary(result))).toMatch(
    /^Agreement {6}\d+% top-1 with FP32 \(50 held-out images, 95% CI \d+–\d+%\)$/,
  );
});

test("ablate's first line names its samples too", async () =>
  expect(firstLine(formatAblateSummary(await ablate(source, { calib, eval: others })))).toMatch(/40 held-out samples/));
