/** Tests the quantization of layers inside the branches of an If. */

import { expect, test } from 'vitest';
import { quantize } from '../../../src/index.js';
import { listScopes } from '../../../src/ir/onnx/bodies.js';
import { decodeModel, encodeModel } from '../../../src/ir/onnx/codec.js';
import { model } from '../../support/build.js';
import { graphOf, interfaceOf, run, samples, sqnr } from '../../support/run.js';

const shape = [1, 32, 'h', 'w'];

/** An If whose branches each hold their own two Convs. It takes the first where the input's sum is over `threshold`. */
function branching(threshold = 0) {
  const choose = (net, x) => net.op('If', net.op('Greater', [net.op('ReduceSum', x, { keepdims: 0 }), threshold]));
  const outer = decodeModel(model(choose, { shape }));
  const branch = (name, seed) => {
    const make = (net, x) => {
      for (const { name: taken } of outer.graph.initializer) net.graph.reservedNames.add(taken);
      const first = net.block(x, { from: 32, to: 32 });
      first.producer.input.producer.name = `${name} first`;
      return net.block(net.op('Identity', first), { from: 32, to: 32 });
    };
    return { name, type: 5, g: { ...decodeModel(model(make, { shape, seed })).graph, input: [] } };
  };
  outer.graph.node.at(-1).attribute = [branch('then_branch', 1), branch('else_branch', 2)];
  return encodeModel(outer);
}

/** Quantizes a model, and checks that its interface and its outputs on new samples are preserved. */
async function quantizeAndCheck(source, options = {}) {
  const result = await quantize(source, { calib: samples(source, 24, { open: () => 12 }), ...options });
  const fresh = samples(source, 8, { seed: 2, open: () => 9 });
  expect(interfaceOf(result.model)).toEqual(interfaceOf(source));
  expect(sqnr(await run(source, fresh), await run(result.model, fresh))).toBeGreaterThan(28);
  return result;
}

test('the layers in both branches of an If are rewritten, and run in int8', async () => {
  const { kernels, rewrites, output, source, model: bytes } = await quantizeAndCheck(branching());
  expect([kernels.integerConvs, kernels.floatConvs]).toEqual([4, 0]);
  expect(rewrites).toContainEqual({ name: 'remove-identities', count: expect.any(Number) });
  expect(output.bytes).toBeLessThan(0.35 * source.bytes);
  expect(listScopes(graphOf(bytes))).toHaveLength(3);
});

test('--exclude reaches into a branch', async () => {
  const { floatLayers } = await quantizeAndCheck(branching(), { exclude: ['else_branch first'], precision: 'int8' });
  expect(floatLayers).toEqual([{ name: 'else_branch first', operator: 'Conv', reason: 'excluded' }]);
});

test('a branch that no sample takes stays in float, is named, and still shrinks', async () => {
  const { floatLayers, kernels, output, source } = await quantizeAndCheck(branching(-1e9));
  expect(floatLayers.map(({ reason }) => reason)).toEqual(Array(2).fill('no sample takes its branch'));
  expect(kernels.integerConvs).toBe(2);
  expect(output.bytes).toBeLessThan(0.35 * source.bytes);
});

test('a branch that one small-valued sample takes stays in float, and is accurate on large inputs', async () => {
  const source = branching();
  const withScale = (feeds, scale) =>
    feeds.map(({ x }) => ({ x: { ...x, data: x.data.map((value) => scale * (0.2 + value)) } }));
  const noise = samples(source, 40, { open: () => 12 });
  const calib = [...withScale(noise.slice(1), -1), ...withScale(noise.slice(0, 1), 0.1)];
  const result = await quantize(source, { calib });
  expect(result.floatLayers.map(({ reason }) => reason)).toEqual(Array(2).fill('too few samples take its branch'));
  const largeInputs = withScale(samples(source, 4, { seed: 2, open: () => 9 }), 1);
  expect(sqnr(await run(source, largeInputs), await run(result.model, largeInputs))).toBeGreaterThan(28);
});

test('on an NPU, a model with an If gets fixed sizes', async () => {
  const source = branching();
  const [calib, fresh] = [1, 2].map((seed) => samples(source, 24, { seed, open: () => 6 }));
  const result = await quantize(source, { calib, target: 'qnn', effort: 'fast' });
  expect(interfaceOf(result.model)[0]).toEqual([['x', 'float32', calib[0].x.dims]]);
  expect(sqnr(await run(source, fresh), await run(result.model, fresh, 'disabled'))).toBeGreaterThan(25);
});
