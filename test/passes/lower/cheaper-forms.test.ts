import { describe, expect, test } from 'vitest';
import { decomposeMish } from '../../../src/passes/lower/activations/decompose-mish.js';
import { decomposePrelu } from '../../../src/passes/lower/activations/decompose-prelu.js';
import { decomposeSoftmax } from '../../../src/passes/lower/activations/decompose-softmax.js';
import { fuseHardSwish } from '../../../src/passes/lower/activations/fuse-hard-swish.js';
import { fuseRescalings } from '../../../src/passes/lower/activations/fuse-rescalings.js';
import { foldShuffles } from '../../../src/passes/lower/channels/fold-shuffles.js';
import { fuseChannelShuffles } from '../../../src/passes/lower/channels/fuse-channel-shuffles.js';
import { mergeGroups } from '../../../src/passes/lower/channels/merge-groups.js';
import { mergeSiblingConvs } from '../../../src/passes/lower/channels/merge-sibling-convs.js';
import { foldFocus } from '../../../src/passes/lower/first-layers/fold-focus.js';
import { pointwiseBeforeResize } from '../../../src/passes/lower/resampling/pointwise-before-resize.js';
import { model } from '../../support/build.js';
import { after, atAnySize, untouched, weightShapes } from '../../support/rewrites.js';
import { quantized } from '../../support/run.js';

describe('a decomposed HardSwish', () => {
  const swish = (net, x, offset = 3) => net.op('Div', [net.op('Mul', [x, net.relu6(net.op('Add', [x, offset]))]), 6]);

  test('becomes a HardSigmoid and a Mul', async () =>
    expect(await atAnySize(fuseHardSwish, swish)).toEqual(['HardSigmoid', 'Mul']));

  test.each([
    ['an offset for each channel', (net, x) => swish(net, x, net.noise([16, 1, 1]))],
    ['no upper bound', (net, x) => net.op('Mul', [x, net.op('Relu', net.op('Add', [x, 3]))])],
    [
      'a gate that others read',
      (net, x) => [net.relu6(net.op('Add', [x, 3]))].flatMap((y) => [y, net.op('Mul', [x, y])]),
    ],
  ])('with %s stays', (_, make) => untouched(fuseHardSwish, make));
});

describe('a Focus layer', () => {
  const focus =
    (starts, options = {}) =>
    (net, x) => {
      const phases = starts.map((start) =>
        net.op('Slice', [x, ...[start, [99, 99], [2, 3], [2, 2]].map((list) => net.ints(list))]),
      );
      return net.conv(net.op('Concat', phases, { axis: 1 }), { from: 12, ...options });
    };
  const PHASES = [
    [0, 0],
    [1, 0],
    [0, 1],
    [1, 1],
  ];
  const image = { shape: [1, 3, 8, 8] };

  test.each([{}, { strides: [2, 2] }])('with %o is one Conv of twice the size', async (options) =>
    expect(await weightShapes(foldFocus, focus(PHASES, options), image)).toEqual([[16, 3, 6, 6]]),
  );

  test.each([{ group: 2 }, { dilations: [2, 2] }])('with %o stays', (options) =>
    untouched(foldFocus, focus(PHASES, options), image),
  );

  test('stays where the size is dynamic, and so may be odd', async () =>
    expect(await after(foldFocus, focus(PHASES), { shape: [1, 3, 'h', 'w'] }, { open: () => 8 })).toContain('Concat'));
});

describe('a channel shuffle', () => {
  const shuffled = (net, x, perm = [0, 2, 1, 3, 4]) =>
    net.op('Reshape', [
      net.op('Transpose', net.op('Reshape', [x, net.ints([1, 2, 8, 8, 8])]), { perm }),
      net.ints([1, 16, 8, 8]),
    ]);

  test('moves into the Conv before it', async () =>
    expect(
      await after([fuseChannelShuffles, foldShuffles], (net, x) => shuffled(net, net.block(x, { k: 1, group: 2 }))),
    ).toEqual(['Conv', 'Relu']));

  test('moves into the Convs after it', async () =>
    expect(
      await after([fuseChannelShuffles, foldShuffles], (net, x) =>
        [shuffled(net, x)].flatMap((y) => [net.conv(y), net.conv(y)]),
      ),
    ).toEqual(['Conv', 'Conv']));

  test('is a Gather before a depthwise reader', async () =>
    expect(
      await after([fuseChannelShuffles, foldShuffles], (net, x) => net.conv(shuffled(net, x), { group: 16 })),
    ).toEqual(['Gather', 'Conv']));

  const atDynamicSizes = (net, x, perm) => {
    const grouped = net.op('Reshape', [
      x,
      net.op('Concat', [sizes(net, x, 0, 1), net.ints([2, 8]), sizes(net, x, 2, 4)], { axis: 0 }),
    ]);
    return net.op('Reshape', [net.op('Transpose', grouped, { perm }), net.op('Shape', x)]);
  };
  const sizes = (net, x, from, to) => net.op('Slice', [net.op('Shape', x), net.ints([from]), net.ints([to])]);

  test('with a Split after it is a Gather for each part, at any size', async () =>
    expect(
      await atAnySize(fuseChannelShuffles, (net, x) =>
        net.split(atDynamicSizes(net, x, [0, 2, 1, 3, 4]), 2, { axis: 1 }, net.ints([6, 10])),
      ),
    ).toEqual(['Gather', 'Gather']));

  const deinterleaved = (batch) => (net, x) => {
    const pairs = net.op('Transpose', net.op('Reshape', [x, net.ints([8 * batch, 2, 64])]), { perm: [1, 0, 2] });
    const parts = net.op('Reshape', [pairs, net.ints([2, -1, 8, 8, 8])]);
    return [0, -1].map((part) => net.op('Gather', [parts, net.graph.scalar(part, 'int64')]));
  };

  test('that separates even and odd channels is two Gathers', async () =>
    expect(await after(fuseChannelShuffles, deinterleaved(1))).toEqual(['Gather', 'Gather']));

  test.each([
    ['pixels among the planes', (net, x) => shuffled(net, x, [0, 1, 3, 2, 4]), {}],
    ['the batch among the channels', deinterleaved(2), { shape: [2, 16, 8, 8] }],
    ['a dynamic batch that moves', (net, x) => atDynamicSizes(net, x, [1, 0, 2, 3, 4]), { shape: ['n', 16, 8, 8] }],
  ])('with %s stays', (_, make, options) => untouched(fuseChannelShuffles, make, options));

  test('lets equalization scales through to the layers around it', async () => {
    const uneven = (c) => (c % 3 ? 1 : 1 / 40);
    const source = model((net, x) => {
      const y = shuffled(net, net.block(net.block(x), { group: 16, gain: uneven }));
      return net.conv(net.conv(y, { group: 16, gain: (c) => 1 / uneven((c % 2) * 8 + (c >> 1)) }));
    });
    expect((await quantized(source, { precision: 'int8' })).sqnr).toBeGreaterThan(28);
  });
});

describe('narrow Convs on one tensor', () => {
  const heads =
    (options = [{}, {}, {}], finish = (_net, y, _to) => y) =>
    (net, x) =>
      [1, 4, 10].map((to, head) => finish(net, net.conv(x, { to, ...options[head] }), to));

  test('become one, and a Split', async () =>
    expect(await atAnySize(mergeSiblingConvs, heads())).toEqual(['Conv', 'Split']));

  test('take the depthwise Convs after them along', async () =>
    expect(
      await atAnySize(
        mergeSiblingConvs,
        heads(undefined, (net, y, to) => net.conv(y, { from: to, to, group: to })),
      ),
    ).toEqual(['Conv', 'Conv', 'Split']));

  test('leave differing depthwise Convs after the Split', async () => {
    const filter = (net, y, to) => net.conv(y, { from: to, to, group: to, k: to === 4 ? 5 : 3 });
    expect(await atAnySize(mergeSiblingConvs, heads(undefined, filter))).toEqual([
      'Conv',
      'Split',
      'Conv',
      'Conv',
      'Conv',
    ]);
  });

  test.each([
    ['different kernels or strides', [{}, { k: 1 }, { strides: [2, 2] }]],
    ['whole blocks of channels', [{ to: 16 }, { to: 32 }, { to: 16 }]],
  ])('with %s stay', (_, options) => untouched(mergeSiblingConvs, heads(options)));

  test('keep small scores beside large boxes', async () => {
    const source = model(
      (net, x) => {
        const y = net.block(net.block(x, { from: 64, to: 64 }), { from: 64, to: 64 });
        return [net.conv(y, { from: 64, to: 4, gain: () => 300 }), net.conv(y, { from: 64, to: 1 })];
      },
      { shape: [1, 64, 16, 16] },
    );
    const { kernels, sqnr } = await quantized(source);
    expect(kernels.integerConvs + kernels.floatConvs).toBe(3);
    expect(sqnr).toBeGreaterThan(28);
  });
});

describe('a scale and a shift between float Convs', () => {
  const rescaled =
    (scale, shift = () => 0.5) =>
    (net, x) =>
      net.conv(net.op('Add', [net.op('Mul', [net.block(x), scale]), shift(net)]));

  test('after a Relu become an elementwise Conv', async () =>
    expect(await atAnySize(fuseRescalings, rescaled(2))).toEqual(['Conv', 'Relu', 'Conv', 'Conv']));

  test('after a HardSwish become an elementwise Conv', async () => {
    const make = (net, x) => net.conv(net.op('Add', [net.op('HardSwish', net.conv(x)), 0.5]));
    expect(await atAnySize(fuseRescalings, make, { opset: 14 })).toEqual(['Conv', 'HardSwish', 'Conv', 'Conv']);
  });
});

describe('a grouped Conv', () => {
  const wide = { shape: [1, 128, 24, 24] };
  const grouped = (group) => (net, x) => net.block(x, { from: 128, to: 128, group });

  test('becomes dense Convs between a Split and a Concat', async () => {
    const types = await atAnySize(mergeGroups, grouped(32), { channels: 128, least: 20 });
    expect([types[0], types.at(-1), new Set(types).size]).toEqual(['Split', 'Concat', 4]);
  });

  test('stays if it is depthwise', () => untouched(mergeGroups, grouped(128), wide));

  test('runs in int8', async () => {
    const { kernels, sqnr } = await quantized(
      model(
        (net, x) => net.conv(grouped(32)(net, net.conv(x, { from: 128, to: 128, k: 1 })), { from: 128, k: 1 }),
        wide,
      ),
      { precision: 'int8' },
    );
    expect(kernels).toMatchObject({ floatConvs: 0, operators: { QuantizeLinear: 1, DequantizeLinear: 1 } });
    expect(sqnr).toBeGreaterThan(28);
  });
});

describe('a 1×1 Conv after a Resize', () => {
  const make =
    ({ mode = 'linear', factor = 2, ...options }) =>
    (net, x) =>
      net.conv(net.op('Resize', [x, undefined, net.floats([1, 1, factor, factor])], { mode }), {
        k: 1,
        to: 4,
        ...options,
      });

  test('moves before it', async () =>
    expect(await atAnySize(pointwiseBeforeResize, make({}))).toEqual(['Conv', 'Resize']));

  test.each([{ k: 3 }, { to: 32 }, { factor: 0.5 }, { mode: 'cubic' }])('with %o stays', (options) =>
    untouched(pointwiseBeforeResize, make(options)),
  );
});

describe('Mish', () => {
  test.each([
    ['as one operator', (net, x) => net.op('Mish', net.op('Mul', [x, 10]))],
    ['decomposed', (net, x) => net.op('Mul', [x, net.op('Tanh', net.op('Softplus', x))])],
  ])('%s needs no logarithm', async (_, make) =>
    expect((await atAnySize(decomposeMish, make, { opset: 18 })).filter((type) => /Mish|Soft|Sigm/.test(type))).toEqual(
      ['Sigmoid'],
    ),
  );

  test('another gate stays', () =>
    untouched(decomposeMish, (net, x) => net.op('Mul', [x, net.op('Tanh', net.op('Softsign', x))])));
});

describe('PRelu', () => {
  const prelu = (dims) => (net, x) => net.op('PRelu', [x, net.noise(dims)]);

  test('becomes a Clip, a Mul and an Add, or a LeakyRelu', async () => {
    expect(await atAnySize(decomposePrelu, prelu([16, 1, 1]))).toEqual(['Clip', 'Mul', 'Add']);
    expect(await atAnySize(decomposePrelu, prelu([1]))).toEqual(['LeakyRelu']);
  });

  test('with a slope for each column stays', () => untouched(decomposePrelu, prelu([8])));

  test('between Convs runs in int8', async () => {
    const { kernels, sqnr } = await quantized(
      model((net, x) => net.conv(prelu([16, 1, 1])(net, net.conv(x)))),
      { precision: 'int8' },
    );
    expect(kernels.operators).toMatchObject({ QuantizeLinear: 1, DequantizeLinear: 1, QLinearAdd: 1 });
    expect(sqnr).toBeGreaterThan(28);
  });
});

describe('a Softmax', () => {
  const betweenTransposes = (net, x) =>
    net.op('Transpose', net.op('Softmax', net.op('Transpose', x, { perm: [0, 2, 3, 1] })), { perm: [0, 3, 1, 2] });

  test.each([
    ['across channels', (net, x) => net.op('Softmax', x, { axis: 1 })],
    ['between Transposes', betweenTransposes],
  ])('%s becomes arithmetic on planes', async (_, make) =>
    expect(await atAnySize(decomposeSoftmax, make, { least: 16 })).toEqual([
      'ReduceMax',
      'Sub',
      'Exp',
      'ReduceSum',
      'Div',
    ]),
  );

  test.each([
    ['on the last axis', -1, [1, 16, 32, 16]],
    ['on a small map', 1, [1, 16, 4, 4]],
  ])('%s stays', (_, axis, shape) =>
    untouched(decomposeSoftmax, (net, x) => net.op('Softmax', x, { axis }), { shape }),
  );
});
