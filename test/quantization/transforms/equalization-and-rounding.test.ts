import { describe, expect, test } from 'vitest';
import { resolveSettings } from '../../../src/backends/targets/settings.js';
import { Job } from '../../../src/common/job.js';
import { withData } from '../../../src/data/open.js';
import { Baseline } from '../../../src/evaluation/fidelity/baseline.js';
import { MetricAccumulator } from '../../../src/evaluation/fidelity/metric-accumulator.js';
import { inspect, quantize } from '../../../src/index.js';
import { Tensor } from '../../../src/ir/graph/tensor.js';
import { readModel } from '../../../src/ir/onnx/read.js';
import { LOWERINGS } from '../../../src/passes/lower/lowerings.js';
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
const using = (source, feeds, work) =>
  withData(feeds, graphOf(source), { options: {}, limit: 100, job: new Job() }, ({ all }) => work(all));

async function refined(source, feeds, steps = ALL_OPTIMIZATION_STEPS) {
  const graph = await rewritten(source, [...SIMPLIFICATIONS, ...GEMM_SIMPLIFICATIONS, ...LOWERINGS]);
  const placement = placeQdqPairs(graph, OPTIONS);
  const result = await using(source, feeds.slice(0, -16), async (data) => {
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

async function worth(step, source, feeds = samples(source, 64)) {
  const all = await refined(source, feeds);
  const without = await refined(
    source,
    feeds,
    ALL_OPTIMIZATION_STEPS.filter((other) => other !== step),
  );
  return { gain: all.integer - without.integer, float: all.float };
}

const fading = (c) => 0.75 ** (c % 16);
const undoing = (net, y, channels = 16) =>
  net.conv(net.op('Conv', [y, net.noise([channels, 1, 3, 3], (c) => 1 / fading(c))], { group: channels }), {
    from: channels,
  });

describe('equalizing keeps the float function and gains several dB, through', () => {
  const uneven = (net, x) => net.conv(x, { gain: fading });
  test.each([
    [
      'Relu and MaxPool',
      (net, x) => undoing(net, net.op('MaxPool', net.op('Relu', uneven(net, x)), { kernel_shape: [2, 2] })),
    ],
    ['a residual Add', (net, x) => undoing(net, net.op('Add', [uneven(net, x), uneven(net, x)]))],
    [
      'Concat',
      (net, x) =>
        undoing(
          net,
          net.op('Concat', [net.op('Relu', uneven(net, x)), net.op('Relu', uneven(net, x))], { axis: 1 }),
          32,
        ),
    ],
    [
      'squeeze-and-excite',
      (net, x) =>
        [uneven(net, x)].map((y) =>
          undoing(net, net.op('Mul', [net.op('Sigmoid', net.conv(net.pool(y), { k: 1 })), y])),
        ),
    ],
    ['HardSwish', (net, x) => undoing(net, net.op('HardSwish', uneven(net, x)))],
    ['SiLU', (net, x) => [uneven(net, x)].map((y) => undoing(net, net.op('Mul', [y, net.op('Sigmoid', y)])))],
    [
      'LayerNormalization and MatMul',
      (net, x) => {
        const normed = net.op('LayerNormalization', [x, net.floats(Array.from({ length: 8 }, (_, c) => 0.6 ** c))]);
        return net.op('MatMul', [normed, net.noise([8, 8], (row) => 0.6 ** -row)]);
      },
    ],
  ])('%s', async (_, make) => {
    const { gain, float } = await worth('equalization-scales', model(make, { opset: 17 }));
    expect(float).toBeGreaterThan(90);
    expect(gain).toBeGreaterThan(6);
  });
});

test('shifts centre channels that sit far from zero', async () => {
  const source = model((net, x) => {
    const offsets = net.noise([16, 1, 1], () => 40);
    return net.conv(
      net.op('Sub', [net.op('MaxPool', net.op('Add', [net.conv(x), offsets]), { kernel_shape: [2, 2] }), offsets]),
      { k: 1 },
    );
  });
  const { gain, float } = await worth('equalization-offsets', source);
  expect(float).toBeGreaterThan(90);
  expect(gain).toBeGreaterThan(2);
});

describe('rounding', () => {
  /** Its float result shows the weights' error alone: the inputs lie on their own grid. */
  const source = model((net, x) => net.op('Gemm', [x, net.noise([16, 32], (r) => 1 + r)], { transB: 1 }), {
    shape: [64, 32],
  });
  const onGrid = (value) =>
    samples(source, 40).map(({ x }) => ({
      x: { ...x, data: x.data.map((_, i) => (i ? Math.max(0, Math.min(255, Math.round(value(x.data, i)))) : 255)) },
    }));

  test('offsets errors between correlated inputs', async () => {
    const feeds = onGrid((noise, i) => 128 + 30 * noise[i - (i % 8)] + noise[i]);

    const score = async (steps) => (await refined(source, feeds, steps)).integer;
    expect((await score(['bias-correction', 'gptq'])) - (await score(['bias-correction']))).toBeGreaterThan(4);
  });

  test('moves the mean error into the bias', async () => {
    const feeds = onGrid((noise, i) => 200 + 5 * noise[i]);
    expect(
      (await refined(source, feeds, ['bias-correction'])).integer - (await refined(source, feeds, [])).integer,
    ).toBeGreaterThan(15);
  });
});

describe('on x64 without VNNI', () => {
  const pairSums = (graph) =>
    nodesOf(graph, 'Conv').map(({ inputs }) => {
      const { constant } = inputs[1].producer.input;
      const codes = constant.numbers();
      const [, channels, height, width] = constant.dims;
      const taps = height * width;
      if (channels % 2) return 2 * Math.max(...codes.map(Math.abs));
      return Math.max(...codes.map((code, i) => (Math.floor(i / taps) % 2 ? 0 : Math.abs(code + codes[i + taps]))));
    });
  const source = model((net, x) => net.conv(net.block(net.block(x, { from: 5 })), { k: 1 }), { shape: [1, 5, 8, 8] });

  test.each([{}, { effort: 'fast' }, { perTensor: true }])(
    'no pair of products can saturate, with %j',
    async (options) => {
      const result = await quantized(source, options);
      expect(Math.max(...pairSums(result.graph)) * 255).toBeLessThanOrEqual(32767);
      expect((await inspect(result.model)).runtime.saturatingLayers).toEqual([]);
    },
  );

  test('the worst input gives the same sums fused and unfused', async () => {
    const ones = model((net, x) => net.op('Conv', [x, net.floats(Array(256).fill(1), [16, 16, 1, 1])]));
    const bright = Array(9).fill({ x: { type: 'float32', dims: [1, 16, 8, 8], data: new Float32Array(1024).fill(1) } });
    expect((await quantized(ones, { feeds: bright })).sqnr).toBeGreaterThan(40);
  });

  test('cpu-vnni lifts the limit, and inspect sees the risk', async () => {
    const result = await quantized(source, { target: 'cpu-vnni' });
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
      { keep: (index) => index >= 64 },
    );
  const even = await attempt(undefined);
  const uneven = await attempt(steep);
  expect([nodesOf(even.graph, 'Mul').length, nodesOf(uneven.graph, 'Mul').length]).toEqual([0, 1]);
  expect(uneven.sqnr).toBeGreaterThan(28);
});

test('a recipe wins by a steady or a large margin, and not by one odd sample', () => {
  const tally = (errors) => {
    const result = new MetricAccumulator();
    const y = (value) => ({ y: { type: 'float32', dims: [1], data: Float32Array.of(value) } });
    for (const error of errors) result.add({ names: ['a'], feed: y(0) }, y(10), y(10 + Math.sqrt(error)));
    return result;
  };
  const even = Array(20).fill(1);
  expect(winsClearly(tally(even), tally(even.with(0, 10)))).toBe(false);
  expect(winsClearly(tally(even), tally(even.with(0, 40)))).toBe(true);
  expect(winsClearly(tally(even), tally(even.map((_, i) => 1.1 + i / 100)))).toBe(true);
});

describe('small scores that are split from large boxes', () => {
  const source = model((net, x) => {
    const both = net.conv(net.block(x), { to: 5, gain: (c) => (c < 4 ? 1000 : 1) });
    return net.split(both, 2, { axis: 1 }, net.ints([4, 1]));
  });

  test('get gains of their own', async () => {
    const { sqnr, warnings } = await quantized(source);
    expect(sqnr).toBeGreaterThan(28);
    expect(warnings).toEqual([]);
  });

  test('are lost without gains, and a warning says so', async () =>
    expect((await quantized(source, { effort: 'fast' })).warnings.join()).toMatch(/is far from FP32 \(0.0 dB\)/));
});
