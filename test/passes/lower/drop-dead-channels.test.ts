import { expect, test } from 'vitest';
import { dropDeadChannels } from '../../../src/passes/lower/channels/drop-dead-channels.js';
import { model } from '../../support/build.js';
import { untouched, weightShapes } from '../../support/rewrites.js';
import { nodesOf, quantized } from '../../support/run.js';

const WIDTH = 48;
/** Twenty channels, spread among the others. */
const isDead = (c) => c % 12 < 5;

function producer(net, x, { dead = isDead, size = 1e-9, bias = (c) => 0.1 * (c % 7) - 0.2 } = {}) {
  const biases = net.floats(Array.from({ length: WIDTH }, (_, c) => bias(c)));
  return net.op('Conv', [x, net.noise([WIDTH, 16, 3, 3], (c) => (dead(c) ? size : 1)), biases]);
}
const consumer = (net, y, options = {}) => net.conv(y, { from: WIDTH, k: 1, ...options });
const depthwise = (net, y, options = {}) => net.conv(y, { from: WIDTH, to: WIDTH, group: WIDTH, ...options });
const unpadded = { pads: [0, 0, 0, 0] };
const afterRelu = (net, x, options = {}) => net.op('Relu', producer(net, x, options));
const silent = { bias: (c) => (isDead(c) ? -1 : 0.1) };

test.each([
  ['a Relu', (net, x) => consumer(net, afterRelu(net, x))],
  ['a Relu6, with constants above 6', (net, x) => consumer(net, net.relu6(producer(net, x, { bias: (c) => c % 9 })))],
  [
    'a padded MaxPool',
    (net, x) => consumer(net, net.op('MaxPool', producer(net, x), { kernel_shape: [3, 3], pads: [1, 1, 1, 1] })),
  ],
  ['a depthwise Conv', (net, x) => consumer(net, depthwise(net, afterRelu(net, x), unpadded))],
  ['padding, where they hold zero', (net, x) => consumer(net, depthwise(net, afterRelu(net, x, silent)))],
  [
    'two consumers',
    (net, x) => [afterRelu(net, x)].flatMap((y) => [consumer(net, y), consumer(net, y, { k: 3, ...unpadded })]),
  ],
])('drops dead channels down to a multiple of 16, through %s', async (_, make) => {
  const shapes = await weightShapes(dropDeadChannels, make);
  expect([shapes[0][0], shapes.at(-1)[1]]).toEqual([32, 32]);
});

test('drops channels whose consumers give them zero weight', async () => {
  const columns = (net) =>
    net.floats(
      net.random.normals(16 * WIDTH).map((v, i) => (isDead(i % WIDTH) ? 0 : v)),
      [16, WIDTH, 1, 1],
    );
  const make = (net, x) => net.op('Conv', [afterRelu(net, x, { size: 1 }), columns(net)]);
  expect((await weightShapes(dropDeadChannels, make))[1]).toEqual([16, 32, 1, 1]);
});

const amplified = (net, y, gain) => depthwise(net, y, { k: 1, gain });
test.each([
  ['too few to save a block', (net, x) => consumer(net, afterRelu(net, x, { dead: (c) => c < 15 }))],
  ['channels that are only quiet', (net, x) => consumer(net, afterRelu(net, x, { size: 0.003 }))],
  [
    'channels that a later step amplifies',
    (net, x) =>
      consumer(
        net,
        amplified(net, producer(net, x, { bias: () => 0 }), (c) => (isDead(c) ? 1e9 : 1)),
      ),
  ],
  [
    'live channels beside many that never fire and are amplified',
    (net, x) =>
      consumer(
        net,
        amplified(net, afterRelu(net, x, { size: 1, bias: (c) => (c < 24 ? -99 : 0) }), (c) => (c < 24 ? 1e7 : 1)),
      ),
  ],
  ['constants that a padded consumer sees', (net, x) => consumer(net, afterRelu(net, x, { bias: () => 1 }), { k: 3 })],
  [
    'constants that a padded step sees',
    (net, x) => consumer(net, depthwise(net, afterRelu(net, x, { bias: () => 1 }))),
  ],
  ['an output', (net, x) => [afterRelu(net, x)].flatMap((y) => [y, consumer(net, y)])],
  ['a grouped consumer', (net, x) => consumer(net, afterRelu(net, x), { group: 2 })],
  ['a consumer that is no Conv', (net, x) => [afterRelu(net, x)].flatMap((y) => [net.pool(y), consumer(net, y)])],
])('leaves %s', (_, make) => untouched(dropDeadChannels, make));

test('leaves small weights that meet a large input', async () => {
  const weights = (net) =>
    net.random.normals(WIDTH * 16).map((v, i) => (i % 16 ? (isDead(i >> 4) ? 0 : v) : isDead(i >> 4) ? v * 1e-8 : 0));
  const scales = (net) => net.floats(Array(16).fill(1).with(0, 1e8), [16, 1, 1]);
  await untouched(dropDeadChannels, (net, x) =>
    consumer(net, net.op('Conv', [net.op('Mul', [x, scales(net)]), net.floats(weights(net), [WIDTH, 16, 1, 1])])),
  );
});

test('the quantized model is narrower, and in int8', async () => {
  const { graph, kernels, sqnr } = await quantized(
    model((net, x) => consumer(net, net.norm(afterRelu(net, x), WIDTH))),
    { precision: 'int8' },
  );
  expect(nodesOf(graph, 'Conv')[0].inputs[1].producer.input.constant.dims).toEqual([32, 16, 3, 3]);
  expect(kernels).toMatchObject({ integerConvs: 2, floatConvs: 0 });
  expect(sqnr).toBeGreaterThan(30);
});
