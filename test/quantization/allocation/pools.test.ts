/** Tests that the predicted time of an int8 MaxPool depends on its producer's precision, as it does on ONNX Runtime. */
import { expect, test } from 'vitest';
import { TARGETS } from '../../../src/backends/targets/targets.js';
import { buildMinCutProblem } from '../../../src/quantization/allocation/min-cut/build-problem.js';
import { solveWithFixedPrecisions } from '../../../src/quantization/allocation/min-cut/pareto-front.js';
import { model } from '../../support/build.js';
import { quantized, rewritten } from '../../support/run.js';

const SHAPE = { shape: [1, 16, 64, 64] };
const pooled = (net, x) => net.conv(net.op('MaxPool', x, { kernel_shape: [2, 2] }));
const afterConv = model((net, x) => pooled(net, net.conv(x)), SHAPE);

test('the runtime has its fast integer MaxPool only after an integer Conv', async () => {
  expect((await quantized(afterConv, { precision: 'int8' })).kernels.operators.NhwcMaxPool).toBe(1);
  const alone = await quantized(model(pooled, SHAPE), { precision: 'int8' });
  expect(alone.kernels.operators.NhwcMaxPool).toBeUndefined();
});

test('after a float Conv, a MaxPool is predicted to be far slower in int8 than in float', async () => {
  const graph = await rewritten(afterConv, []);
  const [first, pool, last] = graph.nodes();
  const { cpu } = TARGETS;
  const problem = buildMinCutProblem(graph, new Set([first, pool, last]), new Map(), cpu, {
    ...cpu,
    getPaddedChannelCount: () => 16,
  });
  const timeWith = (...nodes) =>
    solveWithFixedPrecisions(problem, (variable) => nodes.some((node) => problem.variableFor(node) === variable)).time;
  expect(timeWith(pool, last)).toBeGreaterThan(2 * timeWith(last));
  expect(timeWith(first, pool, last)).toBeLessThan(timeWith(last));
});

test('an int8 MaxPool is predicted to be slow if a float pool reads the same tensor', async () => {
  const pool = (net, x, size) => net.op('MaxPool', x, { kernel_shape: [size, size], pads: Array(4).fill(size >> 1) });
  const pyramid = model((net, x) => {
    const features = net.conv(x);
    return [3, 9].map((size) => net.conv(pool(net, features, size)));
  }, SHAPE);
  const graph = await rewritten(pyramid, []);
  const nodes = graph.nodes();
  const [narrow, wide] = nodes.filter(({ type }) => type === 'MaxPool');
  const { cpu } = TARGETS;
  const costModel = { ...cpu, getPaddedChannelCount: () => 16 };
  const problem = buildMinCutProblem(graph, new Set(nodes), new Map(), cpu, costModel);
  const timeWithFloat = (...floats) =>
    solveWithFixedPrecisions(problem, (variable) => !floats.some((node) => problem.variableFor(node) === variable))
      .time;
  expect(timeWithFloat(narrow)).toBeGreaterThan(2 * timeWithFloat(narrow, wide));
  expect(timeWithFloat(narrow)).toBeGreaterThan(2 * timeWithFloat());
});
