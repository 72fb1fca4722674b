import { describe, expect, test } from 'vitest';
import { lowerAffines } from '../../../src/passes/lower/activations/lower-affines.js';
import { lowerGateActivations } from '../../../src/passes/lower/activations/lower-gate-activations.js';
import { lowerSiluGates } from '../../../src/passes/lower/activations/lower-silu-gates.js';
import { padChannels } from '../../../src/passes/lower/channels/pad-channels.js';
import { lowerAveragePools } from '../../../src/passes/lower/resampling/lower-average-pools.js';
import { lowerConvTransposes } from '../../../src/passes/lower/resampling/lower-conv-transposes.js';
import { sinkDepthToSpace } from '../../../src/passes/lower/resampling/sink-depth-to-space.js';
import { foldAffinesBack } from '../../../src/passes/simplify/fold-affines.js';
import { float, model } from '../../support/build.js';
import { after, untouched, weightShapes } from '../../support/rewrites.js';
import { expectUntouched, PRECISIONS, quantized, rewritten, typesOf } from '../../support/run.js';

const between = (step, options) => (net, x) => net.conv(step(net, net.conv(x, options)));
const silu = (net, y) => net.op('Mul', [y, net.op('Sigmoid', y)]);

describe('lowerAffines', () => {
  test('makes one depthwise Conv of a chain', async () => {
    const make = between((net, y) => net.op('Add', [net.norm(net.op('Relu', y)), 1]));
    expect((await weightShapes(lowerAffines, make))[1]).toEqual([16, 1, 1, 1]);
  });
  test.each([
    ['the head', (net, x) => net.norm(net.block(x))],
    ['a float input', (net, x) => net.conv(net.norm(x))],
    ['a constant map', between((net, y) => net.op('Add', [y, net.noise([8, 8])]))],
  ])('leaves %s', (_, make) => untouched(lowerAffines, make));
});

describe('lowerAveragePools', () => {
  const pooled = (attributes) => between((net, y) => net.op('AveragePool', y, { kernel_shape: [3, 2], ...attributes }));
  test.each([{}, { strides: [3, 2] }, { auto_pad: 'VALID' }, { pads: [1, 0, 1, 1], count_include_pad: 1 }])(
    'makes a depthwise Conv with %o',
    async (attributes) => expect((await weightShapes(lowerAveragePools, pooled(attributes)))[1]).toEqual([16, 1, 3, 2]),
  );
  test.each([{ pads: [1, 0, 1, 1] }, { auto_pad: 'SAME_UPPER' }, { strides: [2, 2], ceil_mode: 1 }])(
    'leaves %o, where windows differ in their counts',
    (attributes) => untouched(lowerAveragePools, pooled(attributes)),
  );
  test('leaves a map smaller than the window', () =>
    untouched(lowerAveragePools, pooled({ strides: [3, 2] }), { shape: [1, 16, 2, 8] }));
  test('leaves a map of dynamic size, though the window fits the sample', () =>
    expectUntouched(model(pooled({}), { shape: [1, 16, 'h', 8] }), lowerAveragePools, { open: () => 8 }));
  test('leaves a dilated pool', () => untouched(lowerAveragePools, pooled({ dilations: [2, 2] }), { opset: 19 }));
  test('leaves the head', () =>
    untouched(lowerAveragePools, (net, x) => net.op('AveragePool', net.conv(x), { kernel_shape: [2, 2] })));
  test.each(PRECISIONS)(
    'a gate on a local average does not cut off the values that it averages, under %s',
    async (precision) => {
      const local = (net, y) =>
        net.op('AveragePool', y, { kernel_shape: [3, 3], pads: [1, 1, 1, 1], count_include_pad: 1 });
      const make = between((net, y) => net.op('Mul', [y, net.op('Relu', local(net, y))]));
      expect((await quantized(model(make), { precision })).sqnr).toBeGreaterThan(26);
    },
  );
});

describe('lowerGateActivations', () => {
  test.each([
    ['HardSwish', {}, ['Conv', 'Mul', 'Add', 'Clip', 'Mul', 'Conv']],
    ['HardSigmoid', { alpha: float(0.7), beta: float(0.2) }, ['Conv', 'Mul', 'Add', 'Clip', 'Conv']],
  ])('decomposes %s', async (type, attributes, types) =>
    expect(
      await after(
        lowerGateActivations,
        between((net, y) => net.op(type, y, attributes), { gain: () => 3 }),
        { opset: 14 },
      ),
    ).toEqual(types),
  );
  test('leaves the head', () =>
    untouched(lowerGateActivations, (net, x) => net.op('HardSwish', net.conv(x)), { opset: 14 }));
});

describe('lowerSiluGates', () => {
  test('beside a depthwise Conv', async () =>
    expect(await after(lowerSiluGates, between(silu, { group: 16 }))).toEqual([
      'Conv',
      'Conv',
      'Sigmoid',
      'Mul',
      'Conv',
    ]));
  test('not between dense ones', () => untouched(lowerSiluGates, between(silu)));
});

describe('ConvTranspose', () => {
  const up = (net, x, { from = 16, to = 8, k = 2, group = 1, ...attributes } = {}) =>
    net.op('ConvTranspose', [x, net.noise([from, to / group, k, k]), net.noise([to])], {
      strides: [k, k],
      group,
      ...attributes,
    });

  test.each([{}, { k: 3 }, { group: 4 }])('with %o becomes a Conv and a DepthToSpace', async (options) =>
    expect(await after(lowerConvTransposes, (net, x) => net.norm(up(net, x, options), 8))).toEqual([
      'Conv',
      'DepthToSpace',
    ]),
  );

  test.each([
    { k: 4, strides: [2, 2] },
    { k: 4, strides: [2, 2], pads: [1, 1, 1, 1], group: 2 },
    { k: 3, strides: [2, 2], pads: [1, 1, 1, 1], output_padding: [1, 1] },
    { pads: [1, 0, 0, 0] },
    { output_padding: [1, 1] },
    { strides: [2, 3] },
  ])('with %o becomes a Conv for each phase, at any size', async (options) => {
    const source = model((net, x) => up(net, x, options), { shape: ['n', 16, 'h', 'w'] });
    const graph = await rewritten(source, lowerConvTransposes, { open: (random) => 1 + random.int(9) });
    expect(typesOf(graph).filter((type) => type.startsWith('Conv'))).toEqual(['Conv']);
  });

  test('in one dimension runs in int8', async () => {
    const make = (net, x) => net.op('ConvTranspose', [x, net.noise([16, 16, 8])], { strides: [4], pads: [2, 2] });
    const { kernels, sqnr } = await quantized(model(make, { shape: [1, 16, 20] }), { precision: 'int8' });
    expect([kernels.integerConvs, kernels.operators.ConvTranspose]).toEqual([1, undefined]);
    expect(sqnr).toBeGreaterThan(30);
  });

  test.each([{ dilations: [2, 2] }, { output_shape: [15, 15] }])('with %o stays', (options) =>
    untouched(lowerConvTransposes, (net, x) => up(net, x, options)),
  );

  test('a narrow Conv after it moves ahead of the DepthToSpace', async () => {
    const make = (net, x) => net.conv(up(net, x), { from: 8, to: 3, k: 1 });
    expect(await after([lowerConvTransposes, sinkDepthToSpace], make)).toEqual(['Conv', 'Conv', 'DepthToSpace']);
  });

  test.each([
    { to: 3, k: 3 },
    { to: 8, k: 1 },
    { to: 3, k: 1, strides: [2, 2] },
  ])('one with %o does not', (options) =>
    untouched(sinkDepthToSpace, (net, x) =>
      net.conv(net.op('DepthToSpace', x, { blocksize: 2 }), { from: 4, ...options }),
    ),
  );
});

describe('padChannels', () => {
  test('pads a residual group for its depthwise Conv', async () => {
    const make = (net, x) => {
      const y = net.block(x, { to: 24 });
      return net.conv(net.op('Add', [y, net.op('Sigmoid', net.conv(y, { from: 24, to: 24, group: 24 }))]), {
        from: 24,
        to: 5,
      });
    };
    expect(await weightShapes(padChannels, make)).toEqual([
      [32, 16, 3, 3],
      [32, 1, 3, 3],
      [5, 32, 3, 3],
    ]);
  });
  test('pads an inserted depthwise Conv whose kernel is larger than 1×1', async () => {
    const pooled = (net, x) => net.op('AveragePool', net.conv(x, { to: 12 }), { kernel_shape: [3, 3] });
    const make = (net, x) => net.conv(net.norm(pooled(net, x), 12), { from: 12 });
    expect((await weightShapes([lowerAveragePools, foldAffinesBack, padChannels], make))[1]).toEqual([16, 1, 3, 3]);
  });
  test('does not pad for an elementwise Conv on a pooled map', async () => {
    const make = (net, x) => {
      const y = net.block(x, { to: 24 });
      return net.conv(net.op('Mul', [y, net.op('Add', [net.pool(y), 1])]), { from: 24 });
    };
    expect((await weightShapes([lowerAffines, padChannels], make))[1]).toEqual([24, 1, 1, 1]);
  });
  test.each([
    [
      'a Softmax over the channels',
      (net, x) => net.conv(net.op('Softmax', net.conv(x, { to: 10 }), { axis: 1 }), { from: 10 }),
    ],
    ['an output', (net, x) => [net.block(x, { to: 10 })].flatMap((y) => [y, net.conv(y, { from: 10 })])],
    ['a grouped reader', (net, x) => net.conv(net.block(x, { to: 10 }), { from: 10, group: 2 })],
    [
      'a reader of the shape',
      (net, x) =>
        [net.block(x, { to: 10 })].flatMap((y) => [
          net.op('Cast', net.op('Shape', y), { to: 1 }),
          net.conv(y, { from: 10 }),
        ]),
    ],
  ])('leaves %s', (_, make) => untouched(padChannels, make));
});

describe('on the runtime, between two Convs, nothing is left in float or transposed by', () => {
  const decomposed = (net, y) => net.op('Div', [net.op('Mul', [y, net.relu6(net.op('Add', [y, 3]))]), 6]);
  const resize = (attributes) => (net, y) => net.op('Resize', [y, undefined, net.floats([1, 1, 2, 3])], attributes);
  const cases = [
    ['BatchNormalization and Relu', (net, y) => net.op('Relu', net.norm(net.op('Add', [y, net.conv(y)])))],
    ['HardSwish', (net, y) => net.op('HardSwish', y)],
    [
      'a decomposed HardSwish with a shift',
      (net, y) => net.op('Add', [net.op('Mul', [decomposed(net, y), 0.5]), -0.4]),
    ],
    ['SiLU', silu],
    ['LeakyRelu', (net, y) => net.op('LeakyRelu', y)],
    ['a Relu that no kernel fuses', (net, y) => net.op('Add', [y, net.conv(net.op('Relu', y))])],
    ['AveragePool', (net, y) => net.op('AveragePool', y, { kernel_shape: [2, 2], strides: [2, 2] })],
    [
      'squeeze-and-excite',
      (net, y) =>
        net.op('Mul', [y, net.op('HardSigmoid', net.conv(net.op('ReduceMean', y, { axes: [2, 3] }), { k: 1 }))]),
    ],
    ['a nearest Resize', resize({})],
    ["PyTorch's nearest Resize", resize({ coordinate_transformation_mode: 'asymmetric', nearest_mode: 'floor' })],
    ['a Resize that does not just repeat', resize({ coordinate_transformation_mode: 'align_corners' })],
    [
      'ConvTranspose',
      (net, y) => net.op('Relu', net.op('ConvTranspose', [y, net.noise([16, 16, 2, 2])], { strides: [2, 2] })),
      3,
    ],
    ['a reflecting Pad', (net, y) => net.op('Pad', [y, net.ints([0, 0, 1, 1, 0, 0, 1, 1])], { mode: 'reflect' })],
    ['Concat', (net, y) => net.op('Concat', [net.block(y, { to: 8 }), net.block(y, { to: 8 })], { axis: 1 })],
  ];
  test.each(
    cases.flatMap(([name, step, transposes = 2]) =>
      ['default', 'fast'].map((effort) => [name, effort, step, transposes]),
    ),
  )('%s, at effort %s', async (_, effort, step, transposes) => {
    const { kernels, sqnr } = await quantized(
      model(between(step, { gain: () => 2 }), { opset: 14, shape: ['n', 16, 8, 8] }),
      { precision: 'int8', effort },
    );
    expect(kernels).toMatchObject({
      floatConvs: 0,
      operators: { QuantizeLinear: 1, DequantizeLinear: 1, Transpose: transposes },
    });
    expect(sqnr).toBeGreaterThan(26);
  });

  test('a HardSwish whose channels are alike needs no Conv for its gate', async () => {
    const source = model(
      between((net, y) => net.op('HardSwish', y), { gain: () => 2 }),
      { opset: 14 },
    );
    expect((await quantized(source, { precision: 'int8' })).kernels.operators).toMatchObject({
      QLinearConv: 2,
      Clip: 1,
      QLinearMul: 1,
    });
  });
});
