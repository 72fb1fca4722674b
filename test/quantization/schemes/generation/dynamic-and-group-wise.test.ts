import { describe, expect, test } from 'vitest';
import { TARGETS } from '../../../../src/backends/targets/targets.js';
import { Job } from '../../../../src/common/job.js';
import { countKernels } from '../../../../src/evaluation/kernels/kernels.js';
import { GROUP_WISE_OPSET } from '../../../../src/ir/onnx/raise-opset.js';
import { readModel } from '../../../../src/ir/onnx/read.js';
import { packInt4Tensor } from '../../../../src/ir/onnx/tensors.js';
import { encodeGraph } from '../../../../src/ir/onnx/write.js';
import { findMatrixUses, findModelMatrices, loadMatrix } from '../../../../src/passes/patterns/weight-matrices.js';
import { observeInputRows } from '../../../../src/quantization/observers/input-rows.js';
import { emitQuantizedMatmuls } from '../../../../src/quantization/schemes/matmul/emit-quantized-matmuls.js';
import { quantizeMatrices } from '../../../../src/quantization/schemes/matmul/quantize-matrices.js';
import { chooseActivationTransforms } from '../../../../src/quantization/transforms/dynamic/activation-transforms.js';
import { float, model, random } from '../../../support/build.js';
import { run, samples, sqnr } from '../../../support/run.js';

const modern = (source) => readModel(source).createModernizedGraph(GROUP_WISE_OPSET);
const rows = { shape: ['rows', 96] };

async function blocksOf(graph, size, feeds = []) {
  const matrices = findModelMatrices([graph]);
  const exercise = async ([runner]) => {
    for (const feed of feeds) await runner.run(feed);
  };
  const seen = await observeInputRows([graph], { matrices, withHessians: size.bits === 4, runModel: exercise });
  const forms = await quantizeMatrices(matrices, size, { inputStatistics: seen, target: TARGETS.cpu, job: new Job() });
  return emitQuantizedMatmuls(graph, (matrix) => forms.get(matrix), TARGETS.cpu);
}

/** On few rows, and then judged on other rows and another number of them. */
async function decibelsInBlocks(source, conditioned = true, size = { bits: 8, groupSize: 128 }) {
  const blocks = await blocksOf(modern(source), size, samples(source, conditioned ? 40 : 0, { open: () => 16 }));
  expect(await countKernels(blocks)).toMatchObject({ integerMatMuls: 1 });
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
    ['fewer inputs than the least block', (net, x) => net.op('MatMul', [x, net.noise([12, 800])]), { shape: [1, 12] }],
    ['weights on the left', (net, x) => net.op('MatMul', [net.noise([80, 96]), x]), { shape: [96, 4] }],
  ])('leaves %s', (_, make, options) => expect(findMatrixUses(modern(model(make, options)))).toEqual([]));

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
  const blocks = await blocksOf(modern(source), { bits: 8, groupSize: 32 });
  expect(await countKernels(blocks)).toMatchObject({ integerMatMuls: 1, floatMatMuls: 0 });
});

const withGiantRow = (feed) => ({ x: { ...feed.x, data: feed.x.data.map((x, at) => (at < 96 ? 100 * x : x)) } });

test.each([
  ['rows that are alike', (feed) => feed],
  ['one giant row among many', withGiantRow],
])('dynamic quantization keeps every row, on %s', async (_, change) => {
  const source = model((net, x) => net.op('MatMul', [x, net.noise([96, 80])]), rows);
  const written = await blocksOf(modern(source), { bits: 8 }, samples(source, 8, { open: () => 20 }).map(change));
  expect(await countKernels(written)).toMatchObject({ integerMatMuls: 1 });
  const feeds = samples(source, 4, { seed: 9, open: () => 13 }).map(change);
  expect(sqnr(await run(source, feeds), await run(encodeGraph(written), feeds), (at) => at >= 80)).toBeGreaterThan(33);
});

describe('four bits', () => {
  const FOUR = { bits: 4, groupSize: 32 };

  test('are packed two to a byte, the first in the low half', () =>
    expect([...packInt4Tensor(Int8Array.of(1, -1, -8, 7, 3), [5]).bytes()]).toEqual([0xf1, 0x78, 0x03]));

  test.each([576, 100, 99, 24])('serve a width of %i, as eight do', async (width) => {
    const source = model((net, x) => net.op('MatMul', [x, net.noise([width, 201])]), { shape: ['rows', width] });
    expect(await decibelsInBlocks(source, false, FOUR)).toBeGreaterThan(21);
    expect(await decibelsInBlocks(source, false)).toBeGreaterThan(38);
  });

  test('gain from carrying errors forward, where the inputs move together', async () => {
    const make = (net, x) => {
      const alike = net.op('Tile', [
        net.op('Slice', [x, net.ints([0]), net.ints([12]), net.ints([1])]),
        net.ints([1, 8]),
      ]);
      return net.op('MatMul', [net.op('Add', [alike, net.op('Mul', [x, 0.1])]), net.noise([96, 80])]);
    };
    const [plain, carried] = [
      await decibelsInBlocks(model(make, rows), false, FOUR),
      await decibelsInBlocks(model(make, rows), true, FOUR),
    ];
    expect(carried).toBeGreaterThan(plain + 5);
  });

  test('keep a block of zeros, and the rows of a table', async () => {
    const make = (net) => {
      net.graph.inputs.length = 0;
      return net.op('Gather', [net.noise([200, 100], (row) => Math.min(row, 1)), net.input('ids', ['n'], 'int64')]);
    };
    const feeds = [{ ids: { type: 'int64', dims: [4], data: BigInt64Array.of(0n, 1n, 77n, 199n) } }];
    const got = await run(encodeGraph(await blocksOf(modern(model(make)), FOUR)), feeds);
    expect(sqnr(await run(model(make), feeds), got)).toBeGreaterThan(20);
    expect(
      Object.values(got[0])[0]
        .data.subarray(0, 100)
        .every((x) => x === 0),
    ).toBe(true);
  });
});

describe('conditioning', () => {
  const [{ matrix }] = findMatrixUses(modern(model((net, x) => net.op('MatMul', [x, net.noise([96, 80])]), rows)));
  const { normals } = random(5);
  const plain = Array.from({ length: 128 }, () => normals(96));

  test('adds no node where the channels are alike', () =>
    expect(
      chooseActivationTransforms(loadMatrix(matrix), plain, { bits: 8, groupSize: 32, isEmbedding: false }),
    ).toEqual({}));

  test('takes no means where a token of zeros must stay exact', () => {
    const shifted = plain.map((row) => row.map((x) => x + 30));
    expect(
      chooseActivationTransforms(loadMatrix(matrix), shifted, { bits: 8, isEmbedding: false }).means,
    ).toBeDefined();
    expect(
      chooseActivationTransforms(loadMatrix(matrix), shifted, { bits: 8, isEmbedding: false, keepsZeros: true }).means,
    ).toBeUndefined();
  });

  test('with a scale for each token, one that lies far below zero does not coarsen the others', async () => {
    const source = model((net, x) => net.op('MatMul', [x, net.noise([96, 80])]), rows);
    const graph = modern(source);
    const forms = await quantizeMatrices(
      findModelMatrices([graph]),
      { bits: 8 },
      { target: TARGETS.cpu, job: new Job() },
    );
    const levelled = emitQuantizedMatmuls(
      graph,
      (own) => ({ ...forms.get(own), transforms: { perToken: true } }),
      TARGETS.cpu,
    );
    const feeds = samples(source, 1, { open: () => 8 });
    feeds[0].x.data[0] = -500;
    expect(sqnr(await run(source, feeds), await run(levelled, feeds), (at) => at >= 80)).toBeGreaterThan(35);
  });

  test.each([
    ['its only reader', false, []],
    ['not where the norm has another reader', true, ['Mul', 'Sub']],
  ])('folds gains and means into a norm, for %s', async (_, isShared, before) => {
    const make = (net, x) => {
      const loudness = net.floats(Array.from({ length: 96 }, (_, k) => (k % 2 ? 8 : 1)));
      const normed = net.op('LayerNormalization', [x, loudness, net.floats(Array(96).fill(40))]);
      const weights = net.noise([96, 80], (k) => (k % 2 ? 1 / 8 : 1));
      return [net.op('Add', [net.op('MatMul', [normed, weights]), net.noise([80])]), ...(isShared ? [normed] : [])];
    };
    const source = model(make, { ...rows, opset: 17 });
    const graph = await blocksOf(modern(source), { bits: 8 }, samples(source, 8, { open: () => 16 }));
    const types = graph.nodes().map(({ type }) => type);
    expect(types.slice(0, types.indexOf('DynamicQuantizeLinear')).filter((type) => /^(Mul|Sub)$/.test(type))).toEqual(
      before,
    );
    expect(types.filter((type) => type === 'Add')).toHaveLength(1);
    const feeds = samples(source, 2, { seed: 9, open: () => 13 });
    expect(sqnr(await run(source, feeds), await run(graph, feeds))).toBeGreaterThan(50);
  });

  test("sets a table's loud channels apart, and gives it no gains", () => {
    const loud = plain.map((row) => row.map((x, k) => (k === 7 ? 80 * x : x)));
    expect(chooseActivationTransforms(loadMatrix(matrix), loud, { bits: 8, groupSize: 32, isEmbedding: true })).toEqual(
      {
        outlierChannels: [7],
      },
    );
  });
});

test.each([13, 17])('raising opset %i to 21 keeps the numbers of reductions and of Split', async (opset) => {
  const make = (net, x) => net.split(net.op('ReduceMean', x, { axes: [2] }), 2, { axis: 1 });
  const source = model(make, { opset });
  const feeds = samples(source, 2);
  expect(modern(source).opset).toBe(21);
  expect(await run(encodeGraph(modern(source)), feeds)).toEqual(await run(source, feeds));
});
