import { describe, expect, test } from 'vitest';
import { Job } from '../../../src/common/job.js';
import { withData } from '../../../src/data/open.js';
import { asLayer } from '../../../src/ir/graph/layer.js';
import { recordShapes } from '../../../src/passes/record-shapes.js';
import { HessianObserver } from '../../../src/quantization/observers/hessians.js';
import { HistogramObserver } from '../../../src/quantization/observers/histograms.js';
import { MinMaxObserver } from '../../../src/quantization/observers/min-max.js';
import { RANGE_METHODS } from '../../../src/quantization/observers/range-methods.js';
import { runObservers } from '../../../src/quantization/observers/run-observers.js';
import { computeQuantParams } from '../../../src/quantization/qdq/quantization-parameters.js';
import { model, random } from '../../support/build.js';
import { graphOf, quantized, samples } from '../../support/run.js';

const COUNT = 400_000;
const { normal, uniform } = random(3);
const draw = (make) => Float32Array.from({ length: COUNT }, (_, i) => make(i));
const DATA = {
  'one-sided': [draw(() => Math.max(0, normal())), 'unsigned'],
  negative: [draw(() => -Math.abs(normal())), 'asymmetric'],
  uniform: [draw(() => 2 * uniform() - 1), 'symmetric'],
  skewed: [draw(() => Math.exp(normal() / 1.5) - 1), 'asymmetric'],
  outliers: [draw((i) => (i % (COUNT / 2) ? normal() : 60)), 'symmetric'],
};

const runObserver = (graph, feeds, createObserver) =>
  withData(
    feeds,
    graph,
    { options: {}, limit: 1000, job: new Job() },
    async ({ all }) => (await runObservers(graph, [all], (observed) => [createObserver(observed)], ''))[0],
  );

async function choose(method, name) {
  const [data, mode] = DATA[name];
  const full = { low: data.reduce((a, b) => Math.min(a, b), 0), high: data.reduce((a, b) => Math.max(a, b), 0) };
  const graph = graphOf(model((net, x) => net.op('Neg', x), { shape: [1, COUNT] }));
  const { histograms } = await runObserver(
    graph,
    [{ x: { dims: [1, COUNT], data } }],
    (observed) => new HistogramObserver(observed, new Map([['x', full]])),
  );
  const range = RANGE_METHODS[method](histograms.get('x'), mode);
  const error = (chosen) => {
    const { scale, zeroPoint } = computeQuantParams(chosen, mode, 'uint8');
    return data.reduce(
      (sum, x) => sum + (x - (Math.max(0, Math.min(255, Math.round(x / scale) + zeroPoint)) - zeroPoint) * scale) ** 2,
      0,
    );
  };
  return {
    range,
    full,
    clipped: data.filter((x) => x < range.low - 0.01 || x > range.high + 0.01).length / COUNT,
    errorReduction: error(full) / error(range),
  };
}

describe.each(Object.keys(RANGE_METHODS))('%s', (method) => {
  test.each(Object.keys(DATA))('keeps the bulk of %s data, and no more than it saw', async (name) => {
    const { range, full, clipped } = await choose(method, name);
    expect(clipped).toBeLessThan(0.002);
    expect(range.low).toBeGreaterThanOrEqual(full.low);
    expect(range.high).toBeLessThanOrEqual(full.high);
  });

  test('leaves uniform data whole', async () =>
    expect((await choose(method, 'uniform')).range.high).toBeGreaterThan(0.98));

  test('gives an accurate model', async () =>
    expect(
      (
        await quantized(
          model((net, x) => net.conv(net.block(net.conv(x)))),
          { precision: 'int8', method, effort: 'fast' },
        )
      ).sqnr,
    ).toBeGreaterThan(22));
});

test.each(['percentile', 'entropy'])('%s drops rare outliers', async (method) =>
  expect((await choose(method, 'outliers')).range.high).toBeLessThan(12),
);

test.each(Object.keys(DATA))('mse does no worse than min/max on %s data', async (name) =>
  expect((await choose('mse', name)).errorReduction).toBeGreaterThan(name === 'outliers' ? 1.1 : 0.99),
);

test("Hessians are of a layer's patches, padding included", async () => {
  const graph = graphOf(model((net, x) => net.conv(x, { from: 2, to: 2 }), { shape: [1, 2, 4, 4] }));
  const feeds = samples(graph, 200).map(({ x }) => ({ x: { ...x, data: x.data.map((_, i) => (i < 16 ? 1 : 3)) } }));
  await recordShapes(graph, feeds[0]);
  const { hessians } = await runObserver(
    graph,
    feeds,
    (observed) => new HessianObserver(observed, [asLayer(observed.nodes()[0])], 1),
  );
  const [{ sums, products, patchCount }] = hessians.values();
  // A corner tap is inside the map at 9 of 16 positions, an edge tap at 12, and the centre always.
  for (const [tap, share] of [
    [0, 9 / 16],
    [1, 12 / 16],
    [4, 1],
  ]) {
    expect(sums[9 + tap] / patchCount).toBeCloseTo(3 * share, 1);
    expect(products[4 * 18 + 9 + tap] / patchCount).toBeCloseTo(3 * share, 1);
  }
});

test('on a large dataset, the min/max observer stores few rows, and keeps the true maximum and the median peak', async () => {
  const graph = graphOf(model((net, x) => net.op('Neg', x), { shape: [1, 1] }));
  const feeds = Array.from({ length: 450 }, (_, i) => ({
    x: { dims: [1, 1], data: Float32Array.of(i === 333 ? 99 : i % 7 ? 1 : 9) },
  }));
  const observer = await runObserver(
    graph,
    feeds,
    (observed) => new MinMaxObserver(observed, new Map([['x', undefined]]), [450]),
  );
  const { median, largest, channels } = observer.getStatistics().get('x').high;
  expect([median, largest, channels[0].values.length]).toEqual([1, 99, 92]);
});
