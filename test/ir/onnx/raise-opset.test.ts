/** Tests that raising a model's opset preserves its outputs. */

import { expect, test } from 'vitest';
import { decodeModel, encodeModel } from '../../../src/ir/onnx/codec.js';
import { readModel } from '../../../src/ir/onnx/read.js';
import { float, model } from '../../support/build.js';
import { run, samples, sqnr } from '../../support/run.js';

/** Each case is a title, the source opset, and a function that builds the model. */
const CASES = [
  ['Softmax over several axes', 9, (net, x) => net.op('Softmax', x, { axis: 1 })],
  ['LogSoftmax by default', 12, (net, x) => net.op('LogSoftmax', x)],
  ['Hardmax', 11, (net, x) => net.op('Hardmax', x, { axis: 2 })],
  ['Clip', 7, (net, x) => net.op('Clip', x, { min: float(-0.5), max: float(1) })],
  ['Clip with no floor', 10, (net, x) => net.op('Clip', x, { max: float(0.3) })],
  ['Pad', 9, (net, x) => net.op('Pad', x, { pads: [0, 0, 1, 2, 0, 0, 2, 1], value: float(3) })],
  ['Slice', 9, (net, x) => net.op('Slice', x, { starts: [1], ends: [2 ** 62], axes: [2] })],
  ['Split', 11, (net, x) => net.split(x, 2, { axis: 1, split: [3, 13] })],
  [
    'ReduceSum, Squeeze and Unsqueeze',
    8,
    (net, x) => net.op('Unsqueeze', net.op('Squeeze', net.op('ReduceSum', x, { axes: [3] })), { axes: [1] }),
  ],
  ['Dropout', 7, (net, x) => net.op('Dropout', x, { ratio: float(0.5) })],
  ['Upsample with an attribute', 7, (net, x) => net.op('Upsample', x, { scales: { floats: [1, 1, 2, 3] } })],
  ['linear Upsample', 9, (net, x) => net.op('Upsample', [x, net.floats([1, 1, 2, 2])], { mode: 'linear' })],
  [
    'Resize that shrinks one axis and grows another',
    10,
    (net, x) => net.op('Resize', [x, net.floats([1, 1, 0.7, 1.6])]),
  ],
  ['Resize to sizes', 11, (net, x) => net.op('Resize', [x, net.floats([]), net.floats([]), net.ints([1, 16, 5, 11])])],
  [
    'ImageScaler',
    8,
    (net, x) => net.op('ImageScaler', x, { scale: float(0.5), bias: { floats: [...net.random.normals(16)] } }),
  ],
];

async function expectSameMeaning(source) {
  const raised = readModel(source).createModernizedGraph();
  const feeds = samples(source, 2);
  expect(raised.opset).toBe(13);
  expect(sqnr(await run(source, feeds, 'disabled'), await run(raised, feeds, 'disabled'))).toBeGreaterThan(120);
}

test.each(CASES)('%s keeps its meaning', (_, opset, make) => expectSameMeaning(model(make, { opset })));

test('reaches into subgraphs', async () => {
  const branch = (make) => ({ ...decodeModel(model(make, { opset: 9 })).graph, input: [] });
  const outer = decodeModel(
    model((net, x) => net.op('If', net.op('Greater', [net.op('ReduceMax', x, { keepdims: 0 }), 0])), { opset: 9 }),
  );
  outer.graph.node.at(-1).attribute = [
    { name: 'then_branch', type: 5, g: branch((net, x) => net.op('Softmax', x, { axis: 1 })) },
    { name: 'else_branch', type: 5, g: branch((net, x) => net.op('Clip', x, { min: float(0) })) },
  ];
  await expectSameMeaning(encodeModel(outer));
});

test('weights listed as inputs stop being inputs', () => {
  const proto = decodeModel(model((net, x) => net.conv(x), { opset: 7 }));
  proto.irVersion = 3;
  proto.graph.input.push(...proto.graph.initializer.map(({ name }) => ({ name })));
  const { origin } = readModel(encodeModel(proto)).createModernizedGraph();
  expect([origin.irVersion, origin.graph.input.map(({ name }) => name)]).toEqual([7, ['x']]);
});

test('refuses an opset before 7', () => {
  expect(() => readModel(model((net, x) => net.conv(x), { opset: 6 })).createModernizedGraph()).toThrow(
    /opset 6.*Export it again/,
  );
});
