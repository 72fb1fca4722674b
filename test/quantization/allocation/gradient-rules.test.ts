/** Tests the gradient rules of the sensitivity analysis against finite differences. */
import { expect, test } from 'vitest';
import { product } from '../../../src/ir/graph/tensor.js';
import { addBackwardPass } from '../../../src/quantization/allocation/sensitivity/backward-pass.js';
import { model, random } from '../../support/build.js';
import { rewritten, run, samples } from '../../support/run.js';

const dot = (a, b) => a.reduce((total, value, i) => total + value * b[i], 0);
const pooling = { kernel_shape: [2, 2], strides: [2, 2] };

test.each([
  ['Conv', (net, x) => net.conv(x, { group: 2 })],
  ['a strided Conv', (net, x) => net.conv(x, { strides: [2, 2] })],
  ['ConvTranspose', (net, x) => net.op('ConvTranspose', [x, net.noise([16, 4, 3, 3])], { strides: [2, 2] })],
  ['SiLU', (net, x) => net.op('Mul', [x, net.op('Sigmoid', x)])],
  ['a gate from a pool', (net, x) => net.op('Div', [x, net.op('Exp', net.pool(x))])],
  ['Relu and MaxPool', (net, x) => net.op('MaxPool', net.op('Relu', x), pooling)],
  ['AveragePool', (net, x) => net.op('AveragePool', x, pooling)],
  ['a nearest Resize', (net, x) => net.op('Resize', [x, undefined, net.floats([1, 1, 2, 2])])],
  ['Split and Concat', (net, x) => net.op('Concat', [net.split(x, 2, { axis: 1 })[1], x], { axis: 1 })],
  ['a Gather that repeats', (net, x) => net.op('Gather', [x, net.ints([1, 1, 5])], { axis: 2 })],
  ['attention', (net, x) => net.op('MatMul', [net.op('Softmax', x), net.op('Transpose', x, { perm: [0, 1, 3, 2] })])],
  ['a MatMul with a vector', (net, x) => net.op('MatMul', [x, net.noise([8])])],
  ['LogSoftmax', (net, x) => net.op('LogSoftmax', x)],
  ['LayerNormalization', (net, x) => net.op('LayerNormalization', [x, net.noise([8])])],
  ['InstanceNormalization', (net, x) => net.op('InstanceNormalization', [x, net.noise([16]), net.noise([16])])],
  ['ReduceMax', (net, x) => net.op('ReduceMax', x, { axes: [1], keepdims: 0 })],
  ['ReduceL2', (net, x) => net.op('ReduceL2', x, { axes: [-1] })],
  ['TopK', (net, x) => net.op('TopK', [x, net.ints([3])]), 2],
  [
    'the grid of a GridSample',
    (net, x) => {
      const ramp = net.floats(
        Array.from({ length: 16 }, (_, i) => (i % 4) + 3 * (i >> 2)),
        [1, 1, 4, 4],
      );
      return net.op('GridSample', [ramp, net.op('Reshape', [net.op('Mul', [x, 0.1]), net.ints([1, 16, 32, 2])])]);
    },
  ],
])('the gradient through %s matches a finite difference', async (_, make, results = 1) => {
  const source = model(
    (net, x) => {
      const y = make(net, x);
      if (results > 1) y.producer.setOutput(1, net.graph.createValue('indices'));
      return y;
    },
    { opset: 17 },
  );
  const graph = await rewritten(source, []);
  const [[x], [y]] = [graph.inputs, graph.outputs];
  const seed = { type: 'float32', dims: y.observedDims, data: random(3).normals(product(y.observedDims)) };
  const seeds = new Map([[y, graph.addInput('seed', { type: 'float32', dims: y.observedDims })]]);
  const name = graph.addOutput(addBackwardPass(graph, new Set([x]), seeds).get(x));
  const [feed] = samples(source, 1);
  const gradient = (await run(graph, [{ ...feed, seed }]))[0][name].data;

  // Along the gradient itself, the slope is its length. Any other direction would show less.
  const length = Math.sqrt(dot(gradient, gradient));
  const moved = (step) => ({
    x: { ...feed.x, data: feed.x.data.map((value, i) => value + (step * gradient[i]) / length) },
  });
  const [before, after] = (await run(source, [moved(-0.01), moved(0.01)])).map((outputs) =>
    dot(outputs[y.name].data, seed.data),
  );
  expect((after - before) / 0.02 / length).toBeCloseTo(1, 1);
});
