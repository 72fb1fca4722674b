import { describe, expect, test, vi } from 'vitest';
import { resolveSettings } from '../../../src/backends/targets/settings.js';
import { isRewriteEnabled } from '../../../src/passes/apply.js';
import { mergeMatmuls } from '../../../src/passes/lower/transformers/merge-matmuls.js';
import {
  canSplitStackedExperts,
  splitStackedExperts,
} from '../../../src/passes/lower/transformers/split-stacked-experts.js';
import { findMatrixUses } from '../../../src/passes/patterns/weight-matrices.js';
import { foldConstantsExceptLargeMatrixCopies } from '../../../src/passes/simplify/fold-constants.js';
import { GRADIENT_RULES } from '../../../src/quantization/allocation/sensitivity/gradient-rules.js';
import { MATMUL_SCHEME_REWRITES } from '../../../src/quantization/schemes/rewrite-order.js';
import { model } from '../../support/build.js';
import { untouched } from '../../support/rewrites.js';
import { nodesOf, quantized, rewritten, run, samples, sqnr, typesOf } from '../../support/run.js';

const K = 32;
const N = 128;

const stacked = (shape, count = 4) => model((net, x) => net.op('MatMul', [x, net.noise([count, K, N])]), { shape });
const swapAxes = (net, stack) => net.op('Transpose', stack, { perm: [0, 2, 1] });
const weightsOf = (graph) => nodesOf(graph, 'MatMul').map(({ inputs }) => inputs[1]);

/** Compares a graph with its source when every dynamic axis has this size. */
async function expectEqualAtSize(source, graph, size) {
  const feeds = samples(source, 1, { open: () => size });
  expect(sqnr(await run(source, feeds, 'disabled'), await run(graph, feeds))).toBeGreaterThan(100);
}

describe('split-stacked-experts', () => {
  test.each([
    [[K], ['Unsqueeze', 'Concat', 'Squeeze']],
    [
      ['t', K],
      ['Unsqueeze', 'Concat'],
    ],
    [[1, 't', K], ['Concat']],
    [['b', 1, 't', K], ['Concat']],
    [
      [4, 't', K],
      ['Split', 'Concat'],
    ],
    [
      ['b', 4, 't', K],
      ['Split', 'Concat'],
    ],
    [
      ['e', 5, K],
      ['Expand', 'Split', 'Concat'],
    ],
    [
      [2, 'e', 't', K],
      ['Expand', 'Split', 'Concat'],
    ],
  ])('an input of shape %j gets a matrix for each expert, and %j', async (shape, added) => {
    const source = stacked(shape);
    const graph = await rewritten(source, splitStackedExperts, { open: () => 4 });
    expect(findMatrixUses(graph)).toHaveLength(4);
    expect(typesOf(graph).filter((type) => type !== 'MatMul')).toEqual(added);
    // The backward pass handles Split itself.
    expect(typesOf(graph).filter((type) => type !== 'Split' && !GRADIENT_RULES.has(type))).toEqual([]);
    await expectEqualAtSize(source, graph, 1);
    if (!shape.includes('e')) await expectEqualAtSize(source, graph, 7);
  });

  test.each([[['t', K]], [[4, 't', K]], [['e', 't', K]]])('an input of shape %j may have no tokens', async (shape) => {
    const graph = await rewritten(stacked(shape), splitStackedExperts);
    const dims = shape.map((dim) => ({ t: 0, e: 1 })[dim] ?? dim);
    const [outputs] = await run(graph, [{ x: { type: 'float32', dims, data: new Float32Array() } }]);
    expect(Object.values(outputs)[0].dims).toEqual([4, 0, N]);
  });

  test.each([[[K]], [['t', K]], [[3, 't', K]], [['b', 't', K]]])(
    'a single expert broadcasts over %j',
    async (shape) => {
      const source = stacked(shape, 1);
      const graph = await rewritten(source, splitStackedExperts);
      expect(findMatrixUses(graph)).toHaveLength(1);
      await expectEqualAtSize(source, graph, 5);
    },
  );

  test.each([1, 20])('many experts get narrow Splits and Concats, on an expert axis of %i', async (size) => {
    const graph = await rewritten(stacked([size, 3, K], 20), splitStackedExperts);
    expect(findMatrixUses(graph)).toHaveLength(20);
    expect(typesOf(graph)).not.toContain('Slice');
    for (const { inputs, outputs } of graph.nodes()) expect(Math.max(inputs.length, outputs.length)).toBeLessThan(10);
  });

  test.each([
    ['directly', [4, K, N], (_net, stack) => stack],
    ['through Identities', [4, K, N], (net, stack) => net.op('Identity', stack)],
    ['through Transposes', [4, N, K], swapAxes],
  ])('two MatMuls that read a stack %s share its experts', async (_, dims, read) => {
    const make = (net, x) => {
      const stack = net.noise(dims);
      return [x, net.op('Relu', x)].map((input) => net.op('MatMul', [input, read(net, stack)]));
    };
    const graph = await rewritten(model(make, { shape: [4, 3, K] }), MATMUL_SCHEME_REWRITES);
    expect(findMatrixUses(graph)).toHaveLength(8);
    expect(new Set(weightsOf(graph)).size).toBe(4);
    expect(graph.values().filter(({ constant }) => constant?.dims.length === 3)).toEqual([]);
  });

  test('a stack that is read in both orientations gets matrices for each', async () => {
    const make = (net, x) => {
      const stack = net.noise([4, 64, 64]);
      return net.op('MatMul', [net.op('MatMul', [x, stack]), swapAxes(net, stack)]);
    };
    const graph = await rewritten(model(make, { shape: [3, 64] }), splitStackedExperts);
    expect(new Set(weightsOf(graph)).size).toBe(8);
  });

  test('a transposed stack that is cut by constant indices is still folded', async () => {
    const make = (net, x) =>
      net.op('MatMul', [x, net.op('Gather', [swapAxes(net, net.noise([4, N, K])), net.graph.scalar(1, 'int64')])]);
    const graph = await rewritten(model(make, { shape: [3, K] }), foldConstantsExceptLargeMatrixCopies);
    expect(typesOf(graph)).toEqual(['MatMul']);
  });

  test('experts with one input can be merged into one MatMul', async () => {
    const source = stacked(['t', K], 12);
    const graph = await rewritten(source, [splitStackedExperts, mergeMatmuls]);
    expect(weightsOf(graph).map(({ dims }) => dims)).toEqual([[K, 12 * N]]);
    await expectEqualAtSize(source, graph, 5);
  });

  test.each([
    ['small experts', [3, K], (net, x) => net.op('MatMul', [x, net.noise([64, K, 127])])],
    ['experts with few inputs', [3, 8], (net, x) => net.op('MatMul', [x, net.noise([4, 8, 512])])],
    ['a stack with four axes', [3, K], (net, x) => net.op('MatMul', [x, net.noise([2, 2, K, N])])],
    ['a stack on the left', [N, 3], (net, x) => net.op('MatMul', [net.noise([4, K, N]), x])],
    ['a computed stack', [3, K], (net, x) => net.op('MatMul', [x, net.op('Relu', net.noise([4, K, N]))])],
    [
      'a Transpose that moves the expert axis',
      [3, 64],
      (net, x) => net.op('MatMul', [x, net.op('Transpose', net.noise([64, 64, 64]))]),
    ],
    [
      'a stack that another operator reads',
      [1, K],
      (net, x) => {
        const stack = net.noise([4, K, N]);
        return [net.op('MatMul', [x, stack]), net.op('Mul', [net.op('Transpose', x), stack])];
      },
    ],
  ])('leaves %s alone', (_, shape, make) => untouched(splitStackedExperts, make, { shape }));

  test('does not run for fp16', () => {
    const isEnabled = (precision) => isRewriteEnabled(splitStackedExperts, resolveSettings({ precision }));
    expect(['auto', 'int4', 'fp16'].map(isEnabled)).toEqual([true, true, false]);
  });
});

describe('a split', () => {
  const prepare = () => rewritten(stacked([4, 3, K]), []);

  test('gives the MatMuls unique names, and the display name of the layer', async () => {
    const graph = await prepare();
    const [layer] = graph.nodes();
    Object.assign(layer, { name: 'experts/up', layer: { names: ['experts/up'] } });
    splitStackedExperts.apply(graph);
    const matMuls = nodesOf(graph, 'MatMul');
    expect(new Set(matMuls.map(({ name }) => name)).size).toBe(4);
    expect(matMuls.map(({ displayName }) => displayName)).toEqual(Array(4).fill('experts/up'));
  });

  test('gives copies of a graph the same tensors, and loads the stack once to read them all', async () => {
    const graph = await prepare();
    const loadStack = vi.spyOn(weightsOf(graph)[0].constant, 'bytes');
    const [first, second] = [graph.clone(), graph.clone()].map((copy) => {
      splitStackedExperts.apply(copy);
      return weightsOf(copy).map(({ constant }) => constant);
    });
    expect(new Set([...first, ...second]).size).toBe(4);
    expect(loadStack).not.toHaveBeenCalled();
    for (const matrix of first) expect(matrix.floats().buffer.byteLength).toBe(4 * K * N);
    expect(loadStack).toHaveBeenCalledOnce();
  });

  test.each([
    ['is excluded', (node) => Object.assign(node, { excluded: true })],
    ['has an input of unknown rank', (node) => Object.assign(node.input, { dims: undefined })],
  ])('refuses a MatMul that %s', async (_, change) => {
    const graph = await prepare();
    const [layer] = graph.nodes();
    expect(canSplitStackedExperts(layer)).toBe(true);
    change(layer);
    expect(canSplitStackedExperts(layer)).toBe(false);
    splitStackedExperts.apply(graph);
    expect(graph.nodes()).toEqual([layer]);
  });
});

test('--precision int4 runs stacked experts in MatMulNBits', async () => {
  const make = (net, x) => {
    const hidden = net.op('Relu', net.op('MatMul', [x, net.noise([4, 128, 256])]));
    const outputs = net.op('MatMul', [hidden, swapAxes(net, net.noise([4, 128, 256]))]);
    const routing = net.op('Softmax', net.op('MatMul', [x, net.noise([128, 4])]));
    const shares = net.op('Unsqueeze', [net.op('Transpose', routing), net.ints([2])]);
    return net.op('ReduceSum', [net.op('Mul', [outputs, shares]), net.ints([0])], { keepdims: 0 });
  };
  const source = model(make, { shape: ['tokens', 128] });
  const feeds = [...samples(source, 32, { open: () => 16 }), ...samples(source, 8, { seed: 9, open: () => 7 })];
  const result = await quantized(source, { feeds, precision: 'int4' });
  expect(result.rewrites).toContainEqual({ name: 'split-stacked-experts', count: 2 });
  expect(result.model.length).toBeLessThan(0.24 * source.length);
  expect(result.sqnr).toBeGreaterThan(19);
  // The most sensitive experts are promoted to dynamic int8.
  expect(result.kernels.operators.MatMulNBits).toBeGreaterThanOrEqual(4);
  expect(result.kernels.integerMatMuls).toBe(8);
  expect(result.warnings).toEqual([]);
});
