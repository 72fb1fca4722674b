import { expect, test } from 'vitest';
import { mergeProjections } from '../../../src/passes/lower/channels/merge-projections.js';
import { model } from '../../support/build.js';
import { untouched, weightShapes } from '../../support/rewrites.js';
import { quantized } from '../../support/run.js';

const widen = (net, x, options = {}) => net.conv(x, { to: 64, k: 1, ...options });
const sumWith = (other) => (net, x) =>
  net.op('Add', [widen(net, net.block(x, { to: 24 }), { from: 24 }), other(net, net.block(x))]);
const pooled = (net, y) => net.op('MaxPool', y, { kernel_shape: [3, 3], pads: [1, 1, 1, 1] });

test.each([
  ['two Relu outputs', sumWith(widen)],
  ['a pooled one', sumWith((net, y) => widen(net, pooled(net, y)))],
  ['one with no bias', sumWith((net, y) => net.op('Conv', [y, net.noise([64, 16, 1, 1])]))],
])('merges the projections of %s', async (_, make) =>
  expect((await weightShapes(mergeProjections, make)).slice(2)).toEqual([[64, 40, 1, 1]]),
);

test.each([
  ['a larger kernel', sumWith((net, y) => widen(net, y, { k: 3 }))],
  ['groups', sumWith((net, y) => widen(net, y, { group: 2 }))],
  ['a signed input', sumWith((net, y) => widen(net, net.conv(y)))],
  ['more inputs than outputs', sumWith((net, y) => widen(net, net.block(y, { to: 48 }), { from: 48 }))],
  ['weights of very different magnitudes', sumWith((net, y) => widen(net, y, { gain: () => 10 }))],
  ['a broadcast', sumWith((net, y) => widen(net, net.op('Relu', net.pool(y))))],
  [
    'a stride',
    (net, x) =>
      net.op(
        'Add',
        [0, 1].map(() => widen(net, net.block(x), { strides: [2, 2] })),
      ),
  ],
  [
    'a projection that others read',
    (net, x) => [widen(net, net.block(x))].flatMap((y) => [y, sumWith(() => y)(net, x)]),
  ],
])('leaves %s', (_, make) => untouched(mergeProjections, make));

test('the merged Conv fuses the Relu after the sum', async () => {
  const { kernels, sqnr } = await quantized(
    model((net, x) => net.conv(net.op('Relu', sumWith(widen)(net, x)), { from: 64 })),
    { precision: 'int8' },
  );
  expect(kernels.operators).toEqual({
    QuantizeLinear: 1,
    Transpose: 2,
    QLinearConv: 4,
    QLinearConcat: 1,
    DequantizeLinear: 1,
  });
  expect(sqnr).toBeGreaterThan(30);
});
