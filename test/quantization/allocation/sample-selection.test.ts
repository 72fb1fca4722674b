/** Tests how samples are cropped and resized for the sensitivity analysis. */
import { expect, test } from 'vitest';
import { Job } from '../../../src/common/job.js';
import { withData } from '../../../src/data/open.js';
import { loadSamplesAtCommonSize } from '../../../src/quantization/allocation/sensitivity/sample-selection.js';
import { model } from '../../support/build.js';
import { graphOf } from '../../support/run.js';

const graph = graphOf(model((net, x) => net.op('Relu', x), { shape: [1, 3, 'h', 'w'] }));
const indexImage = (height, width) => ({
  x: {
    type: 'float32',
    dims: [1, 3, height, width],
    data: new Float32Array(3 * height * width).map((_, index) => index),
  },
});
const loadFeeds = (feeds, cropFraction) =>
  withData(feeds, graph, { options: {}, limit: 9, job: new Job() }, ({ all }) =>
    loadSamplesAtCommonSize(all, cropFraction),
  ).then((all) => all.map(({ feed }) => feed));

test('a large sample is cropped around its centre, in multiples of 64', async () => {
  const [{ x }] = await loadFeeds([indexImage(400, 640)], 1 / 4);
  expect([x.dims, x.data[0]]).toEqual([[1, 3, 192, 320], 104 * 640 + 160]);
});

test('samples of several sizes take the median one', async () => {
  const feeds = await loadFeeds([indexImage(8, 8), indexImage(30, 30), indexImage(10, 12)], 1);
  expect(feeds.map(({ x }) => x.dims.slice(2))).toEqual(Array(3).fill([10, 12]));
});
