import { expect, test } from 'vitest';
import { winogradConv } from '../../../src/passes/lower/channels/winograd-conv.js';
import { model } from '../../support/build.js';
import { untouched, weightShapes } from '../../support/rewrites.js';
import { expectUntouched, nodesOf, quantized, rewritten, samples } from '../../support/run.js';

const bottleneck =
  (options = {}, activate = (net, y) => net.op('Relu', y)) =>
  (net, x) => {
    const middle = net.conv(net.block(x, { to: options.from ?? 128, k: 1 }), { from: 128, to: 128, ...options });
    const y = net.conv(activate(net, middle), { from: 128, k: 1 });
    return net.conv(net.op('Add', [y, net.pool(x)]), { k: 1 });
  };
const map = (...sizes) => ({ shape: ['n', 16, ...sizes] });

test.each([
  ['an even height', bottleneck(), map(12, 13)],
  ['an odd height', bottleneck(), map(13, 12)],
  ['two rows', bottleneck(), map(2, 72)],
  ['SAME padding', bottleneck({ auto_pad: 'SAME_UPPER' }), map(12, 12)],
  ['a Relu6 after it', bottleneck({ gain: () => 5 }, (net, y) => net.relu6(y)), map(12, 12)],
])('makes four 1×3 Convs of one with %s', async (_, make, input) => {
  const dense = (await weightShapes(winogradConv, make, input)).filter(
    ([, inputs, , width]) => inputs > 1 && width > 1,
  );
  expect(dense).toEqual(Array(4).fill([128, 128, 1, 3]));
});

test.each([
  ['few inputs', { from: 64 }, map(12, 12)],
  ['a small map', {}, map(11, 11)],
  ['one row', {}, map(1, 150)],
  ['a stride', { strides: [2, 1] }, map(24, 24)],
  ['dilation', { dilations: [2, 2] }, map(16, 16)],
  ['no padding', { pads: [0, 0, 0, 0] }, map(16, 16)],
  ['a 5×5 kernel', { k: 5, pads: [1, 1, 1, 1] }, map(16, 16)],
  ['groups', { from: 256, group: 2 }, map(12, 12)],
])('leaves %s', (_, options, input) => untouched(winogradConv, bottleneck(options), input));

test.each([
  ['another activation', bottleneck({}, (net, y) => net.op('LeakyRelu', y))],
  [
    'a plain stack',
    (net, x) => net.conv(net.block(net.block(x, { to: 128, k: 1 }), { from: 128, to: 128 }), { from: 128, k: 1 }),
  ],
])('leaves %s', (_, make) => untouched(winogradConv, make, map(12, 12)));

test("the parts go by the user's name for the layer", async () => {
  const tagLayers = {
    name: 'tag-layers',
    apply: (graph) => nodesOf(graph, 'Conv').map((node) => Object.assign(node, { layer: { names: [node.name] } })),
  };
  const parts = nodesOf(await rewritten(model(bottleneck(), map(12, 12)), [tagLayers, winogradConv]), 'Conv');
  expect(parts.filter(({ displayName }) => displayName === 'Conv_2')).toHaveLength(4);
});

test('leaves dynamic sizes', () =>
  expectUntouched(model(bottleneck(), map('h', 'w')), winogradConv, { open: () => 12 }));

test.each([
  [12, {}, 13],
  [13, {}, 13],
  [12, { minSqnr: 10 }, 4],
])('on %i rows with %o, %i Convs run in int8 with no Transpose between', async (height, options, convs) => {
  const source = model(bottleneck(), map(height, 12));
  const { kernels, sqnr } = await quantized(source, { precision: 'int8', feeds: samples(source, 24), ...options });
  expect(kernels).toMatchObject({ integerConvs: convs, floatConvs: 0 });
  expect(kernels.operators.Transpose).toBeLessThanOrEqual(3);
  expect(sqnr).toBeGreaterThan(28);
});

test('cpu-vnni keeps the 3×3 Conv whole', async () => {
  const source = model(bottleneck(), map(12, 12));
  const { kernels } = await quantized(source, {
    precision: 'int8',
    feeds: samples(source, 12),
    effort: 'fast',
    target: 'cpu-vnni',
  });
  expect(kernels).toMatchObject({ integerConvs: 4, floatConvs: 0 });
});
