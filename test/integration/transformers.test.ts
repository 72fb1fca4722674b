/** Tests the rewrites, the quantization and the weight storage of transformer encoders. */

import { describe, expect, test } from 'vitest';
import { SYNTHETIC } from '../../src/common/api/measures.js';
import { quantize } from '../../src/index.js';
import { fuseGelu } from '../../src/passes/lower/activations/fuse-gelu.js';
import { fuseRescalings } from '../../src/passes/lower/activations/fuse-rescalings.js';
import { flattenTokens } from '../../src/passes/lower/transformers/flatten-tokens.js';
import { fuseLayerNorm } from '../../src/passes/simplify/fuse-layer-norm.js';
import { normalizeGemms } from '../../src/passes/simplify/normalize-gemms.js';
import { formatQuantizeSummary } from '../../src/report/quantize-summary.js';
import { model, Net, random } from '../support/build.js';
import { after, atAnySize, untouched } from '../support/rewrites.js';
import { graphOf, nodesOf, PRECISIONS, quantized, rewritten, run, samples, sqnr } from '../support/run.js';

const TOKENS = { shape: ['n', 't', 64] };
const anyLength = { open: (source) => 1 + source.int(9) };
const dense = (net, x, from = 64, to = 64) =>
  net.op('Add', [net.op('MatMul', [x, net.noise([from, to])]), net.noise([to])]);

function norm(net, x, { axes = [-1], power = 2 } = {}) {
  const centred = net.op('Sub', [x, net.op('ReduceMean', x, { axes })]);
  const variance = net.op('ReduceMean', net.op('Pow', [centred, power]), { axes });
  const normal = net.op('Div', [centred, net.op('Sqrt', net.op('Add', [variance, 1e-5]))]);
  return net.op('Add', [net.op('Mul', [normal, net.noise([64])]), net.noise([64])]);
}
const erfGate = (net, x, root = Math.SQRT2) => net.op('Add', [net.op('Erf', net.op('Div', [x, root])), 1]);
const gelu = (net, x, root) => net.op('Mul', [net.op('Mul', [x, erfGate(net, x, root)]), 0.5]);
const tanhGelu = (net, x) => {
  const cubic = net.op('Add', [x, net.op('Mul', [net.op('Pow', [x, 3]), 0.044715])]);
  return net.op('Mul', [
    net.op('Mul', [x, 0.5]),
    net.op('Add', [net.op('Tanh', net.op('Mul', [cubic, 0.7978846])), 1]),
  ]);
};
const block = (net, x, activation = gelu) =>
  norm(net, net.op('Add', [x, dense(net, activation(net, dense(net, x, 64, 256)), 256)]));

describe('a decomposed LayerNormalization', () => {
  test('becomes the operator, at opset 17', async () => {
    const graph = await rewritten(model(norm, TOKENS), fuseLayerNorm, anyLength);
    expect([graph.opset, ...graph.nodes().map(({ type }) => type)]).toEqual([17, 'LayerNormalization']);
  });

  test.each([{ axes: [1] }, { axes: [1, 2] }, { power: 4 }])('with %o stays', (options) =>
    untouched(fuseLayerNorm, (net, x) => norm(net, x, options), { shape: [1, 5, 64] }),
  );
});

describe('a decomposed GELU', () => {
  test.each([
    ['halved last', gelu],
    ['halved first', (net, x) => net.op('Mul', [net.op('Mul', [0.5, x]), erfGate(net, x)])],
    ['with its gate halved', (net, x) => net.op('Mul', [x, net.op('Mul', [erfGate(net, x), 0.5])])],
    ['by Tanh', tanhGelu],
  ])('%s becomes one node', async (_, make) => expect(await atAnySize(fuseGelu, make)).toEqual(['Gelu']));

  test.each([
    ['another slope', (net, x) => gelu(net, x, 1.42)],
    [
      'a gate from another tensor',
      (net, x) => net.op('Mul', [net.op('Mul', [x, erfGate(net, net.op('Abs', x))]), 0.5]),
    ],
  ])('with %s stays', (_, make) => untouched(fuseGelu, make));
});

describe('between two MatMuls', () => {
  const rewrites = [normalizeGemms, flattenTokens];
  const fixed = { shape: [2, 5, 64], opset: 14 };
  const reshapesIn = (types) => types.filter((type) => type === 'Reshape').length;
  const twoLayers = (net, x) => dense(net, net.op('Relu', dense(net, x)));

  test('tokens stay flattened into rows', async () =>
    expect(await after(rewrites, twoLayers, fixed)).toEqual(['Reshape', 'Gemm', 'Relu', 'Gemm', 'Reshape']));

  test('a step across tokens gets its axes back', async () => {
    const across = (net, x) => net.op('Softmax', dense(net, x), { axis: 1 });
    expect(reshapesIn(await after(rewrites, (net, x) => across(net, across(net, x)), fixed))).toBe(4);
  });

  test('sizes that are computed at run time keep the Reshape that they are read from', async () =>
    expect(reshapesIn(await after(rewrites, twoLayers, { ...TOKENS, opset: 14 }, anyLength))).toBe(3));
});

describe("a scale and a shift after a Conv's Relu", () => {
  const make = (next) => (net, x) => next(net, net.op('Add', [net.op('Mul', [net.block(x), 1.5]), 0.3]));

  test('go into a Conv that does not pad, or else into one elementwise Conv', async () => {
    expect(
      await atAnySize(
        fuseRescalings,
        make((net, y) => net.conv(y, { k: 1 })),
      ),
    ).toEqual(['Conv', 'Relu', 'Conv']);
    expect(
      await atAnySize(
        fuseRescalings,
        make((net, y) => net.conv(y)),
      ),
    ).toEqual(['Conv', 'Relu', 'Conv', 'Conv']);
  });

  test('are left alone after the last layer', () =>
    untouched(
      fuseRescalings,
      make((_, y) => y),
    ));
});

test.each([
  [gelu, 'Gelu'],
  [tanhGelu, 'FastGelu'],
])('an encoder runs in int8, with its other operators fused, at any length', async (activation, fused) => {
  const source = model((net, x) => block(net, block(net, x, activation), activation), TOKENS);
  const result = await quantized(source, {
    precision: 'int8',
    feeds: samples(source, 40, { open: (_, axis) => (axis ? 12 : 1) }),
  });
  expect(result.kernels.operators).toMatchObject({ QGemm: 4, LayerNormalization: 2, [fused]: 2 });
  expect(nodesOf(result.graph, 'Gelu')).toEqual([]);
  const others = samples(source, 3, { open: (_, axis) => (axis ? 5 : 3) });
  expect(sqnr(await run(source, others), await run(result.graph, others))).toBeGreaterThan(25);
});

test('massive activations in a few tokens get per-token scales', async () => {
  const source = model((net, x) => net.op('LayerNormalization', [dense(net, x, 512, 512), net.noise([512])]), {
    shape: [1, 64, 512],
    opset: 17,
  });
  const feeds = samples(source, 40).map(({ x }) => ({
    x: { ...x, data: x.data.map((v, i) => (i < 512 ? 60 * v : v)) },
  }));
  const plain = await quantized(source, { feeds, precision: 'int8' });
  const chosen = await quantized(source, { feeds });
  expect(chosen.kernels.operators).toMatchObject({ DynamicQuantizeMatMul: 1, ReduceMax: 1 });
  expect(chosen.sqnr).toBeGreaterThan(plain.sqnr + 12);
  // An option of static quantization rules the dynamic scheme out.
  const chosenStatic = await quantized(source, { feeds, method: 'minmax' });
  expect(chosenStatic.kernels.operators).toMatchObject({ QGemm: 1, ReduceMax: 1 });
  expect(chosenStatic.sqnr).toBeGreaterThan(plain.sqnr + 12);
});

function onTokens(make) {
  const net = new Net({ opset: 17 });
  net.graph.inputs.length = 0;
  net.x.isVisibleOutsideGraph = false;
  return net.finish(make(net, net.input('ids', [1, 't'], 'int64')));
}
const ints = (values) => ({ type: 'int64', dims: [1, values.length], data: BigInt64Array.from(values, BigInt) });
const texts = (length = 16) =>
  Array.from({ length: 40 }, (_, seed) => random(seed)).map(({ int }) => Array.from({ length }, () => 1 + int(499)));

test.each(PRECISIONS)('padding tokens do not widen the calibration ranges, under %s', async (precision) => {
  const source = onTokens((net, ids) => {
    const rows = net.op('Gather', [net.noise([500, 64], (row) => (row ? 1 : 300)), ids]);
    const mask = net.op('Unsqueeze', [net.op('Cast', net.input('mask', [1, 't'], 'int64'), { to: 1 }), net.ints([2])]);
    return net.op('Mul', [net.op('MatMul', [rows, net.noise([64, 64])]), mask]);
  });
  const feeds = texts().map((ids) => ({ ids: ints(ids.fill(0, 10)), mask: ints(ids.map(Math.sign)) }));
  expect((await quantized(source, { precision, feeds })).sqnr).toBeGreaterThan(30);
});

describe('in the file', () => {
  const feeds = texts().map((ids) => ({ ids: ints(ids) }));
  const largeConstants = (graph) =>
    graphOf(graph)
      .values()
      .flatMap(({ constant }) => (constant?.size >= 4096 ? [constant.type] : []));

  test.each(['int8', 'auto', 'weights'])(
    'an embedding table that is tied to the output layer is stored once, with %s',
    async (precision) => {
      const source = onTokens((net, ids) => {
        const table = net.noise([500, 64]);
        return net.op('MatMul', [norm(net, net.op('Gather', [table, ids])), net.op('Transpose', table)]);
      });
      const result = await quantized(source, { feeds, precision });
      expect(largeConstants(result.graph)).toEqual(['int8']);
      expect(result.sqnr).toBeGreaterThan(28);
    },
  );

  test.each(['int8', 'auto', 'weights'])('layers that share weights store them once, with %s', async (precision) => {
    const source = model(
      (net, x) => {
        const [up, down] = [net.noise([64, 256]), net.noise([256, 64])];
        const layer = (y) =>
          norm(net, net.op('Add', [y, net.op('MatMul', [net.op('Relu', net.op('MatMul', [y, up])), down])]));
        return layer(layer(layer(x)));
      },
      { shape: [1, 16, 64] },
    );
    const result = await quantized(source, { precision });
    expect(largeConstants(result.graph)).toEqual(['int8', 'int8']);
    expect(result.sqnr).toBeGreaterThan(25);
  });

  test.each([
    ['LSTM', 4],
    ['GRU', 3],
    ['RNN', 1],
  ])('a lone %s has int8 weights, which cost no kernel', async (type, gates) => {
    const weights = (net) =>
      net.floats(
        net.random.normals(gates * 64 * 64).map((v) => v / 10),
        [1, gates * 64, 64],
      );
    const result = await quantized(
      model((net, x) => net.op(type, [x, weights(net), weights(net)], { hidden_size: 64 }), { shape: [6, 1, 64] }),
    );
    expect([largeConstants(result.graph), result.kernels.operators]).toEqual([['int8', 'int8'], { [type]: 1 }]);
    expect(result.sqnr).toBeGreaterThan(35);
  });

  test.each(PRECISIONS)('every weight is accounted for, and a large float says why, under %s', async (precision) => {
    const source = model((net, x) => dense(net, dense(net, net.op('Add', [x, net.noise([64, 64])]))), {
      shape: [64, 64],
    });
    const result = await quantized(source, { precision, exclude: ['MatMul_2'] });
    const { largeFloats, ...counts } = result.weights;
    const total = result.graph.values().reduce((sum, { constant }) => sum + (constant?.size ?? 0), 0);
    expect(Object.values(counts).reduce((a, b) => a + b)).toBe(total);
    expect(largeFloats.map(({ type, reason }) => [type, reason])).toEqual([
      ['float32', 'excluded'],
      ['float16', "it is an operand of Add, not a layer's weight"],
    ]);
    expect(formatQuantizeSummary(result)).toContain('16 kB in float (excluded): MatMul_2');
  });
});

describe('with no samples', () => {
  test.each([
    [
      'an encoder',
      onTokens((net, ids) => block(net, net.op('Gather', [net.noise([500, 64]), ids]))),
      texts(9).map((ids) => ({ ids: ints(ids) })),
    ],
    [
      'a network on images of any size',
      model((net, x) => net.conv(net.block(x, { from: 3, to: 64 }), { from: 64, to: 64 }), {
        shape: ['n', 3, 'h', 'w'],
      }),
    ],
  ])('%s gets int8 weights and float arithmetic', async (_, source, feeds = samples(source, 2, { open: () => 5 })) => {
    const result = await quantize(source, { precision: 'weights' });
    expect([result.calibration.samples, result.fidelity.on, result.warnings]).toEqual([
      0,
      SYNTHETIC,
      [expect.stringMatching(/synthetic sample/)],
    ]);
    expect(result.output.bytes).toBeLessThan(0.35 * source.length);
    expect(Object.keys(result.kernels.operators).filter((type) => /Q|Integer/.test(type))).toEqual([]);
    expect(sqnr(await run(source, feeds), await run(result.model, feeds))).toBeGreaterThan(30);
  });

  test('any other precision is refused, and the error recommends this one', () =>
    expect(
      quantize(
        model((net, x) => net.conv(x)),
        {},
      ),
    ).rejects.toThrow(/--calib is missing.*--precision weights/));
});
