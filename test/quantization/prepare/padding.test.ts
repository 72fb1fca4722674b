import { expect, test } from 'vitest';
import { Job } from '../../../src/common/job.js';
import { datasetFromFeeds } from '../../../src/data/dataset.js';
import { createPaddedVariants } from '../../../src/data/padded-variants.js';
import { quantize } from '../../../src/index.js';
import { castValues } from '../../../src/ir/graph/tensor.js';
import { model, random } from '../../support/build.js';
import { graphOf, run, sqnr } from '../../support/run.js';

const TIME = 32;
const tensor = (type, dims, values) => ({ type, dims, data: castValues(type, values) });
const maskOf = (length, on, off) => Array.from({ length: TIME }, (_, time) => (time < length ? on : off));

/** Each way to say which steps are real: the input, how the model turns it into ones and zeros, and a feed. */
const SIGNALS = {
  'a mask of ones': {
    build: (net) => net.op('Cast', net.input('valid', [1, 1, 1, TIME], 'int64'), { to: 1 }),
    feed: (length) => ({ valid: tensor('int64', [1, 1, 1, TIME], maskOf(length, 1, 0)) }),
  },
  'a padding mask of zeros': {
    build: (net) => net.op('Cast', net.op('Not', net.input('padding', [1, 1, 1, TIME], 'bool')), { to: 1 }),
    feed: (length) => ({ padding: tensor('bool', [1, 1, 1, TIME], maskOf(length, 0, 1)) }),
  },
  lengths: {
    build(net) {
      const steps = net.ints([...Array(TIME).keys()]);
      return net.op('Cast', net.op('Less', [steps, net.input('lengths', [1], 'int64')]), { to: 1 });
    },
    feed: (length) => ({ lengths: tensor('int64', [1], [length]) }),
  },
};

function gatedModel(signal, fill) {
  const size = { from: 64, to: 64, k: 1 };
  const build = (net, x) => {
    const hidden = net.block(x, size);
    const isReal = net.op('Greater', [signal.build(net), 0.5]);
    const gate = net.op('Sigmoid', net.op('Add', [net.conv(hidden, size), net.op('Where', [isReal, 0, fill])]));
    return net.conv(net.op('Mul', [net.conv(hidden, size), gate]), size);
  };
  return model(build, { shape: [1, 64, 4, TIME] });
}

function feedsOf(signal, count, length) {
  const rng = random(length);
  const x = () => tensor('float32', [1, 64, 4, TIME], rng.normals(256 * TIME));
  return Array.from({ length: count }, () => ({ x: x(), ...signal.feed(length) }));
}

test.each([
  ['a mask of ones', -1e4, {}],
  ['a mask of ones', -Infinity, { precision: 'int8' }],
  ['a mask of ones', -1e4, { target: 'qnn' }],
  ['a padding mask of zeros', -100, { effort: 'fast' }],
  ['lengths', -1e9, { precision: 'int8' }],
])('calibrated without padding, %s with a fill of %d still masks under %o', async (name, fill, options) => {
  const signal = SIGNALS[name];
  const source = gatedModel(signal, fill);
  const result = await quantize(source, { calib: feedsOf(signal, 24, TIME), ...options });
  for (const length of [TIME, 5]) {
    const feeds = feedsOf(signal, 4, length);
    expect(sqnr(await run(source, feeds), await run(result.model, feeds))).toBeGreaterThan(25);
  }
  expect(result.calibration.samples).toBe(24);
});

test('samples that have padding, and a small setting of ones, get no variants', async () => {
  const variantsOf = (source, feeds) => createPaddedVariants(graphOf(source), datasetFromFeeds(feeds, new Job()));
  const signal = SIGNALS['a mask of ones'];
  expect(await variantsOf(gatedModel(signal, -1e4), feedsOf(signal, 8, TIME))).toHaveLength(8);
  expect(await variantsOf(gatedModel(signal, -1e4), feedsOf(signal, 8, 20))).toEqual([]);
  const scaled = model((net, x) => net.op('Div', [x, net.input('scale', [1, 2])]), { shape: [1, 2] });
  const feed = { x: tensor('float32', [1, 2], [3, 4]), scale: tensor('float32', [1, 2], [1, 1]) };
  expect(await variantsOf(scaled, [feed, feed])).toEqual([]);
});
