/** Tests that the files for TensorRT and OpenCV follow those runtimes' rules, and that the check notices a file that does not. */

import { expect, test } from 'vitest';
import { resolveSettings } from '../../../src/backends/targets/settings.js';
import { quantize } from '../../../src/index.js';
import { Tensor } from '../../../src/ir/graph/tensor.js';
import { assertTargetRules } from '../../../src/pipeline/results/check-target-rules.js';
import { model } from '../../support/build.js';
import { createEncoder, UNPADDED } from '../../support/encoders.js';
import { FASHION, fixture, graphOf, nodesOf, quantized, samples } from '../../support/run.js';

const IMAGES = { calib: fixture('calib'), samples: 16, effort: 'fast' };
const check = (bytes, target) => () => assertTargetRules([graphOf(bytes)], resolveSettings({ target }));

test.each([
  ['weights only', FASHION, { ...IMAGES, precision: 'weights' }],
  ['a uint8 input', FASHION, { ...IMAGES, inputType: 'uint8' }],
  ['an embedding table', createEncoder(), { calib: UNPADDED, effort: 'fast' }],
])("with %s, TensorRT's file follows its rules, and the CPU's does not", async (_, source, options) => {
  const forTensorRt = await quantize(source, { ...options, target: 'tensorrt' });
  expect(forTensorRt.weights.int8).toBeGreaterThan(forTensorRt.weights.float32);
  expect(forTensorRt.fidelity.outputs[0].sqnr).toBeGreaterThan(15);
  expect(check((await quantize(source, options)).model, 'tensorrt')).toThrow(/--target tensorrt cannot load/);
});

test("an LSTM's stacked weights reach TensorRT through a DequantizeLinear", async () => {
  const make = (net, x) =>
    net.op('LSTM', [x, net.noise([2, 256, 64]), net.noise([2, 256, 64])], {
      hidden_size: 64,
      direction: 'bidirectional',
    });
  const { graph, sqnr } = await quantized(model(make, { shape: [5, 1, 64] }), {
    target: 'tensorrt',
    precision: 'weights',
  });
  expect(nodesOf(graph, 'DequantizeLinear').map(({ input }) => input.constant.dims)).toEqual([
    [512, 64],
    [512, 64],
  ]);
  expect(sqnr).toBeGreaterThan(35);
});

test("the user's own int8 constant is refused for TensorRT, by its node", async () => {
  const source = model((net, x) => {
    const offsets = net.graph.constant(Tensor.from('int8', [1]));
    return net.op('Add', [
      net.conv(x),
      net.op('Cast', net.op('Max', [net.op('Cast', x, { to: 3 }), offsets]), { to: 1 }),
    ]);
  });
  await expect(quantize(source, { calib: samples(source, 8), target: 'tensorrt' })).rejects.toThrow(
    /the Max "Max" reads an int8 constant/,
  );
});

const pyramid = model(
  (net, x) => {
    const pooled = net.norm(net.op('MaxPool', net.block(x), { kernel_shape: [2, 2], strides: [2, 2] }));
    return net.conv(
      net.op('Resize', [net.block(net.op('Tanh', pooled)), undefined, net.floats([1, 1, 2, 2])], { mode: 'nearest' }),
    );
  },
  { shape: [1, 16, 16, 16] },
);

test("OpenCV's file has a Q after each MaxPool, and no operator on quantized values", async () => {
  const { graph, sqnr } = await quantized(pyramid, { target: 'opencv' });
  expect(nodesOf(graph, 'MaxPool').map(({ output }) => output.soleConsumer.type)).toEqual(['QuantizeLinear']);
  expect(sqnr).toBeGreaterThan(25);
  expect(check((await quantized(pyramid, { precision: 'int8' })).model, 'opencv')).toThrow(
    /directly on quantized values/,
  );
});

test('a default file never slices quantized values, which OpenCV 4 gets wrong', async () => {
  const source = model((net, x) => net.conv(net.block(x, { from: 3, to: 32, strides: [2, 2] }), { from: 32 }), {
    shape: [1, 3, 128, 128],
  });
  const { graph, rewrites, kernels } = await quantized(source, { precision: 'int8', feeds: samples(source, 12) });
  expect(rewrites.map(({ name }) => name)).toContain('unroll-first-layer');
  expect(new Set(nodesOf(graph, 'Slice').map(({ input }) => input.producer.type))).toEqual(
    new Set(['DequantizeLinear']),
  );
  // The runtime still slices the bytes: only the input is quantized.
  expect(kernels.operators.QuantizeLinear).toBe(1);
});

test('an int8 Sigmoid is kept apart from the Conv before it, unless it is part of a SiLU, and still fuses', async () => {
  const lone = await quantized(
    model((net, x) => net.conv(net.op('Sigmoid', net.conv(x)))),
    { precision: 'int8' },
  );
  expect(nodesOf(lone.graph, 'Sigmoid')[0].input.producer.type).toBe('Identity');
  expect(lone.kernels.operators.QLinearSigmoid).toBe(1);
  const addSilu = (net, x) => net.op('Mul', [x, net.op('Sigmoid', x)]);
  const silu = await quantized(
    model((net, x) => net.conv(addSilu(net, net.conv(x)))),
    { precision: 'int8' },
  );
  expect(nodesOf(silu.graph, 'Identity')).toEqual([]);
});
