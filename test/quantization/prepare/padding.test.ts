/** Tests that a model calibrated without padding still masks padded inputs correctly. */

import { expect, test } from 'vitest';
import { Job } from '../../../src/common/job.js';
import { datasetFromFeeds } from '../../../src/data/dataset.js';
import { createPaddedVariants } from '../../../src/data/padded-variants.js';
import { quantize } from '../../../src/index.js';
import { castValues } from '../../../src/ir/graph/tensor.js';
import { model, random } from '../../support/build.js';
import { graphOf, run, sqnr } from '../../support/run.js';

const TIME_STEPS = 32;
const tensor = (type, dims, values) => ({ type, dims, data: castValues(type, values) });
const maskOf = (length, on, off) => Array.from({ length: TIME_STEPS }, (_, time) => (time < length ? on : off));

/**
 * The ways in which an input marks padding. `build` turns that input into ones and zeros, and `feed` creates it for a
 * length.
 */
const PADDING_INPUTS = {
  'a mask of ones': {
    build: (net) => net.op('Cast', net.input('valid', [1, 1, 1, TIME_STEPS], 'int64'), { to: 1 }),
    feed: (length) => ({ valid: tensor('int64', [1, 1, 1, TIME_STEPS], maskOf(length, 1, 0)) }),
  },
  'a padding mask of zeros': {
    build: (net) => net.op('Cast', net.op('Not', net.input('padding', [1, 1, 1, TIME_STEPS], 'bool')), { to: 1 }),
    feed: (length) => ({ padding: tensor('bool', [1, 1, 1, TIME_STEPS], maskOf(length, 0, 1)) }),
  },
  lengths: {
    build(net) {
      const steps = net.ints([...Array(TIME_STEPS).keys()]);
      return net.op('Cast', net.op('Less', [steps, net.input('lengths', [1], 'int64')]), { to: 1 });
    },
    feed: (length) => ({ lengths: tensor('int64', [1], [length]) }),
  },
};

function gatedModel(paddingInput, fill) {
  const size = { from: 64, to: 64, k: 1 };
  const build = (net, x) => {
    const hidden = net.block(x, size);
    const isReal = net.op('Greater', [paddingInput.build(net), 0.5]);
    const gate = net.op('Sigmoid', net.op('Add', [net.conv(hidden, size), net.op('Where', [isReal, 0, fill])]));
    return net.conv(net.op('Mul', [net.conv(hidden, size), gate]), size);
  };
  return model(build, { shape: [1, 64, 4, TIME_STEPS] });
}

function feedsOf(paddingInput, count, length) {
  const rng = random(length);
  const x = () => tensor('float32', [1, 64, 4, TIME_STEPS], rng.normals(256 * TIME_STEPS));
  return Array.from({ length: count }, () => ({ x: x(), ...paddingInput.feed(length) }));
}

test.each([
  ['a mask of ones', -1e4, {}],
  ['a mask of ones', -Infinity, { precision: 'int8' }],
  ['a mask of ones', -1e4, { target: 'qnn' }],
  ['a padding mask of zeros', -100, { effort: 'fast' }],
  ['lengths', -1e9, { precision: 'int8' }],
])('calibrated without padding, %s with a fill of %d still masks under %o', async (name, fill, options) => {
  const paddingInput = PADDING_INPUTS[name];
  const source = gatedModel(paddingInput, fill);
  const result = await quantize(source, { calib: feedsOf(paddingInput, 24, TIME_STEPS), ...options });
  for (const length of [TIME_STEPS, 5]) {
    const feeds = feedsOf(paddingInput, 4, length);
    expect(sqnr(await run(source, feeds), await run(result.model, feeds))).toBeGreaterThan(25);
  }
  expect(result.calibration.samples).toBe(24);
});

test('samples that have padding, or only a small non-mask input of ones, get no padded variants', async () => {
  const variantsOf = (source, feeds) => createPaddedVariants(graphOf(source), datasetFromFeeds(feeds, new Job()));
  const paddingInput = PADDING_INPUTS['a mask of ones'];
  expect(await variantsOf(gatedModel(paddingInput, -1e4), feedsOf(paddingInput, 16, TIME_STEPS))).toHaveLength(8);
  expect(await variantsOf(gatedModel(paddingInput, -1e4), feedsOf(paddingInput, 8, 20))).toEqual([]);
  const scaled = model((net, x) => net.op('Div', [x, net.input('scale', [1, 2])]), { shape: [1, 2] });
  const feed = { x: tensor('float32', [1, 2], [3, 4]), scale: tensor('float32', [1, 2], [1, 1]) };
  expect(await variantsOf(scaled, [feed, feed])).toEqual([]);
});

test('a padded variant replaces its original, so that no sample counts twice', async () => {
  const paddingInput = PADDING_INPUTS['a mask of ones'];
  const data = datasetFromFeeds(feedsOf(paddingInput, 24, TIME_STEPS), new Job());
  const variants = await createPaddedVariants(graphOf(gatedModel(paddingInput, -1e4)), data);
  const sampleNames = data.substituteVariants(variants).names.map((name) => name.replace(' (padded)', ''));
  expect(sampleNames.toSorted()).toEqual(data.names.toSorted());
});
