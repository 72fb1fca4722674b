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
