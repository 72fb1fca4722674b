import { expect, test } from 'vitest';
import { convolveBeforeResize } from '../../../src/passes/lower/resampling/convolve-before-resize.js';
import { model } from '../../support/build.js';
import { untouched, weightShapes } from '../../support/rewrites.js';
import { quantized, rewritten, samples, typesOf } from '../../support/run.js';

const enlarged = (net, x, factors = [2, 2], attributes = {}) =>
  net.op('Resize', [x, undefined, net.floats([1, 1, ...factors])], attributes);
const coarse = (net, x, step = 2, to = 24) => net.block(x, { to, k: 1, strides: [step, step] });
const tail = (net, y, options) => net.conv(net.block(y, { from: 24, ...options }), { k: 1 });
const decoder =
  (make, options = {}) =>
  (net, x) =>
    tail(net, make(net, x), options);
const doubled = (net, x) => enlarged(net, coarse(net, x));
const pyramid = (net, x) =>
  net.op('Concat', [enlarged(net, coarse(net, x, 4, 16), [4, 4]), coarse(net, x, 1, 8), doubled(net, x)], { axis: 1 });
const image = { shape: ['n', 16, 16, 20] };

test.each([
  ['twice', doubled],
  ['by 4 and 2', (net, x) => enlarged(net, coarse(net, x), [4, 2])],
  [
    'as PyTorch does',
    (net, x) =>
      enlarged(net, coarse(net, x), [2, 2], { coordinate_transformation_mode: 'asymmetric', nearest_mode: 'floor' }),
  ],
])('a map enlarged %s is read with 2×2 kernels', async (_, make) =>
  expect((await weightShapes(convolveBeforeResize, decoder(make), image))[1]).toEqual([64, 24, 2, 2]),
);

test('the channels of a Concat that were not enlarged keep their kernels', async () =>
  expect(await weightShapes(convolveBeforeResize, decoder(pyramid, { from: 48 }), image)).toEqual(
    expect.arrayContaining([
      [64, 40, 2, 2],
      [16, 8, 3, 3],
    ]),
  ));

test("holds for other sizes than the sample's", async () => {
  const sizes = [16, 16, 1, 7].values();
  const source = model(decoder(doubled), { shape: [1, 16, 'h', 'w'] });
  expect(typesOf(await rewritten(source, convolveBeforeResize, { open: () => sizes.next().value }))).not.toContain(
    'Resize',
  );
});

test.each([
  ['an odd factor', decoder((net, x) => enlarged(net, coarse(net, x), [2, 3]))],
  ['a linear Resize', decoder((net, x) => enlarged(net, coarse(net, x), [2, 2], { mode: 'linear' }))],
  [
    'aligned corners',
    decoder((net, x) => enlarged(net, coarse(net, x), [2, 2], { coordinate_transformation_mode: 'align_corners' })),
  ],
  ['few channels', decoder((net, x) => enlarged(net, coarse(net, x, 2, 16)), { from: 16 })],
  ['a small map', decoder((net, x) => enlarged(net, coarse(net, x, 4)))],
  ['a stride', decoder(doubled, { strides: [2, 2] })],
  ['no padding', decoder(doubled, { pads: [0, 0, 0, 0] })],
  ['groups', decoder(doubled, { group: 2 })],
  ['a Concat of rows', decoder((net, x) => net.op('Concat', [doubled(net, x), doubled(net, x)], { axis: 2 }))],
  ['a Concat that others read', (net, x) => [pyramid(net, x)].flatMap((y) => [y, tail(net, y, { from: 48 })])],
  [
    'a Concat with a constant',
    decoder((net, x) => net.op('Concat', [doubled(net, x), net.noise([1, 2, 16, 20])], { axis: 1 }), { from: 26 }),
  ],
  ['the last layer', (net, x) => net.conv(doubled(net, x), { from: 24 })],
])('leaves %s', (_, make) => untouched(convolveBeforeResize, make, image));

test.each([
  ['alone', decoder(doubled), { QLinearConv: 3 }],
  ['beside other channels', decoder(pyramid, { from: 48 }), { QLinearConv: 6, QLinearAdd: 1 }],
])('%s, it runs in int8 with its Relu fused', async (_, make, operators) => {
  const source = model(make, image);
  const { kernels, sqnr } = await quantized(source, { precision: 'int8', feeds: samples(source, 24) });
  expect(kernels.operators).toMatchObject({ ...operators, QuantizeLinear: 1, DequantizeLinear: 1, Transpose: 3 });
  expect(kernels.operators).not.toHaveProperty('Clip');
  expect(sqnr).toBeGreaterThan(30);
});

test.each([{ activationType: 'int8' }, { minSqnr: 10 }])('is left out with %o', async (options) => {
  const source = model(decoder(doubled), image);
  const { graph, kernels } = await quantized(source, { precision: 'int8', feeds: samples(source, 16), ...options });
  expect(typesOf(graph)).not.toContain('Slice');
  expect(kernels.floatConvs).toBe(0);
});
