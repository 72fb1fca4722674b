import { describe, expect, test } from 'vitest';
import { resolveSettings } from '../../../src/backends/targets/settings.js';
import { Job } from '../../../src/common/job.js';
import { withData } from '../../../src/data/open.js';
import { Baseline } from '../../../src/evaluation/fidelity/baseline.js';
import { MetricAccumulator } from '../../../src/evaluation/fidelity/metric-accumulator.js';
import { inspect, quantize } from '../../../src/index.js';
import { Tensor } from '../../../src/ir/graph/tensor.js';
import { readModel } from '../../../src/ir/onnx/read.js';
import { LATE_LOWERINGS } from '../../../src/passes/lower/lowerings.js';
import { recordReference } from '../../../src/passes/reference.js';
import { GEMM_SIMPLIFICATIONS, SIMPLIFICATIONS } from '../../../src/passes/simplify/simplifications.js';
import { calibrate } from '../../../src/quantization/observers/calibrate.js';
import { placeQdqPairs } from '../../../src/quantization/qdq/fusion-aware-placement.js';
import { buildQuantizedGraph } from '../../../src/quantization/transforms/calibrated-graph.js';
import { ALL_OPTIMIZATION_STEPS, winsClearly } from '../../../src/quantization/transforms/choose-range-config.js';
import {
  createStatisticsRequest,
  optimizeRangesAndWeights,
} from '../../../src/quantization/transforms/optimize-ranges.js';
import { model } from '../../support/build.js';
import { graphOf, nodesOf, quantized, rewritten, run, samples, sqnr } from '../../support/run.js';

const OPTIONS = resolveSettings({});
const withDataset = (source, feeds, work) =>
  withData(feeds, graphOf(source), { options: {}, limit: 100, job: new Job() }, ({ all }) => work(all));

/**
 * Optimizes a model with these steps. Returns the SQNR of the equalized float graph and of the int8 one, on 16 unseen
 * samples.
 */
async function optimize(source, feeds, steps = ALL_OPTIMIZATION_STEPS) {
  const graph = await rewritten(source, [...SIMPLIFICATIONS, ...GEMM_SIMPLIFICATIONS, ...LATE_LOWERINGS]);
  const placement = placeQdqPairs(graph, OPTIONS);
  const result = await withDataset(source, feeds.slice(0, -16), async (data) => {
    const options = { ...OPTIONS, steps };
    const statistics = await calibrate(graph, createStatisticsRequest(graph, placement, data, options));
    const reference = await recordReference(readModel(source), data);
    return optimizeRangesAndWeights(graph, placement, statistics, {
      data,
      options,
      reference,
      baseline: new Baseline({ graph: graphOf(source) }),
      job: new Job(),
    });
  });
  const fresh = feeds.slice(-16);
  const want = await run(source, feeds.slice(-16));
  return {
    result,
    float: sqnr(want, await run(result.graph, fresh)),
    integer: sqnr(want, await run(await buildQuantizedGraph(result, placement, OPTIONS), fresh)),
  };
}

/** Returns the SQNR that one step adds, and the SQNR of the equalized float graph, in dB. */
async function measureStep(step, source, feeds = samples(source, 64)) {
  const all = await optimize(source, feeds);
  const without = await optimize(
    source,
    feeds,
    ALL_OPTIMIZATION_STEPS.filter((other) => other !== step),
  );
  return { improvement: all.integer - without.integer, float: all.float };
}

/** The magnitude of each channel in an uneven tensor. */
const channelMagnitude = (c) => 0.75 ** (c % 16);
/** Adds a depthwise Conv that makes all the uneven channels matter equally, and then a dense one. */
const addRebalancingConvs = (net, y, channels = 16) =>
  net.conv(net.op('Conv', [y, net.noise([channels, 1, 3, 3], (c) => 1 / channelMagnitude(c))], { group: channels }), {
    from: channels,
  });

describe('cross-layer equalization keeps the float function and adds several dB, through', () => {
  const uneven = (net, x) => net.conv(x, { gain: channelMagnitude });
  test.each([
    [
      'Relu and MaxPool',
      (net, x) => addRebalancingConvs(net, net.op('MaxPool', net.op('Relu', uneven(net, x)), { kernel_shape: [2, 2] })),
    ],
    ['a residual Add', (net, x) => addRebalancingConvs(net, net.op('Add', [uneven(net, x), uneven(net, x)]))],
    [
      'Concat',
      (net, x) =>
        addRebalancingConvs(
          net,
          net.op('Concat', [net.op('Relu', uneven(net, x)), net.op('Relu', uneven(net, x))], { axis: 1 }),
          32,
        ),
    ],
    [
      'squeeze-and-excite',
      (net, x) =>
        [uneven(net, x)].map((y) =>
          addRebalancingConvs(net, net.op('Mul', [net.op('Sigmoid', net.conv(net.pool(y), { k: 1 })), y])),
        ),
    ],
    ['HardSwish', (net, x) => addRebalancingConvs(net, net.op('HardSwish', uneven(net, x)))],
    [
      'SiLU',
      (net, x) => [uneven(net, x)].map((y) => addRebalancingConvs(net, net.op('Mul', [y, net.op('Sigmoid', y)]))),
    ],
    [
      'LayerNormalization and MatMul',
      (net, x) => {
        const normed = net.op('LayerNormalization', [x, net.floats(Array.from({ length: 8 }, (_, c) => 0.6 ** c))]);
        return net.op('MatMul', [normed, net.noise([8, 8], (row) => 0.6 ** -row)]);
      },
    ],
  ])('%s', async (_, make) => {
    const { improvement, float } = await measureStep('equalization-scales', model(make, { opset: 17 }));
    expect(float).toBeGreaterThan(90);
    expect(improvement).toBeGreaterThan(6);
  });
});

test('equalization offsets center channels that sit far from zero', async () => {
  const source = model((net, x) => {
    const offsets = net.noise([16, 1, 1], () => 40);
    return net.conv(
      net.op('Sub', [net.op('MaxPool', net.op('Add', [net.conv(x), offsets]), { kernel_shape: [2, 2] }), offsets]),
      { k: 1 },
    );
  });
  const { improvement, float } = await measureStep('equalization-offsets', source);
  expect(float).toBeGreaterThan(90);
  expect(improvement).toBeGreaterThan(2);
});

describe('rounding', () => {
  /** The inputs are integers from 0 to 255, which quantize exactly, so only the weights cause error. */
  const source = model((net, x) => net.op('Gemm', [x, net.noise([16, 32], (r) => 1 + r)], { transB: 1 }), {
    shape: [64, 32],
  });
  const integerSamples = (value) =>
    samples(source, 40).map(({ x }) => ({
      x: { ...x, data: x.data.map((_, i) => (i ? Math.max(0, Math.min(255, Math.round(value(x.data, i)))) : 255)) },
    }));

  test('GPTQ compensates errors between correlated inputs', async () => {
    const feeds = integerSamples((noise, i) => 128 + 30 * noise[i - (i % 8)] + noise[i]);

    const score = async (steps) => (await optimize(source, feeds, steps)).integer;
    expect((await score(['bias-correction', 'gptq'])) - (await score(['bias-correction']))).toBeGreaterThan(4);
  });

  test('bias correction moves the mean error into the bias', async () => {
    const feeds = integerSamples((noise, i) => 200 + 5 * noise[i]);
    expect(
      (await optimize(source, feeds, ['bias-correction'])).integer - (await optimize(source, feeds, [])).integer,
    ).toBeGreaterThan(15);
  });
});

describe('on x64 without VNNI', () => {
  const pairSums = (graph) =>
    nodesOf(graph, 'Conv').map(({ inputs }) => {
      const { constant } = inputs[1].producer.input;
      const weights = constant.numbers();
      const [, channels, height, width] = constant.dims;
      const taps = height * width;
      if (channels % 2) return 2 * Math.max(...weights.map(Math.abs));
      return Math.max(
        ...weights.map((weight, i) => (Math.floor(i / taps) % 2 ? 0 : Math.abs(weight + weights[i + taps]))),
      );
    });
  const source = model((net, x) => net.conv(net.block(net.block(x, { from: 5 })), { k: 1 }), { shape: [1, 5, 8, 8] });

  test.each([{}, { effort: 'fast' }, { perTensor: true }])(
    'no pair of products can saturate, with %j',
    async (options) => {
      const result = await quantized(source, { precision: 'int8', ...options });
      expect(Math.max(...pairSums(result.graph)) * 255).toBeLessThanOrEqual(32767);
      expect((await inspect(result.model)).runtime.saturatingLayers).toEqual([]);
    },
  );

  test('the worst input gives the same sums fused and unfused', async () => {
    const ones = model((net, x) => net.op('Conv', [x, net.floats(Array(256).fill(1), [16, 16, 1, 1])]));
    const bright = Array(9).fill({ x: { type: 'float32', dims: [1, 16, 8, 8], data: new Float32Array(1024).fill(1) } });
    expect((await quantized(ones, { precision: 'int8', feeds: bright })).sqnr).toBeGreaterThan(40);
  });

  test('cpu-vnni lifts the limit, and inspect sees the risk', async () => {
    const result = await quantized(source, { precision: 'int8', target: 'cpu-vnni' });
    expect(Math.min(...pairSums(result.graph))).toBeGreaterThan(128);
    expect((await inspect(result.model)).runtime.saturatingLayers).toHaveLength(3);
  });
});

test('weights that are not finite are refused by name', async () => {
  const source = model(
    (net, x) => net.op('Gemm', [x, net.graph.constant(Tensor.from('float32', [1, Infinity], [1, 2]))], { transB: 1 }),
    { shape: [1, 2] },
  );
  await expect(quantize(source, { calib: samples(source, 2), precision: 'int8' })).rejects.toThrow(
    /"Gemm" has NaN or infinite weights/,
  );
});

test('the last Conv is rescaled, and restored in float, only where its channels are very uneven', async () => {
  const steep = (c) => (c ? 0.01 : 1);
  const attempt = (gain) =>
    quantized(
      model((net, x) => net.conv(x, { gain })),
      { precision: 'int8', keep: (index) => index >= 64 },
    );
  const even = await attempt(undefined);
  const uneven = await attempt(steep);
  expect([nodesOf(even.graph, 'Mul').length, nodesOf(uneven.graph, 'Mul').length]).toEqual([0, 1]);
  expect(uneven.sqnr).toBeGreaterThan(28);
});

test('a range config wins by a consistent or a large difference, and not by one unusual sample', () => {
  const metricsWith = (errors) => {
    const result = new MetricAccumulator();
    const y = (value) => ({ y: { type: 'float32', dims: [1], data: Float32Array.of(value) } });
    for (const error of errors) result.add({ names: ['a'], feed: y(0) }, y(10), y(10 + Math.sqrt(error)));
    return result;
  };
  const even = Array(20).fill(1);
  expect(winsClearly(metricsWith(even), metricsWith(even.with(0, 10)))).toBe(false);
  expect(winsClearly(metricsWith(even), metricsWith(even.with(0, 40)))).toBe(true);
  expect(winsClearly(metricsWith(even), metricsWith(even.map((_, i) => 1.1 + i / 100)))).toBe(true);
});

describe('small scores that are split from large boxes', () => {
  const source = model((net, x) => {
    const both = net.conv(net.block(x), { to: 5, gain: (c) => (c < 4 ? 1000 : 1) });
    return net.split(both, 2, { axis: 1 }, net.ints([4, 1]));
  });

  test('get their own equalization scales', async () => {
    const { sqnr, warnings } = await quantized(source, { precision: 'int8' });
    expect(sqnr).toBeGreaterThan(28);
    expect(warnings).toEqual([]);
  });

  test('are lost without equalization, and a warning says so', async () =>
    expect((await quantized(source, { precision: 'int8', effort: 'fast' })).warnings.join()).toMatch(
      /is far from FP32 \(0.0 dB\)/,
    ));
});
