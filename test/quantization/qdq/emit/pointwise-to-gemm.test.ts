/** Tests the rewrite of a 1×1 Conv as an integer Gemm where a float region starts. */
import { expect, test } from 'vitest';
import { model } from '../../../support/build.js';
import { nodesOf, quantized, run, samples, sqnr } from '../../../support/run.js';

/** In WebAssembly, the wide 1×1 Convs are faster in int8 and the depthwise ones between them are not. */
const blocks =
  (activation, expand = {}) =>
  (net, x) => {
    let y = x;
    for (let i = 0; i < 2; i++) {
      y = activation(net, net.conv(y, { from: 96, to: 384, k: 1, gain: (row) => 1 + (row % 8), ...expand }));
      y = net.conv(net.block(y, { from: 384, to: 384, group: 384 }), { from: 384, to: 96, k: 1 });
    }
    return y;
  };
const relu6 = (net, y) => net.relu6(y);
const FIXED = { shape: [1, 96, 14, 14] };
const onWeb = (source, options = {}) => quantized(source, { target: 'web', feeds: samples(source, 24), ...options });

test.each([
  ['a Relu6', relu6],
  ['a Relu', (net, y) => net.op('Relu', y)],
  ['no activation', (_net, y) => y],
])('a 1×1 Conv with %s before a float region is an integer Gemm', async (_, activation) => {
  const result = await onWeb(model(blocks(activation), FIXED));
  expect([result.kernels.operators.QGemm, result.kernels.floatMatMuls, result.warnings]).toEqual([2, 0, []]);
  expect(result.sqnr).toBeGreaterThan(25);
});

test('the Gemm follows the batch and the size of each sample', async () => {
  const source = model(blocks(relu6), { shape: ['n', 96, 'h', 'w'] });
  const feeds = samples(source, 24, { open: (_, axis) => (axis ? 14 : 1) });
  const { graph, kernels } = await onWeb(source, { feeds });
  const others = samples(source, 2, { open: (_, axis) => [3, 0, 5, 9][axis] });
  expect(kernels.operators.QGemm).toBe(2);
  expect(sqnr(await run(source, others), await run(graph, others))).toBeGreaterThan(25);
});

test.each([
  ['a larger kernel', { k: 3 }, {}],
  ['a stride', { strides: [2, 2] }, {}],
  ['int8 consumers', {}, { precision: 'int8' }],
  ['a runtime that requantizes fast', {}, { target: 'cpu' }],
])('a Conv with %s stays', async (_, expand, options) => {
  const { graph, kernels } = await onWeb(model(blocks(relu6, expand), FIXED), options);
  expect([nodesOf(graph, 'Gemm'), kernels.integerConvs > 0]).toEqual([[], true]);
});
