import { describe, expect, test } from 'vitest';
import { conditioningFor } from '../../src/blocks/conditioning.js';
import { RowProbe } from '../../src/blocks/rows.js';
import { matrixUses } from '../../src/blocks/uses.js';
import { inBlocks } from '../../src/blocks/write-blocks.js';
import { kernelsOf } from '../../src/measure/kernels/kernels.js';
import { WITH_BLOCKS } from '../../src/onnx/raise-opset.js';
import { readModel } from '../../src/onnx/read.js';
import { encodeGraph } from '../../src/onnx/write.js';
import { Job } from '../../src/support/job.js';
import { float, model, random } from '../support/build.js';
import { run, samples, sqnr } from '../support/run.js';

const modern = (source) => readModel(source).modernized(WITH_BLOCKS);
const rows = { shape: ['rows', 96] };

/** On few rows, and then judged on other rows and another number of them. */
async function decibelsInBlocks(source, conditioned = true) {
  const graph = modern(source);
  const probe = new RowProbe(graph);
  for (const results of await run(encodeGraph(probe.graph), samples(source, 20, { open: () => 8 })))
    probe.collect(results);
  const blocks = await inBlocks(graph, (matrix) => (conditioned ? probe.rowsOf(matrix) : []), 128, new Job());
  expect(blocks.nodes().filter(({ type }) => type === 'DequantizeLinear')).toHaveLength(1);
  const feeds = samples(source, 4, { seed: 9, open: () => 13 });
  return sqnr(await run(source, feeds), await run(encodeGraph(blocks), feeds));
}

describe('a layer in blocks', () => {
  test.each([
    ['MatMul', (net, x) => net.op('MatMul', [x, net.noise([96, 80])])],
    ['MatMul behind a Transpose', (net, x) => net.op('MatMul', [x, net.op('Transpose', net.noise([80, 96]))])],
    ['Gemm', (net, x) => net.op('Gemm', [x, net.noise([96, 80]), net.noise([80])])],
    ['Gemm with transB', (net, x) => net.op('Gemm', [x, net.noise([80, 96]), net.noise([80])], { transB: 1 })],
  ])('keeps the numbers of a %s', async (_, make) =>
    expect(await decibelsInBlocks(model(make, rows))).toBeGreaterThan(40),
  );

  test.each([
    ['a scaled Gemm', (net, x) => net.op('Gemm', [x, net.noise([96, 80])], { alpha: float(2) }), rows],
    ['a small matrix', (net, x) => net.op('MatMul', [x, net.noise([96, 8])]), rows],
    ['inputs that no block divides', (net, x) => net.op('MatMul', [x, net.noise([90, 80])]), { shape: [1, 90] }],
    ['weights on the left', (net, x) => net.op('MatMul', [net.noise([80, 96]), x]), { shape: [96, 4] }],
  ])('leaves %s', (_, make, options) => expect(matrixUses(modern(model(make, options)))).toEqual([]));

  // Each loud channel has weights that are as much smaller, so all channels matter alike.
  const loudness = (k) => (k % 32 === 3 ? 100 : 1);
  const perChannel = (net, of) => net.floats(Array.from({ length: 96 }, (_, k) => of(k)));
  test.each([
    ['a wide spread', (net, x) => net.op('Mul', [x, perChannel(net, loudness)])],
    ['a large mean', (net, x) => net.op('Add', [x, perChannel(net, (k) => loudness(k) - 1)])],
  ])('is not spoilt by channels with %s', async (_, loud) => {
    const source = model(
      (net, x) => net.op('MatMul', [loud(net, x), net.noise([96, 80], (k) => 1 / loudness(k))]),
      rows,
    );
    expect(await decibelsInBlocks(source, false)).toBeLessThan(25);
    expect(await decibelsInBlocks(source)).toBeGreaterThan(38);
  });
});

test.each([
  ['before a Relu', (net, x, w) => net.op('Relu', net.op('MatMul', [x, w]))],
  ['before a Clip', (net, x, w) => net.relu6(net.op('MatMul', [x, w]))],
  ['before a residual', (net, x, w) => net.op('Add', [x, net.op('MatMul', [x, w])])],
  ['before a factor', (net, x, w) => net.op('Mul', [net.op('MatMul', [x, w]), 0.5])],
  ['before a Transpose', (net, x, w) => net.op('Transpose', net.op('MatMul', [x, w]))],
])('a layer %s fuses', async (_, make) => {
  const source = model((net, x) => make(net, x, net.noise([96, 96])), rows);
  const blocks = await inBlocks(modern(source), () => [], 32, new Job());
  expect(await kernelsOf(blocks)).toMatchObject({ integerMatMuls: 1, floatMatMuls: 0 });
});

describe('conditioning', () => {
  const [{ matrix }] = matrixUses(modern(model((net, x) => net.op('MatMul', [x, net.noise([96, 80])]), rows)));
  const { normals } = random(5);
  const plain = Array.from({ length: 128 }, () => normals(96));

  test('adds no node where the channels are alike', () =>
    expect(conditioningFor(matrix, plain, { block: 32, isTable: false })).toEqual({}));

  test("sets a table's loud channels apart, and gives it no gains", () => {
    const loud = plain.map((row) => row.map((x, k) => (k === 7 ? 80 * x : x)));
    expect(conditioningFor(matrix, loud, { block: 32, isTable: true })).toEqual({ loud: [7] });
  });
});

test.each([13, 17])('raising opset %i to 21 keeps the numbers of reductions and of Split', async (opset) => {
  const make = (net, x) => net.split(net.op('ReduceMean', x, { axes: [2] }), 2, { axis: 1 });
  const source = model(make, { opset });
  const feeds = samples(source, 2);
  expect(modern(source).opset).toBe(21);
  expect(await run(encodeGraph(modern(source)), feeds)).toEqual(await run(source, feeds));
});
