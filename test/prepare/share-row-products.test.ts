import { expect, test } from 'vitest';
import { shareRowProducts } from '../../src/prepare/share-row-products.js';
import { model } from '../support/build.js';
import { untouched, weightShapes } from '../support/rewrites.js';
import { expectUntouched, quantized, samples } from '../support/run.js';

const wide = (net, x, options = {}) => net.conv(x, { from: 128, to: 128, ...options });
const inBody = (make) => (net, x) => [make(net, x)].flat().map((y) => net.op('Conv', [y, net.noise([4, 128, 1, 1])]));
const map = (...sizes) => ({ shape: ['n', 128, ...sizes] });

test.each([
  ['an even height', (net, x) => wide(net, x), map(12, 13)],
  ['an odd height', (net, x) => wide(net, x), map(13, 12)],
  ['two rows', (net, x) => wide(net, x), map(2, 72)],
  ['SAME padding', (net, x) => wide(net, x, { auto_pad: 'SAME_UPPER' }), map(12, 12)],
  ['no bias', (net, x) => net.op('Conv', [x, net.noise([128, 128, 3, 3])], { pads: [1, 1, 1, 1] }), map(12, 12)],
  ['a Relu6 after it', (net, x) => net.relu6(wide(net, x, { gain: () => 5 })), map(12, 12)],
  [
    'a result that is read both raw and rectified',
    (net, x) => [wide(net, x)].flatMap((y) => [y, net.op('Relu', y)]),
    map(12, 12),
  ],
])('makes four 1×3 Convs of one with %s', async (_, make, input) => {
  const dense = (await weightShapes(shareRowProducts, inBody(make), input)).filter(
    ([, inputs, , width]) => inputs > 1 && width > 1,
  );
  expect(dense).toEqual(Array(4).fill([128, 128, 1, 3]));
});

test.each([
  ['few inputs', { from: 64 }, { shape: [1, 64, 12, 12] }],
  ['a small map', {}, map(11, 11)],
  ['one row', {}, map(1, 150)],
  ['a stride', { strides: [2, 1] }, map(24, 24)],
  ['dilation', { dilations: [2, 2] }, map(16, 16)],
  ['no padding', { pads: [0, 0, 0, 0] }, map(16, 16)],
  ['a 5×5 kernel', { k: 5, pads: [1, 1, 1, 1] }, map(16, 16)],
  ['groups', { from: 256, group: 2 }, { shape: [1, 256, 12, 12] }],
])('leaves %s', (_, options, input) =>
  untouched(
    shareRowProducts,
    inBody((net, x) => wide(net, x, options)),
    input,
  ),
);

test('leaves the last layer', () => untouched(shareRowProducts, wide, map(12, 12)));
test('leaves a Conv before a gate', () =>
  untouched(
    shareRowProducts,
    inBody((net, x) => [wide(net, x)].map((y) => net.op('Mul', [y, net.op('Sigmoid', y)]))),
    map(12, 12),
  ));
test('leaves dynamic sizes', () =>
  expectUntouched(model(inBody(wide), map('h', 'w')), shareRowProducts, { open: () => 12 }));

test.each([12, 13])('on %i rows, nothing between the layers runs in float or is transposed', async (height) => {
  const make = (net, x) => net.conv(net.op('Relu', wide(net, net.block(x, { to: 128, k: 1 }))), { from: 128, k: 1 });
  const source = model(make, { shape: [1, 16, height, 12] });
  const { kernels, sqnr } = await quantized(source, { feeds: samples(source, 24) });
  expect(kernels.operators).toMatchObject({ QLinearConv: 12, QuantizeLinear: 1, DequantizeLinear: 1, Transpose: 2 });
  expect(sqnr).toBeGreaterThan(28);
});
