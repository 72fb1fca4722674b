/** Tests that the fp16 conversion sees the largest value of every sample, also inside If branches. */

import { expect, test } from 'vitest';
import { simulateFp16Rounding } from '../../../src/backends/runtime/simulate-fp16.js';
import { quantize } from '../../../src/index.js';
import { decodeModel, encodeModel } from '../../../src/ir/onnx/codec.js';
import { model } from '../../support/build.js';
import { graphOf, run, samples, sqnr } from '../../support/run.js';

const shape = [1, 96];
const dense = (net, x) => net.op('MatMul', [x, net.noise([96, 96])]);
const layers = (net, x) => dense(net, net.op('Relu', dense(net, x)));

/** An If on the input's sum, with two layers in each branch. */
function branching() {
  const choose = (net, x) => net.op('If', net.op('Greater', [net.op('ReduceSum', x, { keepdims: 0 }), 0]));
  const outer = decodeModel(model(choose, { shape }));
  const branch = (name, seed) => {
    const make = (net, x) => {
      for (const { name: taken } of outer.graph.initializer) net.graph.reservedNames.add(taken);
      return layers(net, x);
    };
    return { name, type: 5, g: { ...decodeModel(model(make, { shape, seed })).graph, input: [] } };
  };
  outer.graph.node.at(-1).attribute = [branch('then_branch', 1), branch('else_branch', 2)];
  return encodeModel(outer);
}

test.each([
  ['a plain graph', model(layers, { shape }), 100, 36],
  ['a branch of an If', branching(), 100, 36],
  ['a held-out sample', model(layers, { shape }), 150, 37],
])('a large value in one sample does not overflow float16, in %s', async (_, source, count, outlierIndex) => {
  const calib = samples(source, count);
  calib[outlierIndex].x.data[5] = 250_000;
  const { model: bytes, weights } = await quantize(source, { calib, precision: 'fp16' });
  const feeds = [calib[outlierIndex]];
  expect(sqnr(await run(source, feeds), await run(simulateFp16Rounding(graphOf(bytes)), feeds))).toBeGreaterThan(50);
  expect(weights.float16).toBeGreaterThanOrEqual(2 * 96 * 96);
});

test('the branch that the overflowing sample does not take still computes in float16', async () => {
  const source = branching();
  const calib = samples(source, 40);
  calib[7].x.data[5] = 250_000;
  const log = [];
  await quantize(source, { calib, precision: 'fp16', onLog: (line) => log.push(line) });
  expect(log.join('\n')).toMatch(/^[3-5] nodes compute in float16/m);
});
