import { describe, expect, test } from 'vitest';
import { Tensor } from '../../../src/ir/graph/tensor.js';
import { detachOutputs } from '../../../src/passes/simplify/detach-outputs.js';
import { expandResizeAxes } from '../../../src/passes/simplify/expand-resize-axes.js';
import { foldAffinesBack, foldAffinesForward } from '../../../src/passes/simplify/fold-affines.js';
import { foldConstants } from '../../../src/passes/simplify/fold-constants.js';
import { foldPads } from '../../../src/passes/simplify/fold-pads.js';
import { globalizePools } from '../../../src/passes/simplify/globalize-pools.js';
import { hoistRelus } from '../../../src/passes/simplify/hoist-relus.js';
import { normalizeGemms } from '../../../src/passes/simplify/normalize-gemms.js';
import { removeIdentities } from '../../../src/passes/simplify/remove-identities.js';
import { simplifySoftmax } from '../../../src/passes/simplify/simplify-softmax.js';
import { splitSums } from '../../../src/passes/simplify/split-sums.js';
import { float, model } from '../../support/build.js';
import { after, untouched } from '../../support/rewrites.js';
import { expectUntouched, nodesOf, rewritten, typesOf } from '../../support/run.js';

test('a rewrite that changes the function is left out and named, and the others go on', async () => {
  const dropBias = { name: 'drop-bias', apply: (graph) => graph.nodes()[0].setInput(2, undefined) };
  const source = model((net, x) => net.op('Sum', [net.conv(x), x]));
  const warnings = [expect.stringMatching(/Left out the rewrite drop-bias, which changed the output "Sum"/)];
  expect(typesOf(await rewritten(source, [foldPads, dropBias, splitSums], { warnings }))).toEqual(['Conv', 'Add']);
});

describe('constants', () => {
  test('behind Constant, Identity, Cast and Transpose become weights', async () => {
    const make = (net, x) => {
      const half = net.op('Constant', [], {
        value: { tensor: Tensor.from('float16', Array(32).fill(0x3555), [16, 2, 1, 1]) },
      });
      return net.op('Conv', [
        x,
        net.op('Transpose', net.op('Cast', net.op('Identity', half), { to: 1 }), { perm: [1, 0, 2, 3] }),
      ]);
    };
    expect(await after(foldConstants, make)).toEqual(['Conv']);
  });

  test('that would grow large stay computed', () =>
    untouched(foldConstants, (net, x) => net.op('Add', [x, net.op('Expand', [1, net.ints([8, 16, 8, 8])])])));
});

describe('removeIdentities', () => {
  test('removes each kind, and keeps the output name', async () => {
    const make = (net, x) => {
      const y = net.op('Concat', net.op('Dropout', net.op('Cast', net.conv(x), { to: 1 })), { axis: 1 });
      return net.op('Identity', net.op('Mul', [y, 1]));
    };
    expect(await after(removeIdentities, make)).toEqual(['Conv']);
  });

  test.each([
    ['an input that is also an output', (net, x) => net.op('Identity', x)],
    ['a Cast that changes the type', (net, x) => net.op('Cast', net.op('Cast', x, { to: 6 }), { to: 1 })],
    ['a Mul by ones that broadcasts', (net, x) => net.op('Neg', net.op('Mul', [x, net.floats([1, 1], [2, 1, 1, 1])]))],
  ])('leaves %s', (_, make) => untouched(removeIdentities, make));
});

describe('simplifySoftmax', () => {
  test('unwraps an old Softmax on the last axis', async () =>
    expect(await after(simplifySoftmax, (net, x) => net.op('Softmax', x, { axis: 3 }), { opset: 11 })).toEqual([
      'Softmax',
    ]));
  test('leaves one over several axes', () =>
    untouched(simplifySoftmax, (net, x) => net.op('Softmax', x, { axis: 2 }), { opset: 11 }));
});

describe('splitSums', () => {
  test('makes Adds', async () =>
    expect(await after(splitSums, (net, x) => net.op('Sum', [x, net.conv(x), x]))).toEqual(['Conv', 'Add', 'Add']));
  test('leaves a Sum that broadcasts', () =>
    untouched(splitSums, (net, x) => net.op('Sum', [net.pool(x), net.pool(x), x])));
});

describe('foldPads', () => {
  const padded = (pads, fill, attributes) => (net, x) =>
    net.conv(net.op('Pad', [x, net.ints(pads), fill], attributes), { from: 16 + pads[1] });
  test('adds to the padding of the Conv', async () => {
    const graph = await rewritten(model(padded([0, 0, 0, 1, 0, 0, 2, 3], 0)), foldPads);
    expect(graph.nodes().map((node) => node.ints('pads'))).toEqual([[1, 2, 3, 4]]);
  });
  test.each([
    ['another value', padded([0, 0, 1, 1, 0, 0, 1, 1], 2)],
    ['reflection', padded([0, 0, 1, 1, 0, 0, 1, 1], 0, { mode: 'reflect' })],
    ['channels', padded([0, 1, 0, 0, 0, 0, 0, 0], 0)],
    ['a crop', padded([0, 0, -1, 0, 0, 0, 0, 0], 0)],
  ])('leaves %s', (_, make) => untouched(foldPads, make));
});

describe('normalizeGemms', () => {
  test.each([
    [
      'alpha, beta and a row bias',
      (net, x) => net.op('Gemm', [x, net.noise([6, 6]), net.noise([1, 6])], { alpha: float(2), beta: float(0.5) }),
      ['Gemm'],
    ],
    ['transA', (net, x) => net.op('Gemm', [x, net.noise([4, 5])], { transA: 1 }), ['Transpose', 'Gemm']],
    [
      'a bias for each row',
      (net, x) => net.op('Gemm', [x, net.noise([6, 4]), net.noise([4, 1])]),
      ['Gemm', 'Mul', 'Add'],
    ],
    [
      'MatMul and its bias',
      (net, x) => net.op('Add', [net.noise([5]), net.op('MatMul', [x, net.noise([6, 5])])]),
      ['Gemm'],
    ],
  ])('%s', async (_, make, types) => {
    const graph = await rewritten(model(make, { shape: [4, 6] }), normalizeGemms);
    expect(typesOf(graph)).toEqual(types);
    expect([...nodesOf(graph, 'Gemm')[0].attributes]).toEqual([['transB', { int: 1 }]]);
  });

  test('a MatMul on dynamic leading axes', async () => {
    const source = model((net, x) => net.op('MatMul', [x, net.noise([6, 5])]), { shape: ['n', 't', 6] });
    expect(typesOf(await rewritten(source, normalizeGemms, { open: ({ int }) => 2 + int(9) }))).toContain('Gemm');
  });

  test.each([
    ['two computed operands', (net, x) => net.op('MatMul', [x, x])],
    ['a stack of weights', (net, x) => net.op('MatMul', [x, net.noise([16, 8, 3])])],
  ])('leaves %s', (_, make) => untouched(normalizeGemms, make));
});

describe('foldAffinesBack', () => {
  test('folds a whole chain', async () => {
    const make = (net, x) =>
      net.op('Sub', [
        2,
        net.op('Div', [net.op('Mul', [net.noise([16, 1, 1]), net.norm(net.conv(x, { group: 4 }))]), 3]),
      ]);
    expect(await after(foldAffinesBack, make)).toEqual(['Conv']);
  });

  test('does not disturb a Conv that shares the weight', async () => {
    const make = (net, x) => {
      const weight = net.noise([16, 16, 1, 1]);
      return [net.norm(net.op('Conv', [x, weight])), net.op('Conv', [x, weight])];
    };
    expect(await after(foldAffinesBack, make)).toEqual(['Conv', 'Conv']);
  });

  test.each([
    ['a constant along the width', (net, x) => net.op('Mul', [net.conv(x, { to: 8 }), net.noise([8])])],
    ['a division by the tensor', (net, x) => net.op('Div', [1, net.conv(x)])],
    ['a mask', (net, x) => net.op('Add', [net.conv(x), -1e9])],
    ['a Conv that something else reads', (net, x) => [net.conv(x)].flatMap((y) => [y, net.norm(y)])],
  ])('leaves %s', (_, make) => untouched(foldAffinesBack, make));
});

describe('foldAffinesForward', () => {
  const between = (k, step) => (net, x) => net.conv(step(net, net.block(x)), { k, group: 2 });
  test.each([
    ['a shift into an unpadded Conv', between(1, (net, y) => net.op('Add', [net.norm(y), 2]))],
    ['a scale into a padded one', between(3, (net, y) => net.op('Mul', [y, 2]))],
  ])('folds %s', async (_, make) => expect(await after(foldAffinesForward, make)).toEqual(['Conv', 'Relu', 'Conv']));

  test.each([
    ['a shift before padding', between(3, (net, y) => net.op('Add', [y, 2]))],
    [
      'a shift before automatic padding',
      (net, x) => net.conv(net.op('Add', [net.block(x), 2]), { auto_pad: 'SAME_UPPER' }),
    ],
    ["an input's normalization", (net, x) => net.conv(net.norm(x), { k: 1 })],
  ])('leaves %s', (_, make) => untouched(foldAffinesForward, make));
});

describe('globalizePools', () => {
  test.each([
    ['ReduceMean', 13, (net, x) => net.op('ReduceMean', x, { axes: [-1, 2] }), ['GlobalAveragePool']],
    [
      'ReduceMean without keepdims',
      18,
      (net, x) => net.op('ReduceMean', [x, net.ints([2, 3])], { keepdims: 0 }),
      ['GlobalAveragePool', 'Flatten'],
    ],
    ['AveragePool', 13, (net, x) => net.op('AveragePool', x, { kernel_shape: [8, 8] }), ['GlobalAveragePool']],
  ])('%s', async (_, opset, make, types) => expect(await after(globalizePools, make, { opset })).toEqual(types));

  test.each([
    ['other axes', (net, x) => net.op('ReduceMean', x, { axes: [1, 2] })],
    ['one axis', (net, x) => net.op('ReduceMean', x, { axes: [3] })],
    ['padding', (net, x) => net.op('AveragePool', x, { kernel_shape: [8, 8], pads: [1, 1, 1, 1] })],
  ])('leaves %s', (_, make) => untouched(globalizePools, make));

  test('leaves a window that only happens to cover a dynamic map', () => {
    const source = model((net, x) => net.op('AveragePool', x, { kernel_shape: [8, 8] }), { shape: [1, 16, 'h', 'w'] });
    return expectUntouched(source, globalizePools, { open: () => 8 });
  });
});

describe('hoistRelus', () => {
  const pooled = (type, activation) => (net, x) =>
    net.op(activation, net.op(type, net.conv(x), { kernel_shape: [2, 2] }));
  test('moves a Relu above a MaxPool', async () =>
    expect(await after(hoistRelus, pooled('MaxPool', 'Relu'))).toEqual(['Conv', 'Relu', 'MaxPool']));
  test('and gives its name to the tensor that has its values', async () => {
    const graph = await rewritten(
      model((net, x) => net.conv(pooled('MaxPool', 'Relu')(net, x))),
      hoistRelus,
    );
    expect(graph.find('Relu').producer.type).toBe('MaxPool');
  });
  test('leaves one after an AveragePool', () => untouched(hoistRelus, pooled('AveragePool', 'Relu')));
  test('leaves one whose input is needed as it is', () =>
    untouched(hoistRelus, (net, x) => [net.op('Flatten', net.conv(x))].flatMap((y) => [y, net.op('Relu', y)])));
});

test('detachOutputs has inner readers skip the Identity', async () => {
  const graph = await rewritten(
    model((net, x) => [net.conv(x)].flatMap((y) => [y, net.op('Relu', y)])),
    detachOutputs,
  );
  expect(graph.outputs.map(({ producer, consumers }) => [producer.type, consumers.size])).toEqual([
    ['Identity', 0],
    ['Identity', 0],
  ]);
});

describe('expandResizeAxes', () => {
  const resize = (inputs, attributes) => (net, x) =>
    net.op('Resize', [x, undefined, ...inputs(net)], { axes: [-1, 2], ...attributes });
  const sizes = (net) => [undefined, net.ints([5, 12])];
  test.each([
    ['scales', (net) => [net.floats([2, 3])]],
    ['computed scales', (net) => [net.op('Abs', net.floats([2, 3]))]],
    ['sizes', sizes],
  ])('with %s', async (_, inputs) => {
    const [node] = nodesOf(await rewritten(model(resize(inputs), { opset: 18 }), expandResizeAxes), 'Resize');
    expect(node.attributes.has('axes')).toBe(false);
  });
  test('leaves one that keeps the aspect ratio', () =>
    untouched(expandResizeAxes, resize(sizes, { keep_aspect_ratio_policy: 'not_larger' }), { opset: 18 }));
});
