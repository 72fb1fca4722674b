/** Quantizes graph patterns that commonly break quantizers, and checks the kernels and the SQNR on the real runtime. */

import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { Tensor } from '../../src/ir/graph/tensor.js';
import { decodeModel, encodeModel } from '../../src/ir/onnx/codec.js';
import { float, model, Net } from '../support/build.js';
import { PRECISIONS, quantized, ROOT, run, samples, scratch, sqnr } from '../support/run.js';

const mapWeights = (value, change) =>
  Object.assign(value, { constant: Tensor.from('float32', value.constant.floats().map(change), value.constant.dims) });
const dense = (net, x, from, to) =>
  net.op('Add', [net.op('MatMul', [x, net.noise([from, to], () => Math.sqrt(to / from))]), net.noise([to])]);
const layerNorm = (net, x, size) =>
  net.op('LayerNormalization', [x, mapWeights(net.noise([size]), (v) => 1 + v), net.noise([size])]);

/** Each case has a name and a graph builder, and may have the builder's options and the expected kernel counts. */
const HAZARDS = [
  [
    'a signed tensor with three consumers',
    (net, x) => [net.conv(x)].map((y) => net.conv(net.op('Add', [net.op('Add', [y, net.conv(y)]), y]))),
  ],
  [
    'a Conv read by a Relu and a Concat',
    (net, x) => [net.conv(x)].map((y) => net.conv(net.op('Concat', [net.op('Relu', y), y], { axis: 1 }), { from: 32 })),
  ],
  [
    'a Relu after a Slice',
    (net, x) =>
      net.conv(net.op('Relu', net.op('Slice', [net.conv(x), net.ints([2]), net.ints([10]), net.ints([1])])), {
        from: 8,
      }),
  ],
  [
    'Clips that are not Relu6',
    (net, x) => net.conv(net.op('Clip', [net.conv(net.op('Clip', [net.conv(x), -1, 0.5])), 0.5])),
  ],
  [
    'a Clip whose ceiling is tiny',
    (net, x) => net.conv(net.op('Mul', [net.op('Clip', [net.conv(x, { gain: () => 0.01 }), 0, 0.01]), 100])),
  ],
  [
    'a Clip with a computed bound',
    (net, x) => net.conv(net.op('Clip', [net.conv(x), 0, net.op('ReduceMax', x, { keepdims: 0 })])),
  ],
  [
    'tiny weights beside a large bias',
    (net, x) =>
      net.conv(
        net.op('Conv', [x, net.noise([16, 16, 1, 1], (c) => [0, 1e-12][c] ?? 1), net.floats(Array(16).fill(2))]),
      ),
  ],
  [
    'a Relu that never fires',
    (net, x) => net.op('Add', [net.conv(net.op('Relu', net.op('Sub', [net.conv(x), 99]))), net.conv(x)]),
  ],
  ['a layer of zeros', (net, x) => net.conv(net.op('Add', [net.conv(x, { gain: () => 0 }), net.conv(x)]))],
  [
    'weights shared at two scales',
    (net, x) => {
      const shared = [net.noise([16, 16, 1, 1]), net.noise([16])];
      return [x, net.op('Mul', [net.block(x), 50])].map((y) => net.op('Conv', [y, ...shared]));
    },
  ],
  [
    'channels a thousand times apart around a depthwise Conv',
    (net, x) => {
      const y = net.block(x, { gain: (c) => 0.63 ** c });
      return net.conv(net.op('Relu', net.op('Conv', [y, net.noise([16, 1, 3, 3], (c) => 0.63 ** -c)], { group: 16 })));
    },
  ],
  [
    'a depthwise Conv with a multiplier',
    (net, x) => net.conv(net.block(net.block(x), { to: 32, group: 16 }), { from: 32 }),
  ],
  [
    'square Gemms in both layouts',
    (net, x) =>
      [0, 1].reduce(
        (y, transB) =>
          net.op('Gemm', [y, net.noise([24, 24], (r) => 1 + r / 8), net.noise([1, 24])], {
            transB,
            alpha: float(0.5),
            beta: float(3),
          }),
        x,
      ),
    { shape: [5, 24] },
  ],
  [
    'a stack of MatMul weights',
    (net, x) => dense(net, net.op('Relu', net.op('MatMul', [x, net.noise([2, 24, 24])])), 24, 8),
    { shape: [2, 6, 24] },
  ],
  ['a vector through a MatMul', (net, x) => dense(net, x, 64, 8), { shape: [64] }],
  [
    'a transformer block with a mask',
    (net, x) => {
      const normed = layerNorm(net, x, 24);
      const [q, k, v] = [0, 1, 2].map(() => dense(net, normed, 24, 24));
      const scores = net.op('Div', [net.op('MatMul', [q, net.op('Transpose', k, { perm: [0, 2, 1] })]), 5]);
      const mask = net.floats(
        Array.from({ length: 36 }, (_, i) => (i % 6 > i / 6 ? -3e38 : 0)),
        [6, 6],
      );
      const mixed = net.op('Add', [
        x,
        dense(net, net.op('MatMul', [net.op('Softmax', net.op('Add', [scores, mask])), v]), 24, 24),
      ]);
      return net.op('Add', [mixed, dense(net, net.op('Gelu', dense(net, layerNorm(net, mixed, 24), 24, 48)), 48, 24)]);
    },
    { opset: 20, shape: [1, 6, 24] },
    { integerMatMuls: 6, floatMatMuls: 2 },
  ],
  [
    'a ConvNeXt block',
    (net, x) => {
      const skip = net.conv(x);
      const last = layerNorm(net, net.op('Transpose', net.conv(skip, { group: 16 }), { perm: [0, 2, 3, 1] }), 16);
      const back = net.op('Transpose', dense(net, net.op('Gelu', dense(net, last, 16, 32)), 32, 16), {
        perm: [0, 3, 1, 2],
      });
      return net.conv(net.op('Add', [skip, net.op('Mul', [back, net.noise([16, 1, 1])])]));
    },
    { opset: 20 },
  ],
  [
    'squeeze-and-excite through Gemms',
    (net, x) => {
      const y = net.block(x);
      const gate = net.op(
        'HardSigmoid',
        dense(net, net.op('Relu', dense(net, net.op('Flatten', net.pool(y)), 16, 4)), 4, 16),
      );
      return net.conv(net.op('Mul', [y, net.op('Reshape', [gate, net.ints([-1, 16, 1, 1])])]));
    },
  ],
  [
    'a Softmax between layers',
    (net, x) => net.conv(net.op('Softmax', net.conv(x), { axis: 1 })),
    {},
    { operators: { Softmax: 1 } },
  ],
  ["a Sigmoid's far tail", (net, x) => net.op('Sigmoid', net.op('Sub', [net.conv(x, { gain: () => 0.5 }), 12]))],
  [
    'a channel mask before a Softmax',
    (net, x) =>
      net.conv(
        net.op('Softmax', net.op('Add', [net.conv(x), net.floats(Array(16).fill(0).fill(-1e4, 12), [16, 1, 1])]), {
          axis: 1,
        }),
      ),
  ],
  [
    'a weight behind CastLike',
    (net, x) => net.op('Conv', [x, net.op('CastLike', [net.noise([16, 16, 1, 1]), x])]),
    { opset: 18 },
  ],
  [
    'a Resize of the channels',
    (net, x) =>
      net.conv(net.op('Resize', [net.block(x, { to: 10 }), undefined, net.floats([2, 1])], { axes: [1, 2] }), {
        from: 20,
      }),
    { opset: 18 },
  ],
  [
    'a Relu after the last Gemm',
    (net, x) => net.op('Relu', dense(net, x, 24, 24)),
    { shape: [4, 24] },
    { floatMatMuls: 0 },
  ],
  [
    'a signed Clip after a pool',
    (net, x) => net.conv(net.op('Clip', [net.op('AveragePool', net.conv(x), { kernel_shape: [2, 2] }), -1, 2])),
  ],
  [
    'a flattened feature map',
    (net, x) => dense(net, net.op('Flatten', net.block(x, { gain: (c) => 0.8 ** c })), 1024, 10),
  ],
  [
    'an overlapping ConvTranspose',
    (net, x) =>
      net.conv(net.op('ConvTranspose', [net.block(x), net.noise([16, 8, 3, 3])], { group: 2, strides: [2, 2] })),
  ],
  [
    'one spatial axis',
    (net, x) =>
      net.op(
        'Conv',
        [
          net.op('Relu', net.op('Conv', [x, net.noise([16, 3, 4])], { auto_pad: 'SAME_LOWER', strides: [3] })),
          net.noise([4, 16, 2]),
        ],
        { dilations: [3] },
      ),
    { shape: [2, 3, 50] },
  ],
  [
    'three spatial axes',
    (net, x) =>
      net.op('Conv', [
        net.op('Relu', net.norm(net.op('Conv', [x, net.noise([16, 2, 3, 3, 3])]))),
        net.noise([4, 16, 1, 1, 1]),
      ]),
    { shape: [1, 2, 5, 6, 7] },
  ],
  [
    'the AveragePools that the integer kernel gets wrong',
    (net, x) => {
      const overhanging = net.op('AveragePool', net.block(x), {
        kernel_shape: [3, 3],
        strides: [2, 2],
        pads: [1, 1, 1, 1],
        ceil_mode: 1,
        count_include_pad: 1,
      });
      return net.conv(net.op('AveragePool', net.block(overhanging), { kernel_shape: [2, 2], dilations: [2, 2] }));
    },
    { opset: 19 },
  ],
  [
    'a Concat of one, and of one tensor twice',
    (net, x) =>
      [net.op('Concat', net.block(x), { axis: 1 })].map((y) =>
        net.conv(net.op('Concat', [y, y], { axis: 1 }), { from: 32 }),
      ),
  ],
  ['a Split with an unused part', (net, x) => net.conv(net.split(net.block(x), 2, { axis: 1 })[1], { from: 8 })],
  ['an inner tensor that is an output', (net, x) => [net.conv(x)].flatMap((y) => [y, net.conv(net.op('Relu', y))])],
  ['an input that is an output', (net, x) => [x, net.conv(x)]],
  [
    'a NaN that a Where discards',
    (net, x) =>
      [net.block(x)].map((y) =>
        net.conv(net.op('Where', [net.op('Greater', [y, 0]), net.op('Div', [net.op('Mul', [y, y]), y]), 0])),
      ),
  ],
  [
    'tensor names that collide with generated ones',
    (net, x) => {
      const rename = (value, name) => {
        value.producer.name = '';
        value.producer.setOutput(0, net.graph.define(name));
        return net.graph.define(name);
      };
      const y = rename(net.op('Relu', rename(net.conv(x), 'x_quantized')), 'x_scale');
      return rename(net.conv(rename(net.op('Add', [y, y]), 'x_scale_float')), 'выход/0:0');
    },
  ],
];

test.each(HAZARDS.map(([name, make, options = {}]) => [name, make, options]))(
  '%s, by default',
  async (_, make, options) => {
    const { sqnr, warnings } = await quantized(model(make, options));
    expect(warnings.filter((text) => text.startsWith('Left out'))).toEqual([]);
    expect(sqnr).toBeGreaterThan(24);
  },
);

/** Writes a device file whose float layers are so slow that the default precision chooses int8 even for a tiny graph. */
function writeSlowFloatDevice() {
  const device = JSON.parse(readFileSync(join(ROOT, 'bin', 'devices', 'x64-avx2.json'), 'utf8'));
  for (const [kernel, rates] of Object.entries(device.rates))
    if (/^float.*(Conv|Pointwise|Depthwise|Grouped|Gemm)/.test(kernel))
      device.rates[kernel] = rates.map((rate) => 100 * rate);
  const path = join(scratch(), 'device.json');
  writeFileSync(path, JSON.stringify(device));
  return path;
}

test.each(HAZARDS.map(([name, make, options = {}]) => [name, make, options]))(
  '%s, by default on a CPU where int8 pays',
  async (_, make, options) => {
    const { kernels, sqnr, warnings } = await quantized(model(make, options), { device: writeSlowFloatDevice() });
    expect(warnings.filter((text) => text.startsWith('Left out'))).toEqual([]);
    expect(kernels.integerConvs + kernels.integerMatMuls).toBeGreaterThan(0);
    expect(sqnr).toBeGreaterThan(24);
  },
);

test.each(HAZARDS.map(([name, make, options = {}, kernels = {}]) => [name, make, options, kernels]))(
  '%s',
  async (_, make, options, kernels) => {
    const result = await quantized(model(make, options), { precision: 'int8' });
    expect(result.kernels).toMatchObject({ floatConvs: 0, ...kernels });
    expect(result.kernels.integerConvs + result.kernels.integerMatMuls).toBeGreaterThan(0);
    expect(result.sqnr).toBeGreaterThan(24);
  },
);

test.each(PRECISIONS)('boxes do not round the scores away, under %s', async (precision) => {
  const source = model((net, x) => {
    const y = net.block(x);
    return net.op(
      'Concat',
      [net.op('Mul', [net.conv(y, { to: 4 }), 1000]), net.op('Sigmoid', net.conv(y, { to: 4 }))],
      { axis: 1 },
    );
  });
  expect((await quantized(source, { precision, keep: (index) => index >= 4 * 64 })).sqnr).toBeGreaterThan(30);
});

test.each(PRECISIONS)('a side input may leave its calibrated range, under %s', async (precision) => {
  const source = model((net, x) => net.conv(net.op('Tanh', net.op('Mul', [net.block(x), net.input('factor', [1])]))));
  const feeds = samples(source, 40).map((feed, i) => ({
    ...feed,
    factor: { ...feed.factor, data: Float32Array.of(i < 32 ? 1 : 1.5) },
  }));
  const { graph, sqnr } = await quantized(source, { precision, feeds });
  expect([...graph.find('factor').consumers].map(({ type }) => type)).toEqual(['Mul']);
  expect(sqnr).toBeGreaterThan(26);
});

test.each(PRECISIONS)('a float consumer of the input gets it unrounded, under %s', async (precision) => {
  const { graph } = await quantized(
    model((net, x) => [net.conv(x), net.op('Sin', x)]),
    { precision },
  );
  expect(graph.outputs[1].producer.input.name).toBe('x');
});

test.each(PRECISIONS)('every sample has its own size, under %s', async (precision) => {
  const source = model((net, x) => net.conv(net.op('Resize', [net.block(x), undefined, net.floats([1, 1, 2, 2])])), {
    shape: ['n', 16, 'h', 'w'],
  });
  const { sqnr, kernels } = await quantized(source, {
    precision,
    feeds: samples(source, 40, { open: ({ int }) => 1 + int(7) }),
  });
  expect(sqnr).toBeGreaterThan(28);
  if (precision === 'int8') expect(kernels.floatConvs).toBe(0);
});

test.each(PRECISIONS)('uint8 and int64 inputs, under %s', async (precision) => {
  const net = new Net();
  net.graph.inputs.length = 0;
  const pixels = net.op('Cast', net.input('pixels', [1, 16, 4, 4], 'uint8'), { to: 1 });
  const embedded = net.op('Gather', [net.noise([5, 16, 1, 1]), net.input('id', [1], 'int64')]);
  const source = net.finish(net.conv(net.op('Add', [net.block(net.op('Div', [pixels, 255])), embedded])));
  const feeds = Array.from({ length: 40 }, (_, i) => ({
    pixels: { type: 'uint8', dims: [1, 16, 4, 4], data: Uint8Array.from({ length: 256 }, () => net.random.int(256)) },
    id: { type: 'int64', dims: [1], data: BigInt64Array.of(BigInt(i % 5)) },
  }));
  expect((await quantized(source, { precision, feeds })).sqnr).toBeGreaterThan(28);
});

test.each(PRECISIONS)('a subgraph reads an outer tensor and an outer weight, under %s', async (precision) => {
  const net = new Net();
  const y = net.block(net.x, { gain: (c) => 0.7 ** c });
  const weight = net.noise([16, 16, 1, 1]);
  const choice = net.op('If', net.op('Greater', [net.op('ReduceSum', net.x, { keepdims: 0 }), 0]));
  const proto = decodeModel(net.finish(choice, net.op('Conv', [y, weight])));
  const branch = (name, opType, input) => ({
    name,
    type: 5,
    g: { name, node: [{ opType, input, output: [name] }], output: [{ name }] },
  });
  proto.graph.node.find(({ opType }) => opType === 'If').attribute = [
    branch('then_branch', 'Conv', [y.name, weight.name]),
    branch('else_branch', 'Abs', [y.name]),
  ];
  proto.graph.node.reverse();
  expect((await quantized(encodeModel(proto), { precision })).sqnr).toBeGreaterThan(28);
});

test.each(PRECISIONS)("another domain's operator passes through, under %s", async (precision) => {
  const proto = decodeModel(model((net, x) => net.conv(net.op('QuickGelu', net.conv(x)))));
  proto.graph.node[1].domain = 'com.microsoft';
  proto.opsetImport.push({ domain: 'com.microsoft', version: 1 });
  const { graph, sqnr } = await quantized(encodeModel(proto), { precision });
  expect([graph.nodes().filter(({ domain }) => domain).length, sqnr > 28]).toEqual([1, true]);
});

test('an operator that the runtime lacks is named', async () => {
  await expect(quantized(model((net, x) => net.op('Imagined', net.conv(x))))).rejects.toThrow(
    /ONNX Runtime cannot run.*Imagined/,
  );
});

/** Calibrates at one size, and returns the SQNR at another: the lowest under any of `PRECISIONS`. */
async function measureAtAnotherSize(source, calibrated, used) {
  const feeds = samples(source, 4, { open: () => used });
  const scores = [];
  for (const precision of PRECISIONS) {
    const { graph } = await quantized(source, { precision, feeds: samples(source, 40, { open: () => calibrated }) });
    scores.push(sqnr(await run(source, feeds), await run(graph, feeds)));
  }
  return Math.min(...scores);
}

test.each([
  [
    'a scale on tokens',
    ['n', 16, 't'],
    7,
    (net, x) =>
      dense(
        net,
        net.op(
          'HardSwish',
          net.op('Mul', [net.op('Transpose', net.op('Conv', [x, net.noise([16, 16, 1])]), { perm: [0, 2, 1] }), 2]),
        ),
        16,
        8,
      ),
  ],
  [
    'a Reshape that keeps the channels by chance',
    ['n', 16, 4, 4],
    1,
    (net, x) => net.op('Reshape', [net.conv(x, { gain: (c) => 0.7 ** c }), net.ints([1, -1, 16])]),
  ],
  [
    'a pool over the batch',
    ['n', 16, 8],
    2,
    (net, x) =>
      net.op('AveragePool', net.op('Transpose', net.op('Conv', [x, net.noise([16, 16, 1])]), { perm: [2, 1, 0] }), {
        kernel_shape: [2],
      }),
  ],
])('%s holds at another size', async (_, shape, calibrated, make) =>
  expect(await measureAtAnotherSize(model(make, { opset: 14, shape }), calibrated, 3)).toBeGreaterThan(26),
);

test.each(PRECISIONS.flatMap((precision) => [13, 14].map((opset) => [opset, precision])))(
  'a MatMul at opset %i still takes an empty tensor, under %s',
  async (opset, precision) => {
    const source = model((net, x) => dense(net, x, 16, 8), { opset, shape: [1, 't', 16] });
    const { graph } = await quantized(source, { precision, feeds: samples(source, 40, { open: () => 5 }) });
    expect(Object.values((await run(graph, samples(source, 1, { open: () => 0 })))[0])[0].dims).toEqual([1, 0, 8]);
  },
);

test.each(PRECISIONS)('a layer may get no rows on some samples, under %s', async (precision) => {
  const source = model(
    (net, x) => {
      const chosen = net.op(
        'Compress',
        [x, net.op('Greater', [net.op('ReduceMax', x, { axes: [1], keepdims: 0 }), 2.2])],
        { axis: 0 },
      );
      return dense(net, net.op('Relu', dense(net, chosen, 16, 16)), 16, 8);
    },
    { shape: [6, 16] },
  );
  expect((await quantized(source, { precision, feeds: samples(source, 80) })).sqnr).toBeGreaterThan(20);
});

test.each(PRECISIONS)('scores survive in a Concat that a layer reads too, under %s', async (precision) => {
  const source = model((net, x) => {
    const joined = net.op('Concat', [net.conv(x, { gain: () => 500 }), net.op('Sigmoid', net.conv(x))], { axis: 1 });
    return [joined, net.conv(joined, { from: 32 })];
  });
  expect(
    (await quantized(source, { precision, keep: (index, dims) => dims[1] === 16 || index >= 16 * 64 })).sqnr,
  ).toBeGreaterThan(28);
});
