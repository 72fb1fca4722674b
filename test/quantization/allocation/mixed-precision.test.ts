/** Tests mixed-precision allocation end to end: which layers stay in float, and why. */
import { describe, expect, test } from 'vitest';
import { quantize } from '../../../src/index.js';
import { Tensor } from '../../../src/ir/graph/tensor.js';
import { formatQuantizeSummary } from '../../../src/report/quantize-summary.js';
import { model } from '../../support/build.js';
import { nodesOf, quantized, samples } from '../../support/run.js';

const WIDE = { from: 64, to: 64 };
const SHAPE = { shape: [1, 64, 12, 12] };
const convStack = (net, x) => net.conv(net.block(net.block(net.block(x, WIDE), WIDE), WIDE), WIDE);

/**
 * The first layer subtracts neighbouring channels. If those are large and almost equal, int8 loses their difference.
 */
const sensitiveModel = model((net, x) => {
  const weights = net.random.normals(64 * 32);
  const differencingWeights = Float32Array.from({ length: 64 * 64 }, (_, i) => (i % 2 ? -1 : 1) * weights[i >> 1]);
  return convStack(
    net,
    net.op(
      'Relu',
      net.op('Conv', [x, net.graph.constant(Tensor.from('float32', differencingWeights, [64, 64, 1, 1]))]),
    ),
  );
}, SHAPE);
/** Returns samples in which all channels share one pattern of amplitude `offset`. */
const correlatedSamples = (offset) =>
  samples(sensitiveModel, 48).map(({ x }) => ({
    x: { ...x, data: x.data.map((value, i) => value + offset * Math.sin(i % 144)) },
  }));

test('wide layers all run in int8', async () => {
  const { kernels, floatRegions, precision } = await quantized(model(convStack, SHAPE));
  expect([precision, kernels.floatConvs, floatRegions]).toEqual(['auto', 0, []]);
});

test('a cheap layer that would ruin the predictions stays in float, and the summary says why', async () => {
  const [allInt8, mixed] = [
    await quantized(sensitiveModel, { feeds: correlatedSamples(100), precision: 'int8' }),
    await quantized(sensitiveModel, { feeds: correlatedSamples(100) }),
  ];
  expect(mixed.floatRegions).toEqual([{ first: 'Conv', last: 'Conv', layers: 1, reason: 'to protect accuracy' }]);
  expect(mixed.kernels).toMatchObject({ floatConvs: 1, integerConvs: 4 });
  expect(mixed.sqnr).toBeGreaterThan(allInt8.sqnr + 10);
  expect(formatQuantizeSummary(mixed)).toMatch(/ 1 in FP32.* \(to protect accuracy\): Conv/);
});

test('where int8 is no faster, the model stays in float with int8 weights', async () => {
  const source = model((net, x) => net.conv(net.block(x, { ...WIDE, group: 64 }), { ...WIDE, group: 64 }), SHAPE);
  const result = await quantized(source);
  expect(result.floatRegions).toMatchObject([{ layers: 2, reason: 'INT8 is no faster there' }]);
  expect(Object.keys(result.kernels.operators).filter((type) => /Linear|Cast|Mul/.test(type))).toEqual([]);
  expect(nodesOf(result.graph, 'Cast').length).toBeGreaterThan(0);
  expect(formatQuantizeSummary(result)).toContain('It computes in float');
  expect(result.sqnr).toBeGreaterThan(38);
});

test.each([{ placement: 'paper' }, { placement: 'naive' }, { target: 'openvino' }, { target: 'tensorrt' }])(
  'with %o, every layer is quantized by default',
  async (options) => {
    const result = await quantize(sensitiveModel, { calib: correlatedSamples(100).slice(0, 4), ...options });
    expect([result.precision, result.floatRegions]).toEqual(['int8', []]);
  },
);

test('the web keeps depthwise layers in float, where the CPU does not', async () => {
  const block = (net, x) => net.block(net.block(x, { ...WIDE, group: 64 }), { ...WIDE, k: 1 });
  const source = model((net, x) => convStack(net, block(net, net.block(x, WIDE))), SHAPE);
  const floats = async (target) => (await quantized(source, { target })).floatLayers.map(({ name }) => name);
  expect([await floats('cpu'), await floats('web')]).toEqual([[], ['Conv_2']]);
});

describe('an accuracy target', () => {
  const feeds = correlatedSamples(10);

  test('that is already met keeps nothing in float', async () =>
    expect((await quantized(sensitiveModel, { feeds, minSqnr: 3 })).budget.layersInFloat).toEqual([]));

  test('keeps just the harmful layer in float, and holds on fresh samples', async () => {
    const { budget, sqnr } = await quantized(sensitiveModel, { feeds, minSqnr: 29 });
    expect(budget.layersInFloat).toEqual(['Conv']);
    expect(sqnr).toBeGreaterThan(29);
  });

  test('that is out of reach is refused', () =>
    expect(quantized(sensitiveModel, { feeds, minSqnr: 90 })).rejects.toMatchObject({ code: 'budget-not-met' }));

  test('is evaluated on samples that calibration did not use', async () => {
    const { fidelity, calibration } = await quantize(sensitiveModel, { calib: feeds.slice(0, 30), minSqnr: 3 });
    expect([fidelity.on, fidelity.samples, calibration.samples]).toEqual(['held-out', 12, 18]);
  });

  test('on agreement needs a task', () =>
    expect(quantize(sensitiveModel, { calib: feeds, task: 'none', minAgreement: 90 })).rejects.toThrow(
      /use --min-sqnr/,
    ));
});

test.each(['auto', 'weights'])('a filter bank before a logarithm stays exact, with %s', async (precision) => {
  const source = model(
    (net, x) => {
      const bank = net.floats(
        net.random.normals(256 * 256).map((v) => Math.max(0, v - 2)),
        [256, 256],
      );
      const energies = net.op('Add', [net.op('MatMul', [net.op('Exp', net.op('Mul', [x, 4])), bank]), 1e-8]);
      return net.op('MatMul', [net.op('Log', energies), net.noise([256, 256])]);
    },
    { shape: [32, 256] },
  );
  const { weights, sqnr } = await quantized(source, { precision });
  expect(weights.largeFloats).toMatchObject([{ name: 'MatMul', reason: 'int8 would change the predictions' }]);
  expect(sqnr).toBeGreaterThan(30);
});
