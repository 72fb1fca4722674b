/** Tests the tiling of squeeze-and-excite gates: the per-channel factors that multiply a feature map. */
import { expect, test } from 'vitest';
import { countKernels } from '../../../../src/evaluation/kernels/kernels.js';
import { float, model } from '../../../support/build.js';
import { nodesOf, quantized, run, samples } from '../../../support/run.js';

const LARGE = [1, 16, 24, 88];
const gateOf = (net, y, options = {}) => net.op('Sigmoid', net.conv(net.pool(y), { k: 1, ...options }));
const squeezeAndExcite =
  (gate, arrange = (operands) => operands) =>
  (net, x) => {
    const y = net.block(x);
    return net.conv(net.op('Mul', arrange([y, gate(net, y)])));
  };

const quantizeFast = (source, options) =>
  quantized(source, { precision: 'int8', effort: 'fast', feeds: samples(source, 12), ...options });

/** Returns the quantized model, and a copy in which each Mul reads its gate untiled. */
async function withAndWithoutTiles(source, options) {
  const tiled = await quantizeFast(source, options);
  const graph = tiled.graph.clone();
  for (const { input, output } of nodesOf(graph, 'Tile'))
    graph.replace(output.soleConsumer.output, input.producer.input);
  graph.prune();
  return [tiled, { graph, kernels: await countKernels(graph) }];
}

test.each([
  ['a Sigmoid gate', squeezeAndExcite(gateOf)],
  ['a gate on the left', squeezeAndExcite(gateOf, (operands) => operands.reverse())],
  [
    'a HardSigmoid gate',
    squeezeAndExcite((net, y) => net.op('HardSigmoid', net.conv(net.pool(y), { k: 1 }), { alpha: float(0.2) })),
  ],
  [
    'a gate from a Gemm',
    squeezeAndExcite((net, y) => {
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
    let nextSize = 0;
    return samples(source, count, { open: () => sizes[nextSize++ % sizes.length] });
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
  ['a small map', squeezeAndExcite(gateOf), [1, 16, 24, 84], {}],
  ['one gate for all channels', squeezeAndExcite((net, y) => gateOf(net, y, { to: 1 })), LARGE, {}],
  ['a gate for each pixel', squeezeAndExcite((net, y) => net.op('Sigmoid', net.conv(y))), LARGE, {}],
  ['a Mul that stays in float', squeezeAndExcite(gateOf), LARGE, { excludeOp: ['Mul'] }],
  ['int8 activations', squeezeAndExcite(gateOf), LARGE, { activationType: 'int8' }],
  ['another target', squeezeAndExcite(gateOf), LARGE, { target: 'openvino' }],
])('leaves %s', async (_, make, shape, options) => {
  const { graph } = await quantizeFast(model(make, { shape }), options);
  expect(nodesOf(graph, 'Tile')).toEqual([]);
});
