import { expect, test } from 'vitest';
import { addScaled, withLinearAlgebra } from '../../../src/backends/runtime/linear-algebra.js';
import { createSegmentedRunner } from '../../../src/backends/runtime/segments.js';
import { runtimeUsage } from '../../../src/backends/runtime/usage.js';
import { withWeightStore } from '../../../src/backends/runtime/weight-store.js';
import { resolveSettings } from '../../../src/backends/targets/settings.js';
import { withScratch } from '../../../src/common/files.js';
import { Job } from '../../../src/common/job.js';
import { datasetFromFeeds } from '../../../src/data/dataset.js';
import { quantize } from '../../../src/index.js';
import { Graph } from '../../../src/ir/graph/graph.js';
import { createLazyTensor } from '../../../src/ir/graph/layer.js';
import { countWeightBytes } from '../../../src/ir/onnx/write.js';
import { inferShapes } from '../../../src/ir/shapes/infer.js';
import { checkMemory } from '../../../src/quantization/prepare/check-memory.js';
import { forwardSubstitute } from '../../../src/quantization/rounding/gptq-substitution.js';
import { limitCalibrationSamples } from '../../../src/quantization/schemes/static/sample-count.js';
import { model, random } from '../../support/build.js';
import { graphOf, run, samples, sqnr } from '../../support/run.js';

const residual = model((net, x) => {
  const first = net.block(x);
  return [net.op('Add', [first, net.conv(net.block(net.block(first)))]), net.pool(first)];
});

test.each([
  ['in memory', Infinity],
  ['on the disk', 0],
])('a graph run in segments, with its tensors waiting %s, gives the same outputs', async (_, maxPendingBytes) => {
  const [feed] = samples(residual, 1);
  const graph = graphOf(residual);
  const before = runtimeUsage.sessions;
  const got = await createSegmentedRunner(graph, (prepared) => prepared.nodes(), {
    segmentBytes: 5000,
    maxPendingBytes,
  }).run(feed);
  expect(runtimeUsage.sessions - before).toBeGreaterThan(3);
  expect(sqnr(await run(residual, [feed]), [got])).toBeGreaterThan(100);
});

test('sessions share a computed weight, which is worked out once', async () => {
  let times = 0;
  const graph = new Graph(13);
  const weight = createLazyTensor([2100, 2100], () => new Float32Array(2100 ** 2).fill(++times));
  graph.addOutput(graph.op('MatMul', [graph.addInput('x', { type: 'float32' }), graph.constant(weight)]));
  const feed = { x: { type: 'float32', dims: [1, 2100], data: new Float32Array(2100).fill(1) } };
  const first = async () => (await run(graph, [feed]))[0].MatMul.data[0];
  const seen = await withScratch((folders) =>
    withWeightStore(folders, async () => [await first(), await first(), weight.floats()[0]]),
  );
  expect(seen).toEqual([2100, 2100, 1]);
});

test('a model that cannot fit is told so, with what would', () => {
  const source = model((net, x) => net.conv(x, { from: 3, to: 64 }), { shape: [1, 3, 'h', 'w'] });
  const graph = graphOf(source);
  const attempt = (side, memory) => () =>
    checkMemory('m', [graph], samples(source, 1, { open: () => side })[0], resolveSettings({}), memory);
  const bytes = countWeightBytes(graph);
  expect(attempt(1, 2 * bytes)).not.toThrow();
  expect(attempt(1, 1.7 * bytes)).toThrow(/fits with --effort fast/);
  expect(attempt(64, 2 * bytes)).toThrow(/smaller --size/);
  expect(attempt(1, bytes)).toThrow(/No flag makes it fit/);
});

test('a heavy transformer calibrates on fewer samples, and is evaluated on the others', async () => {
  const source = model((net, x) => net.op('MatMul', [x, net.noise([768, 768])]), { shape: [1, 2000, 768] });
  const [{ x }] = samples(source, 1);
  const calib = Array.from({ length: 84 }, (_, i) => ({ x: { ...x, data: x.data.map((value) => value + i / 84) } }));
  const { calibration, fidelity } = await quantize(source, { calib, task: 'none', precision: 'int8', effort: 'fast' });
  expect([calibration.samples, fidelity.on]).toEqual([32, 'held-out']);
});

test.each([
  ['no other range config on tokens', [1, 64, 64], (net, x) => net.op('MatMul', [x, net.noise([64, 64])]), false],
  ['other range configs on a feature map', [1, 16, 16, 16], (net, x) => net.conv(x, { from: 16 }), true],
])('with a rare peak and no clipping, Kenosis tries %s', async (_, shape, make, tries) => {
  const source = model(make, { shape });
  const [{ x }] = samples(source, 1);
  const calib = Array.from({ length: 16 }, (_, i) => ({
    x: { ...x, data: x.data.map((value) => (i ? 1 : 5) * value) },
  }));
  const log = [];
  await quantize(source, { calib, task: 'none', precision: 'int8', onLog: (line) => log.push(line) });
  expect([/min\/max ranges/, /clipping at/].map((label) => label.test(log.join('\n')))).toEqual([tries, tries]);
});

test('the tokens that a transformer needs are counted alike, however long its first sample is', async () => {
  const width = 8192;
  const graph = new Graph(13);
  const x = Object.assign(graph.addInput('x', { type: 'float32', dims: [null, width] }), { observedDims: [20, width] });
  const weight = graph.constant(createLazyTensor([width, width], () => new Float32Array(width ** 2)));
  graph.addOutput(graph.op('Gemm', [x, weight], { transB: 1 }));
  inferShapes(graph);
  const feedOf = (rows) => ({ x: { type: 'float32', dims: [rows, width], data: new Float32Array(rows * width) } });
  const calibration = datasetFromFeeds([feedOf(80), ...Array(199).fill(feedOf(32))], new Job());
  const split = { calibration, feed: feedOf(80), longTexts: [], evaluation: { data: calibration, on: 'calibration' } };
  expect((await limitCalibrationSamples(graph, split, resolveSettings({}))).calibration.size).toBe(2048 / 32);
});

test('blocked forward substitution equals the row-by-row one', async () => {
  const [rows, columns] = [70, 300];
  const { normals } = random(1);
  const [coefficients, start] = [normals(rows * rows).map((value) => value / rows), normals(rows * columns)];
  const plain = Float64Array.from(start);
  for (let index = 0; index < plain.length; index++) {
    const row = Math.floor(index / columns);
    for (let k = 0; k < row; k++) plain[index] += coefficients[row * rows + k] * plain[k * columns + (index % columns)];
  }
  const finalizeRow = (_row, values, index) => addScaled(values, index, 1, start, index, columns);
  const got = await withLinearAlgebra((algebra) =>
    forwardSubstitute(algebra, {
      rowCount: rows,
      columnCount: columns,
      coefficient: (row, k) => coefficients[row * rows + k],
      finalizeRow,
    }),
  );
  expect(Math.max(...got.map((value, index) => Math.abs(value - plain[index])))).toBeLessThan(1e-5);
});
