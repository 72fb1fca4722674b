import { describe, expect, test } from 'vitest';
import { Job } from '../../src/common/job.js';
import { MetricAccumulator } from '../../src/evaluation/fidelity/metric-accumulator.js';
import { summarizeRounds, timeCalls } from '../../src/evaluation/speed/latency.js';
import { describeLargestCost } from '../../src/evaluation/speed/profile.js';
import { bench, inspect, quantize } from '../../src/index.js';
import { Tensor } from '../../src/ir/graph/tensor.js';
import { model } from '../support/build.js';
import { FASHION, fixture } from '../support/run.js';

test('fidelity, on numbers worked out by hand', () => {
  const scores = (values) => ({ y: { type: 'float32', dims: [2, 2], data: Float32Array.from(values) } });
  const metrics = new MetricAccumulator();
  metrics.add({ names: ['a', 'b'], feed: scores([0, 0, 0, 0]) }, scores([3, 4, 0, 5]), scores([4, 3, 0, 5]));
  expect(metrics.summary()).toEqual({
    samples: 2,
    answers: {
      kind: 'none',
      agreement: null,
      count: 0,
      each: [],
      uncounted: [{ output: 'y', columns: null, meaning: 'unknown', sqnr: expect.closeTo(-3, 1), broken: true }],
    },
    outputs: [
      {
        name: 'y',
        sqnr: 10 * Math.log10(50 / 2),
        cosine: 0.98,
        worstCosine: 0.96,
        top1Agreement: 50,
        top5Agreement: 100,
        indices: false,
        measured: true,
      },
    ],
  });
});

test('a slowdown within one round does not distort the speed-up', () => {
  const [first, second] = summarizeRounds([
    [[10], [30], [30]],
    [[5], [15], [5]],
  ]);
  expect([first.medianMs / second.medianMs, second.speedup, second.fps]).toEqual([6, 2, 200]);
});

test('rounds that disagree are called noisy', () => {
  const steady = Array(8).fill([10]);
  const noisy = (times) => summarizeRounds([steady, times.map((time) => [time])])[1].noisy;
  expect(noisy([5, 5.1, 5, 4.9, 5, 5, 15, 5])).toBe(false);
  expect(noisy([5, 8, 5, 9, 5, 7, 12, 5])).toBe(true);
});

test('the largest cost counts Q and DQ together', () => {
  const operators = [
    ['QLinearConv', 4],
    ['QuantizeLinear', 3],
    ['DequantizeLinear', 3],
  ].map(([operator, ms]) => ({ operator, count: 2, ms }));
  expect(describeLargestCost({ totalMs: 10, operators })).toBe(
    '60% of its time goes to quantizing and dequantizing activations',
  );
});

test('bench takes dynamic sizes from a size or a shape', async () => {
  const source = model((net, x) => net.conv(x, { from: 3 }), { shape: ['n', 3, 8, 'w'] });
  const shapes = async (options) => (await bench([source], { runs: 1, warmup: 0, ...options })).models[0].shapes.x;
  expect(await shapes({ size: [8, 5] })).toEqual([1, 3, 8, 5]);
  expect(await shapes({ shapes: { x: [2, 3, 8, 7] } })).toEqual([2, 3, 8, 7]);
  await expect(shapes({})).rejects.toThrow(/Pass --size HxW or --shape x=1x3x8xN/);
  await expect(shapes({ shapes: { x: [1, 4, 8, 7] } })).rejects.toThrow(/does not fit/);
  await expect(shapes({ shapes: { y: [1] } })).rejects.toThrow(/"y".*no input/);
});

test('bench takes the size and the channels from the record, where the input leaves both open', async () => {
  const source = model((net, x) => net.block(net.conv(x, { from: 3 })), { shape: ['n', 'c', 'h', 'w'] });
  const options = { calib: fixture('calib'), size: [16, 24], samples: 8, precision: 'int8' };
  const { models } = await bench([source, (await quantize(source, options)).model], { runs: 1, warmup: 0 });
  expect(models.map(({ shapes }) => String(shapes.x))).toEqual(['1,3,16,24', '1,3,16,24']);
});

test('a shape given for one input sizes the others that name the same sizes', async () => {
  const source = model((net, x) => net.op('Add', [x, net.input('mask', ['n', 't'])]), { shape: ['n', 't'] });
  const { models } = await bench([source], { runs: 1, warmup: 0, shapes: { x: [2, 5] } });
  expect(models[0].shapes).toEqual({ x: [2, 5], mask: [2, 5] });
});

describe('inspect', () => {
  function qdq(make) {
    return model((net, x) => {
      const dequantize = (quantized, type, scales, attributes = {}) => {
        const dims = scales.length > 1 ? [scales.length] : [];
        return net.op(
          'DequantizeLinear',
          [
            quantized,
            net.floats(scales, dims),
            net.graph.constant(
              Tensor.from(
                type,
                scales.map(() => 0),
                dims,
              ),
            ),
          ],
          attributes,
        );
      };
      const pair = (y, type = 'uint8') =>
        dequantize(net.op('QuantizeLinear', [y, 0.1, net.graph.scalar(0, type)]), type, [0.1]);
      const stored = (type, dims, scales, attributes) =>
        dequantize(
          net.graph.constant(
            Tensor.from(
              type,
              Array.from({ length: dims.reduce((a, b) => a * b) }, () => net.random.int(9)),
              dims,
            ),
          ),
          type,
          scales,
          attributes,
        );
      const conv = (y, { biasScale = 0.01, weightScales = [0.1], axis = 0 } = {}) =>
        net.op('Conv', [
          y,
          stored('int8', [16, 16, 1, 1], weightScales, { axis }),
          ...(weightScales.length > 1 ? [] : [stored('int32', [16], [biasScale])]),
        ]);
      return make({ net, x, pair, conv });
    });
  }

  test.each([
    ['no Q', ({ x, pair, conv }) => conv(pair(x)), /no Q after it/],
    ['no DQ', ({ x, pair, conv }) => pair(conv(x)), /no DQ before it/],
    [
      'a wrong bias scale',
      ({ x, pair, conv }) => pair(conv(pair(x), { biasScale: 0.5 })),
      /bias is at the wrong scale/,
    ],
    ['a LeakyRelu', ({ net, x, pair, conv }) => pair(net.op('LeakyRelu', conv(pair(x)))), /LeakyRelu stands between/],
    [
      'a Relu before a signed Q',
      ({ net, x, pair, conv }) => pair(net.op('Relu', conv(pair(x, 'int8'))), 'int8'),
      /covers values that the Relu clips/,
    ],
    [
      'a second reader',
      ({ net, x, pair, conv }) => [conv(pair(x))].flatMap((y) => [pair(y), net.op('Sin', y)]),
      /read by something else/,
    ],
    [
      'weights that are only stored as int8',
      ({ net, x, pair }) => {
        const stored = net.graph.constant(Tensor.from('int8', Array(256).fill(3), [16, 16, 1, 1]));
        return pair(net.op('Conv', [x, net.op('Mul', [net.op('Cast', stored, { to: 1 }), 0.1])]));
      },
      /written to compute in float/,
    ],
  ])('explains %s', async (_, make, reason) => {
    const { runtime } = await inspect(qdq(make));
    expect(runtime.floatLayers).toEqual([{ name: 'Conv', operator: 'Conv', reason: expect.stringMatching(reason) }]);
    expect(runtime.kernels.floatConvs).toBe(1);
  });

  test.runIf(process.arch === 'x64')('explains int8 with two consumers', async () => {
    const { runtime } = await inspect(
      qdq(({ x, pair, conv }) =>
        [pair(conv(pair(x, 'int8')), 'int8')].flatMap((y) => [0, 1].map(() => pair(conv(y), 'int8'))),
      ),
    );
    expect(
      runtime.floatLayers.map(({ reason }) => /its \w+ is int8 with 2 consumers/.exec(reason)?.[0].split(' ')[1]),
    ).toEqual(['output', 'input', 'input']);
  });

  test('finds scales on the wrong axis, whether or not the runtime fuses them', async () => {
    const { runtime } = await inspect(
      qdq(({ x, pair, conv }) => pair(conv(pair(x), { weightScales: Array(16).fill(0.1), axis: 1 }))),
    );
    expect([...runtime.faults, ...runtime.floatLayers].map(({ reason }) => reason)).toEqual([
      expect.stringMatching(/on axis 1/),
    ]);
  });

  test('has nothing to explain in a correct model', async () => {
    const { runtime } = await inspect(qdq(({ x, pair, conv }) => pair(conv(pair(x)))));
    expect(runtime).toMatchObject({
      integerLayers: [{ name: 'Conv' }],
      floatLayers: [],
      faults: [],
      saturatingLayers: [],
    });
  });

  test('describes and profiles a float model', async () => {
    const result = await inspect(FASHION, { profile: true });
    expect(result).toMatchObject({
      opset: 13,
      quantized: false,
      runtime: null,
      inputs: [{ name: 'image', type: 'float32', shape: ['batch', 1, 56, 56] }],
    });
    expect(result.profile.operators.find(({ operator }) => operator === 'Conv').count).toBe(result.operators.Conv);
  });
});

test('a model that is too slow for the time allowed is still timed in three rounds', async () => {
  let calls = 0;
  await timeCalls([async () => calls++], { threads: 1, warmup: 0, runs: 120, timeLimitMs: -1 }, new Job());
  expect(calls).toBe(3);
});
