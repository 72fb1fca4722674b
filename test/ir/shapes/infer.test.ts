import { expect, test } from 'vitest';
import { inferShapes } from '../../../src/ir/shapes/infer.js';
import { model } from '../../support/build.js';
import { graphOf, run, samples } from '../../support/run.js';

const DYNAMIC = ['n', 16, 'h', 'w'];
const axisSize = (net, x, axis) => net.op('Gather', [net.op('Shape', x), net.ints([axis])]);
const joined = (net, ...parts) =>
  net.op(
    'Concat',
    parts.map((part) => (typeof part === 'number' ? net.ints([part]) : part)),
    { axis: 0 },
  );
const slice = (net, x, ...lists) => net.op('Slice', [x, ...lists.map((list) => net.ints(list))]);

/** In the expected dims, a letter is that dynamic axis of the input, and null is any other dynamic size. */
const CASES = [
  ['a padded Conv', (net, x) => net.conv(x, { to: 8 }), ['n', 8, 'h', 'w']],
  ['a strided Conv', (net, x) => net.conv(x, { strides: [2, 1], auto_pad: 'SAME_LOWER' }), ['n', 16, null, 'w']],
  ['a dilated Conv', (net, x) => net.conv(x, { dilations: [2, 1] }), ['n', 16, null, 'w']],
  [
    'ConvTranspose',
    (net, x) =>
      net.op('ConvTranspose', [x, net.noise([16, 2, 4, 3])], { strides: [2, 1], pads: [1, 1, 1, 1], group: 2 }),
    ['n', 4, null, 'w'],
  ],
  [
    'a pool that rounds up',
    (net, x) => net.op('MaxPool', x, { kernel_shape: [3, 3], strides: [2, 2], ceil_mode: 1 }),
    ['n', 16, null, null],
  ],
  [
    'a Reshape with -1',
    (net, x) => net.op('Reshape', [x, joined(net, 0, -1, axisSize(net, x, 2), axisSize(net, x, 3))]),
    DYNAMIC,
  ],
  [
    'arithmetic on a shape',
    (net, x) => net.op('Reshape', [x, joined(net, 0, net.op('Div', [axisSize(net, x, 1), net.ints([4])]), 4, -1)]),
    ['n', 4, 4, null],
  ],
  ['a Squeeze of every 1', (net, x) => net.op('Squeeze', x), undefined],
  [
    'Unsqueeze and Squeeze',
    (net, x) => net.op('Squeeze', [net.op('Unsqueeze', [x, net.ints([-1, 0])]), net.ints([0])]),
    [...DYNAMIC, 1],
  ],
  ['Slice', (net, x) => slice(net, x, [-3, 0, 1], [0, 2 ** 40, -1], [1, 2, 3], [-2, 1, 1]), ['n', 7, 'h', null]],
  ['Split', (net, x) => net.split(x, 3, { axis: -3, num_outputs: 3 })[2], ['n', 4, 'h', 'w']],
  [
    'Concat and Pad',
    (net, x) => net.op('Pad', [net.op('Concat', [x, x], { axis: 1 }), net.ints([0, 1, 0, -1, 0, 2, 0, 1])]),
    ['n', 35, 'h', 'w'],
  ],
  [
    'Resize by scales',
    (net, x) => net.op('Resize', [x, undefined, net.floats([1, 0.7, 1, 1.5])]),
    ['n', 11, 'h', null],
  ],
  [
    'Resize to sizes',
    (net, x) =>
      net.op('Resize', [x, undefined, undefined, joined(net, slice(net, net.op('Shape', x), [0], [2]), 5, 7)]),
    ['n', 16, 5, 7],
  ],
  ['a broadcast', (net, x) => net.op('Mul', [net.pool(x), net.op('ReduceMax', [x, net.ints([1])])]), DYNAMIC],
  ['MatMul', (net, x) => net.op('MatMul', [x, net.op('Transpose', x, { perm: [0, 1, 3, 2] })]), ['n', 16, 'h', 'h']],
  [
    'Einsum',
    (net, x) => net.op('Einsum', [x, net.noise([5, 16])], { equation: 'nc...,kc->...nk' }),
    ['h', 'w', 'n', 5],
  ],
  [
    'Expand',
    (net, x) => net.op('Expand', [net.noise([3, 1, 1]), joined(net, axisSize(net, x, 0), 1, 1, axisSize(net, x, 3))]),
    ['n', 3, 1, 'w'],
  ],
  [
    'DepthToSpace and back',
    (net, x) => net.op('SpaceToDepth', net.op('DepthToSpace', x, { blocksize: 2 }), { blocksize: 2 }),
    DYNAMIC,
  ],
  ['Flatten and Tile', (net, x) => net.op('Tile', [net.op('Flatten', net.pool(x)), net.ints([1, 2])]), ['n', 32]],
  ['ArgMax', (net, x) => net.op('Cast', net.op('ArgMax', x, { axis: -3, keepdims: 0 }), { to: 1 }), ['n', 'h', 'w']],
  ['NonZero', (net, x) => net.op('Cast', net.op('NonZero', net.op('Relu', x)), { to: 1 }), [4, null]],
];

test.each(CASES)('%s', async (_, make, expected) => {
  const source = model(make, { opset: 18, shape: DYNAMIC });
  const graph = graphOf(source);
  const [input] = graph.inputs;
  const [output] = graph.outputs;
  for (const sizes of [
    [1, 16, 6, 9],
    [3, 16, 11, 4],
  ]) {
    const [feed] = samples(source, 1, { open: (_, axis) => sizes[axis] });
    const [result] = await run(source, [feed], 'disabled');
    input.observedDims = sizes;
    output.observedDims = undefined;
    inferShapes(graph);
    expect(
      output.dims?.map((size) => (typeof size === 'number' ? size : (DYNAMIC[input.dims.indexOf(size)] ?? null))),
    ).toEqual(expected);
    expect(output.type).toBe('float32');
    if (output.observedDims || !expected?.includes(4)) expect(output.observedDims).toEqual(result[output.name].dims);
  }
});

test('two inputs that name an axis alike are not taken to share its size', () => {
  const graph = graphOf(model((net, x) => net.op('Add', [x, net.input('y', ['n', 4])]), { shape: ['n', 4] }));
  inferShapes(graph);
  expect(new Set([...graph.inputs, ...graph.outputs].map(({ dims }) => dims[0])).size).toBe(3);
});
