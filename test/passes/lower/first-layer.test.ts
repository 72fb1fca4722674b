import { describe, expect, test } from 'vitest';
import { setPrecision } from '../../../src/ir/graph/precision.js';
import { interleaveInputChannels } from '../../../src/passes/lower/first-layers/interleave-input-channels.js';
import { padFirstLayer } from '../../../src/passes/lower/first-layers/pad-first-layer.js';
import { spaceToDepth } from '../../../src/passes/lower/first-layers/space-to-depth.js';
import { unrollFirstLayer } from '../../../src/passes/lower/first-layers/unroll-first-layer.js';
import { model, random } from '../../support/build.js';
import { after, atAnySize, untouched, weightShapes } from '../../support/rewrites.js';
import { expectUntouched, nodesOf, quantized, samples } from '../../support/run.js';

const first = (options) => (net, x) => net.conv(x, { from: 3, strides: [2, 2], ...options });
const transposed = (options) => (net, x) => first(options)(net, net.op('Transpose', x, { perm: [0, 3, 1, 2] }));
const image = { shape: ['n', 3, 12, 16] };
const odd = { shape: [1, 3, 11, 15] };
const channelsLast = { shape: ['n', 12, 16, 3] };
const paddings = [{}, { pads: [0, 0, 1, 1] }, { auto_pad: 'SAME_UPPER' }, { auto_pad: 'SAME_LOWER' }];

describe('the first layer', () => {
  test('is padded to four channels', async () =>
    expect(await weightShapes(padFirstLayer, first(), odd)).toEqual([[16, 4, 3, 3]]));
  test('but not channels-last', () => untouched(padFirstLayer, transposed(), channelsLast));
  test('nor with too few outputs for the fast kernel', () => untouched(padFirstLayer, first({ to: 6 }), image));

  test.each([...paddings, { k: 4, strides: [4, 4], pads: [0, 0, 0, 0] }, { k: 6, pads: [2, 2, 2, 2] }])(
    'with a large kernel and %o gets a SpaceToDepth',
    async (options) =>
      expect(await after(spaceToDepth, first({ k: 7, ...options }), image)).toEqual(['SpaceToDepth', 'Conv']),
  );
  test('but not on odd sizes', () => untouched(spaceToDepth, first({ k: 7 }), odd));
  test('nor dilated', () => untouched(spaceToDepth, first({ k: 5, dilations: [2, 2] }), image));
  test('nor on dynamic sizes', () =>
    expectUntouched(model(first({ k: 7 }), { shape: [1, 3, 'h', 'w'] }), spaceToDepth, { open: () => 8 }));
});

describe('unrollFirstLayer', () => {
  const photo = { shape: ['n', 3, 96, 96] };

  test.each([...paddings, { pads: [0, 0, 0, 0] }])('with %o makes a 1×1 Conv, in either layout', async (options) => {
    expect(await weightShapes(unrollFirstLayer, first(options), photo)).toEqual([[16, 36, 1, 1]]);
    expect(await weightShapes(unrollFirstLayer, transposed(options), { shape: [2, 96, 96, 3] })).toEqual([
      [16, 36, 1, 1],
    ]);
  });

  test.each(Array.from({ length: 16 }, (_, seed) => seed))('keeps the numbers of random window %i', async (seed) => {
    const { int, pick } = random(seed);
    const channels = 1 + int(3);
    const kernel = [1 + int(4), 3 + int(2)];
    const strides = [1 + int(3), pick([1, 2, 4])];
    const pads = [0, 0, 0, 0].map(() => int(4));
    const make = (net, x) => net.op('Conv', [x, net.noise([16, channels, ...kernel])], { strides, pads });
    const shape = [1 + int(2), channels, ...strides.map((stride) => 50 * stride + int(8))];
    expect(await weightShapes(unrollFirstLayer, make, { shape })).toEqual([[16, 4 * channels * kernel[0], 1, 1]]);
  });

  test.each([
    ['a small image', {}, image],
    ['a huge image', { strides: [1, 1] }, { shape: [1, 3, 520, 520] }],
    ['a large kernel', { k: 5 }, photo],
    ['a narrow kernel', { k: 2 }, photo],
    ['stride 3', { strides: [1, 3] }, photo],
    ['dilation', { dilations: [2, 2] }, photo],
    ['four channels', { from: 4 }, { shape: [1, 4, 96, 96] }],
  ])('leaves %s', (_, options, input) => untouched(unrollFirstLayer, first(options), input));
  test.each([
    ['Unsqueeze', (net, x) => net.op('Unsqueeze', [x, net.ints([0, 1])])],
    ['Reshape', (net, x) => net.op('Reshape', [x, net.ints([1, 1, -1, 64])])],
    ['broadcasting', (net, x) => net.op('Mul', [x, net.noise([1, 1, 1, 64])])],
  ])('leaves a first axis that %s makes the height', (_, asImage) => {
    const source = model((net, x) => net.conv(asImage(net, x), { from: 1 }), { shape: ['frames', 64] });
    return expectUntouched(source, unrollFirstLayer, { open: () => 64 });
  });
  test('leaves dynamic sizes', () =>
    expectUntouched(model(first(), { shape: [1, 3, 'h', 'w'] }), unrollFirstLayer, { open: () => 96 }));

  test.each([
    ['planes', first(), photo],
    ['an odd width', first({ pads: [0, 0, 0, 0] }), photo],
    ['pixels', transposed(), { shape: ['n', 96, 96, 3] }],
    ['a normalized input', (net, x) => first()(net, net.norm(x, 3)), photo],
  ])('quantizes %s once, and copies only quantized values', async (_, layer, input) => {
    const source = model((net, x) => net.conv(net.op('Relu', layer(net, x)), { strides: [4, 4] }), input);
    const { graph, kernels, sqnr } = await quantized(source, { precision: 'int8', feeds: samples(source, 18) });
    expect(nodesOf(graph, 'Slice').length).toBeGreaterThanOrEqual(6);
    expect(kernels.operators).toMatchObject({ QLinearConv: 2, QuantizeLinear: 1, DequantizeLinear: 1 });
    expect(sqnr).toBeGreaterThan(30);
  });

  test('is left out with int8 activations, whose copies would be made in float', async () => {
    const source = model(first(), photo);
    const { graph } = await quantized(source, {
      precision: 'int8',
      feeds: samples(source, 10),
      activationType: 'int8',
    });
    expect(nodesOf(graph, 'Slice')).toEqual([]);
  });
});

describe('a first layer in float', () => {
  const inFloat = {
    name: 'keep-in-float',
    apply(graph) {
      for (const node of graph.nodes()) setPrecision(node, { kind: 'float', reason: 'speed', int8Weights: false });
    },
  };
  const rewrites = [inFloat, interleaveInputChannels];
  const wide = (options) => first({ to: 32, ...options });
  const large = { shape: [1, 3, 257, 260] };

  test.each(paddings)('with %o reads one plane, in either layout', async (options) => {
    expect(await weightShapes(rewrites, wide(options), large)).toEqual([[32, 1, 9, 3]]);
    expect(await weightShapes(rewrites, transposed(options), channelsLast)).toEqual([[16, 1, 3, 9]]);
  });

  test('does so at any size', async () => {
    expect(await atAnySize(rewrites, wide(), { channels: 3, least: 260 })).toContain('Reshape');
    const open = { open: (source) => 3 + source.int(9) };
    expect(await after(rewrites, transposed(), { shape: ['n', 'h', 'w', 3] }, open)).toContain('Reshape');
  });

  test.each([
    ['a small result', wide(), image],
    ['one block of outputs', first(), large],
    ['a large kernel', wide({ k: 7 }), large],
    ['a dilation', wide({ dilations: [2, 2] }), large],
    ['a layer before it', (net, x) => wide()(net, net.conv(x, { from: 3, to: 3, group: 3 })), large],
  ])('with %s stays', (_, make, options) => untouched(rewrites, make, options));

  test('stays where its padding depends on a dynamic size', () =>
    expectUntouched(model(wide({ auto_pad: 'SAME_UPPER' }), { shape: [1, 3, 'h', 'w'] }), rewrites, {
      open: () => 260,
    }));

  test('stays if it is to run in int8', () => untouched(interleaveInputChannels, wide(), large));
});
