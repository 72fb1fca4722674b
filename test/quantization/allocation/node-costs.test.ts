/** Tests the predicted times of nodes, and the choices that follow from them. */
import { expect, test } from 'vitest';
import { estimateKernelTime } from '../../../src/backends/targets/costs.js';
import { VNNI_COSTS } from '../../../src/backends/targets/vnni-costs.js';
import { estimateFloatTime } from '../../../src/quantization/allocation/estimates/node-costs.js';
import { model } from '../../support/build.js';
import { quantized, rewritten } from '../../support/run.js';

const addSilu = (net, x) => net.op('Mul', [x, net.op('Sigmoid', x)]);
const WIDE = { from: 64, to: 64 };
const siluNetwork = model((net, x) => net.conv(addSilu(net, net.conv(addSilu(net, net.conv(x, WIDE)), WIDE)), WIDE), {
  shape: [1, 64, 40, 40],
});

test("a float SiLU takes its fused kernel's time, even where that is less than a lone Sigmoid's", async () => {
  const [, sigmoid, mul] = (await rewritten(siluNetwork, [])).nodes();
  const fusedTime = estimateKernelTime(VNNI_COSTS, 'floatSilu', 64 * 40 * 40);
  expect(fusedTime).toBeLessThan(estimateKernelTime(VNNI_COSTS, 'floatSigmoid', 64 * 40 * 40));
  expect([sigmoid, mul].map((node) => estimateFloatTime(node, VNNI_COSTS))).toEqual([0, fusedTime]);
});

test('by default a large SiLU runs as one float kernel between int8 Convs', async () => {
  const { kernels, sqnr } = await quantized(siluNetwork);
  expect(kernels).toMatchObject({ floatConvs: 0, operators: { QuickGelu: 2 } });
  const allInt8 = await quantized(siluNetwork, { precision: 'int8' });
  expect(allInt8.kernels.operators.QLinearSigmoid).toBe(2);
  expect(sqnr).toBeGreaterThan(allInt8.sqnr - 0.5);
});

test('a Conv on one pixel takes as long as reading its weights', async () => {
  const source = model((net, x) => net.conv(x, { from: 512, to: 512, k: 1 }), { shape: [1, 512, 1, 1] });
  const [conv] = (await rewritten(source, [])).nodes();
  expect(estimateFloatTime(conv, VNNI_COSTS)).toBe(estimateKernelTime(VNNI_COSTS, 'floatCopy', 512 * 512));
});

test('a 3-D Conv on one channel stays in float, and a wide one does not', async () => {
  const conv = (net, x, from, to) => net.op('Conv', [x, net.noise([to, from, 3, 3, 3])], { pads: Array(6).fill(1) });
  const source = model((net, x) => conv(net, net.op('Tanh', conv(net, x, 1, 48)), 48, 16), {
    shape: [1, 1, 8, 12, 12],
  });
  const { layers } = await quantized(source);
  expect(layers.map(({ scheme }) => scheme === 'w8a8-static')).toEqual([false, true]);
});
