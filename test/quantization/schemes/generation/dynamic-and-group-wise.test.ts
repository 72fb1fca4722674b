/** Tests the dynamic and group-wise schemes on single layers: accuracy, kernel fusion and activation transforms. */

import { describe, expect, test } from 'vitest';
import { TARGETS } from '../../../../src/backends/targets/targets.js';
import { Job } from '../../../../src/common/job.js';
import { countKernels } from '../../../../src/evaluation/kernels/kernels.js';
import { GROUP_WISE_OPSET } from '../../../../src/ir/onnx/raise-opset.js';
import { readModel } from '../../../../src/ir/onnx/read.js';
import { packInt4Tensor } from '../../../../src/ir/onnx/tensors.js';
import { encodeGraph } from '../../../../src/ir/onnx/write.js';
import { inferShapes } from '../../../../src/ir/shapes/infer.js';
import {
  findMatrixUse,
  findMatrixUses,
  findModelMatrices,
  loadMatrix,
  MatrixMap,
} from '../../../../src/passes/patterns/weight-matrices.js';
import { observeInputRows } from '../../../../src/quantization/observers/input-rows.js';
import { createMatmulEmitter } from '../../../../src/quantization/schemes/matmul/emit-quantized-matmuls.js';
import { quantizeMatrices } from '../../../../src/quantization/schemes/matmul/quantize-matrices.js';
import { chooseActivationTransforms } from '../../../../src/quantization/transforms/dynamic/choose-activation-transforms.js';
import { float, model, random } from '../../../support/build.js';
import { run, samples, sqnr } from '../../../support/run.js';

const toOpset21 = (source) => readModel(source).createModernizedGraph(GROUP_WISE_OPSET);
const rows = { shape: ['rows', 96] };

/** Rounds a graph's matrices to `format`, and replaces its layers. `editWeight` may change each rounded weight. */
async function roundAndEmit(graph, format, inputStatistics, editWeight = (weight) => weight) {
  const requests = findModelMatrices([graph]).map((matrix) => ({ ...matrix, format }));
  const rounded = await quantizeMatrices(requests, { inputStatistics, target: TARGETS.cpu, job: new Job() });
  const weights = new MatrixMap();
  for (const [index, { matrix }] of requests.entries()) weights.set(matrix, editWeight(rounded[index]));
  const findWeight = (node) => findMatrixUse(node, 1) && weights.get(findMatrixUse(node, 1).matrix);
  const emit = createMatmulEmitter(findWeight, TARGETS.cpu);
  inferShapes(graph);
  for (const node of graph.nodes()) {
    const replacement = emit(node, { graph, store: (tensor, name) => graph.constant(tensor, name) });
    if (replacement) graph.replace(node.output, replacement);
  }
  graph.prune();
  return graph;
}

/** Quantizes a graph's matrices to `format`, calibrated on `feeds`. */
async function quantizeGraph(graph, format, feeds = []) {
  const matrices = findModelMatrices([graph]);
  const runModel = async ([runner]) => {
    for (const feed of feeds) await runner.run(feed);
  };
  const inputStatistics = await observeInputRows([graph], { matrices, withHessians: format.bits === 4, runModel });
  return roundAndEmit(graph, format, inputStatistics);
}

/** Quantizes a one-layer model group-wise, and returns its SQNR in dB on new samples with another number of rows. */
async function measureGroupWiseSqnr(source, isCalibrated = true, format = { bits: 8, groupSize: 128 }) {
  const quantized = await quantizeGraph(
    toOpset21(source),
    format,
    samples(source, isCalibrated ? 40 : 0, { open: () => 16 }),
  );
  expect(await countKernels(quantized)).toMatchObject({ integerMatMuls: 1 });
  expect(quantized.nodes().filter(({ type }) => type === 'DequantizeLinear')).toHaveLength(1);
  const feeds = samples(source, 4, { seed: 9, open: () => 13 });
  return sqnr(await run(source, feeds), await run(encodeGraph(quantized), feeds));
}

describe('a group-wise layer', () => {
  test.each([
    ['MatMul', (net, x) => net.op('MatMul', [x, net.noise([96, 80])])],
    ['MatMul behind a Transpose', (net, x) => net.op('MatMul', [x, net.op('Transpose', net.noise([80, 96]))])],
    ['Gemm', (net, x) => net.op('Gemm', [x, net.noise([96, 80]), net.noise([80])])],
    ['Gemm with transB', (net, x) => net.op('Gemm', [x, net.noise([80, 96]), net.noise([80])], { transB: 1 })],
  ])('preserves the outputs of a %s', async (_, make) =>
    expect(await measureGroupWiseSqnr(model(make, rows))).toBeGreaterThan(40),
  );

  test.each([
    ['a scaled Gemm', (net, x) => net.op('Gemm', [x, net.noise([96, 80])], { alpha: float(2) }), rows],
    ['a small matrix', (net, x) => net.op('MatMul', [x, net.noise([96, 8])]), rows],
    [
      'fewer inputs than the smallest group',
      (net, x) => net.op('MatMul', [x, net.noise([12, 800])]),
      { shape: [1, 12] },
    ],
    ['weights on the left', (net, x) => net.op('MatMul', [net.noise([80, 96]), x]), { shape: [96, 4] }],
  ])('leaves %s in float', (_, make, options) => expect(findMatrixUses(toOpset21(model(make, options)))).toEqual([]));

  // Each outlier channel has proportionally smaller weights, so all channels contribute equally.
  const channelScale = (k) => (k % 32 === 3 ? 100 : 1);
  const perChannel = (net, valueAt) => net.floats(Array.from({ length: 96 }, (_, k) => valueAt(k)));
  test.each([
    ['a wide spread', (net, x) => net.op('Mul', [x, perChannel(net, channelScale)])],
    ['a large mean', (net, x) => net.op('Add', [x, perChannel(net, (k) => channelScale(k) - 1)])],
  ])('stays accurate on channels with %s', async (_, addOutliers) => {
    const source = model(
      (net, x) => net.op('MatMul', [addOutliers(net, x), net.noise([96, 80], (k) => 1 / channelScale(k))]),
      rows,
    );
    expect(await measureGroupWiseSqnr(source, false)).toBeLessThan(25);
    expect(await measureGroupWiseSqnr(source)).toBeGreaterThan(38);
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
  const quantized = await quantizeGraph(toOpset21(source), { bits: 8, groupSize: 32 });
  expect(await countKernels(quantized)).toMatchObject({ integerMatMuls: 1, floatMatMuls: 0 });
});

const withMassiveRow = (feed) => ({
  x: { ...feed.x, data: feed.x.data.map((x, index) => (index < 96 ? 100 * x : x)) },
});

test.each([
  ['rows that are alike', (feed) => feed],
  ['one row of massive activations', withMassiveRow],
])('dynamic quantization is accurate in the ordinary rows, on %s', async (_, change) => {
  const source = model((net, x) => net.op('MatMul', [x, net.noise([96, 80])]), rows);
  const written = await quantizeGraph(
    toOpset21(source),
    { bits: 8 },
    samples(source, 8, { open: () => 20 }).map(change),
  );
  expect(await countKernels(written)).toMatchObject({ integerMatMuls: 1 });
  const feeds = samples(source, 4, { seed: 9, open: () => 13 }).map(change);
  expect(
    sqnr(await run(source, feeds), await run(encodeGraph(written), feeds), (index) => index >= 80),
  ).toBeGreaterThan(33);
});

describe('4-bit weights', () => {
  const INT4 = { bits: 4, groupSize: 32 };

  test('are packed two to a byte, the first in the low nibble', () =>
    expect([...packInt4Tensor(Int8Array.of(1, -1, -8, 7, 3), [5]).bytes()]).toEqual([0xf1, 0x78, 0x03]));

  test.each([576, 100, 99, 24])('support %i input channels, as 8-bit weights do', async (width) => {
    const source = model((net, x) => net.op('MatMul', [x, net.noise([width, 201])]), { shape: ['rows', width] });
    expect(await measureGroupWiseSqnr(source, false, INT4)).toBeGreaterThan(21);
    expect(await measureGroupWiseSqnr(source, false)).toBeGreaterThan(38);
  });

  test('benefit from GPTQ where the input channels are correlated', async () => {
    const make = (net, x) => {
      const correlated = net.op('Tile', [
        net.op('Slice', [x, net.ints([0]), net.ints([12]), net.ints([1])]),
        net.ints([1, 8]),
      ]);
      return net.op('MatMul', [net.op('Add', [correlated, net.op('Mul', [x, 0.1])]), net.noise([96, 80])]);
    };
    const [nearest, gptq] = [
      await measureGroupWiseSqnr(model(make, rows), false, INT4),
      await measureGroupWiseSqnr(model(make, rows), true, INT4),
    ];
    expect(gptq).toBeGreaterThan(nearest + 5);
  });

  test('preserve the rows of an embedding, and keep an all-zero row exact', async () => {
    const make = (net) => {
      net.graph.inputs.length = 0;
      return net.op('Gather', [net.noise([200, 100], (row) => Math.min(row, 1)), net.input('ids', ['n'], 'int64')]);
    };
    const feeds = [{ ids: { type: 'int64', dims: [4], data: BigInt64Array.of(0n, 1n, 77n, 199n) } }];
    const got = await run(encodeGraph(await quantizeGraph(toOpset21(model(make)), INT4)), feeds);
    expect(sqnr(await run(model(make), feeds), got)).toBeGreaterThan(20);
    expect(
      Object.values(got[0])[0]
        .data.subarray(0, 100)
        .every((x) => x === 0),
    ).toBe(true);
  });
});

describe('activation transforms', () => {
  const [{ matrix }] = findMatrixUses(toOpset21(model((net, x) => net.op('MatMul', [x, net.noise([96, 80])]), rows)));
  const { normals } = random(5);
  const gaussianRows = Array.from({ length: 128 }, () => normals(96));

  test('are skipped where the channels are alike', () =>
    expect(
      chooseActivationTransforms(loadMatrix(matrix), gaussianRows, { bits: 8, groupSize: 32, isEmbedding: false }),
    ).toEqual({}));

  test('skip mean centering where an all-zero token must stay exact', () => {
    const shifted = gaussianRows.map((row) => row.map((x) => x + 30));
    expect(
      chooseActivationTransforms(loadMatrix(matrix), shifted, { bits: 8, isEmbedding: false }).means,
    ).toBeDefined();
    expect(
      chooseActivationTransforms(loadMatrix(matrix), shifted, {
        bits: 8,
        isEmbedding: false,
        preservesZeroTokens: true,
      }).means,
    ).toBeUndefined();
  });

  test('with per-token scaling, a token far below zero does not coarsen the others', async () => {
    const source = model((net, x) => net.op('MatMul', [x, net.noise([96, 80])]), rows);
    const scalePerToken = (weight) => ({ ...weight, transforms: { perToken: true } });
    const perTokenGraph = await roundAndEmit(toOpset21(source), { bits: 8 }, undefined, scalePerToken);
    const feeds = samples(source, 1, { open: () => 8 });
    feeds[0].x.data[0] = -500;
    expect(sqnr(await run(source, feeds), await run(perTokenGraph, feeds), (index) => index >= 80)).toBeGreaterThan(35);
  });

  test.each([
    ['its only reader', false, []],
    ['not where the norm has another reader', true, ['Mul', 'Sub']],
  ])('fold smoothing scales and means into a normalization, for %s', async (_, isShared, before) => {
    const make = (net, x) => {
      const channelScale = net.floats(Array.from({ length: 96 }, (_, k) => (k % 2 ? 8 : 1)));
      const normed = net.op('LayerNormalization', [x, channelScale, net.floats(Array(96).fill(40))]);
      const weights = net.noise([96, 80], (k) => (k % 2 ? 1 / 8 : 1));
      return [net.op('Add', [net.op('MatMul', [normed, weights]), net.noise([80])]), ...(isShared ? [normed] : [])];
    };
    const source = model(make, { ...rows, opset: 17 });
    const graph = await quantizeGraph(toOpset21(source), { bits: 8 }, samples(source, 8, { open: () => 16 }));
    const types = graph.nodes().map(({ type }) => type);
    expect(types.slice(0, types.indexOf('DynamicQuantizeLinear')).filter((type) => /^(Mul|Sub)$/.test(type))).toEqual(
      before,
    );
    expect(types.slice(types.indexOf('MatMulInteger')).filter((type) => type === 'Add')).toHaveLength(1);
    const feeds = samples(source, 2, { seed: 9, open: () => 13 });
    expect(sqnr(await run(source, feeds), await run(graph, feeds))).toBeGreaterThan(50);
  });

  test("decompose a tied embedding's outlier channels, and do not smooth it", () => {
    const withOutlier = gaussianRows.map((row) => row.map((x, k) => (k === 7 ? 80 * x : x)));
    expect(
      chooseActivationTransforms(loadMatrix(matrix), withOutlier, { bits: 8, groupSize: 32, isEmbedding: true }),
    ).toEqual({
      outlierChannels: [7],
    });
  });
});

test.each([13, 17])('raising opset %i to 21 preserves the outputs of reductions and of Split', async (opset) => {
  const make = (net, x) => net.split(net.op('ReduceMean', x, { axes: [2] }), 2, { axis: 1 });
  const source = model(make, { opset });
  const feeds = samples(source, 2);
  expect(toOpset21(source).opset).toBe(21);
  expect(await run(encodeGraph(toOpset21(source)), feeds)).toEqual(await run(source, feeds));
});
