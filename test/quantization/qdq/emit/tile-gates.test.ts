import { expect, test } from 'vitest';
import { countKernels } from '../../../../src/evaluation/kernels/kernels.js';
import { float, model } from '../../../support/build.js';
import { nodesOf, quantized, run, samples } from '../../../support/run.js';

const LARGE = [1, 16, 24, 88];
const gateOf = (net, y, options = {}) => net.op('Sigmoid', net.conv(net.pool(y), { k: 1, ...options }));
const excited =
  (gate, arrange = (operands) => operands) =>
  (net, x) => {
    const y = net.block(x);
    return net.conv(net.op('Mul', arrange([y, gate(net, y)])));
  };

const quickly = (source, options) => quantized(source, { effort: 'fast', feeds: samples(source, 12), ...options });

/** The second is the first with each Mul reading its gate as it was. */
async function withAndWithoutTiles(source, options) {
  const tiled = await quickly(source, options);
  const graph = tiled.graph.clone();
  for (const { input, output } of nodesOf(graph, 'Tile'))
    graph.replace(output.soleConsumer.output, input.producer.input);
  graph.prune();
  return [tiled, { graph, kernels: await countKernels(graph) }];
}

test.each([
  ['a Sigmoid gate', excited(gateOf)],
  ['a gate on the left', excited(gateOf, (operands) => operands.reverse())],
  [
    'a HardSigmoid gate',
    excited((net, y) => net.op('HardSigmoid', net.conv(net.pool(y), { k: 1 }), { alpha: float(0.2) })),
  ],
  [
    'a gate from a Gemm',
    excited((net, y) => {
      const scores = net.op('Gemm', [net.op('Flatten', net.pool(y)), net.noise([16, 16])], { transB: 1 });
      return net.op('Reshape', [net.op('Sigmoid', scores), net.ints([-1, 16, 1, 1])]);
    }),
  ],
])('tiles %s, with the same kernels around it and the same results', async (_, make) => {
  const source = model(make, { shape: LARGE });
  const [tiled, plain] = await withAndWithoutTiles(source, { effort: 'default' });
  expect(tiled.kernels.operators).toEqual({ ...plain.kernels.operators, Tile: 1 });
  expect(tiled.kernels.operators.QLinearMul).toBe(1);
  const feeds = samples(source, 2, { seed: 3 });
  expect(await run(tiled.graph, feeds)).toEqual(await run(plain.graph, feeds));
});

test('follows the batch and the width of each sample, and a gate that turns out to have a width', async () => {
  const strips = (net, y) => net.op('MaxPool', y, { kernel_shape: [24, 24], strides: [1, 1] });
  const source = model(
    (net, x) => {
      const y = net.block(x);
      const other = net.block(net.input('other', ['n', 16, 24, 'v']));
      return net.conv(net.op('Mul', [y, net.op('Sigmoid', net.conv(strips(net, other), { k: 1 }))]));
    },
    { shape: ['n', 16, 24, 'w'] },
  );
  const sized = (count, sizes) => {
    let at = 0;
    return samples(source, count, { open: () => sizes[at++ % sizes.length] });
  };
  const [tiled, plain] = await withAndWithoutTiles(source, { feeds: sized(12, [1, 88, 1, 24]) });
  expect(tiled.kernels.operators.Tile).toBe(1);
  const others = [
    [3, 7, 3, 24],
    [2, 5, 2, 28],
    [1, 1, 1, 28],
  ].flatMap((sizes) => sized(1, sizes));
  expect(await run(tiled.graph, others)).toEqual(await run(plain.graph, others));
});

test.each([
  ['a small map', excited(gateOf), [1, 16, 24, 84], {}],
  ['one gate for all channels', excited((net, y) => gateOf(net, y, { to: 1 })), LARGE, {}],
  ['a gate for each pixel', excited((net, y) => net.op('Sigmoid', net.conv(y))), LARGE, {}],
  ['a Mul that stays in float', excited(gateOf), LARGE, { excludeOp: ['Mul'] }],
  ['int8 activations', excited(gateOf), LARGE, { activationType: 'int8' }],
  ['another target', excited(gateOf), LARGE, { target: 'openvino' }],
])('leaves %s', async (_, make, shape, options) => {
  const { graph } = await quickly(model(make, { shape }), options);
  expect(nodesOf(graph, 'Tile')).toEqual([]);
});
