import { describe, expect, test } from 'vitest';
import { deduplicateShapeReads } from '../../../src/passes/lower/transformers/deduplicate-shape-reads.js';
import { groupQueries } from '../../../src/passes/lower/transformers/group-queries.js';
import { mergeMatmuls } from '../../../src/passes/lower/transformers/merge-matmuls.js';
import { pruneUnusedTokens } from '../../../src/passes/lower/transformers/prune-unused-tokens.js';
import { sinkNanGuards } from '../../../src/passes/lower/transformers/sink-nan-guards.js';
import { transposeTiedEmbeddings } from '../../../src/passes/simplify/transpose-tied-embeddings.js';
import { after, untouched } from '../../support/rewrites.js';

/** Each sample has another length, so the numbers are checked at one that the rewrite did not see. */
function atAnyLength(rewrite, make, shape) {
  let length = 3;
  return after(rewrite, make, { shape }, { open: () => length++ });
}
const countOf = (types, type) => types.filter((other) => other === type).length;
const TOKENS = [1, 'n', 96];
const HEADS = [1, 2, 'n', 8];
const layer = (net, x, width = 96) => net.op('MatMul', [x, net.noise([96, width])]);
const row = (net, x, index) => net.op('Gather', [x, net.graph.scalar(index, 'int64')], { axis: 1 });

describe('prune-unused-tokens', () => {
  test.each([0, -1])('computes only row %i', async (index) => {
    const make = (net, x) => row(net, net.op('Add', [x, layer(net, net.op('Relu', layer(net, x)))]), index);
    expect((await atAnyLength(pruneUnusedTokens, make, TOKENS))[0]).toBe('Slice');
  });
  test.each([
    ['rows that are an output too', (net, x) => [layer(net, x)].flatMap((y) => [y, row(net, y, 0)])],
    ['rows that are mixed first', (net, x) => row(net, net.op('Softmax', layer(net, x), { axis: 1 }), 0)],
    ['a row in the middle', (net, x) => row(net, layer(net, x), 2)],
  ])('leaves %s', (_, make) => untouched(pruneUnusedTokens, make, { shape: [1, 5, 96] }));
});

describe('merge-matmuls', () => {
  const biased = (net, x, width) => net.op('Add', [layer(net, x, width), net.noise([width])]);
  test.each([layer, biased])('merges the layers on one tensor', async (addLayer) => {
    const make = (net, x) => [96, 64, 64].map((width) => net.op('Relu', addLayer(net, x, width)));
    expect(countOf(await atAnyLength(mergeMatmuls, make, TOKENS), 'MatMul')).toBe(1);
  });
  test('cuts many parts by Slices, since WebGPU cannot run so wide a Split', async () => {
    const make = (net, x) => Array.from({ length: 16 }, () => net.op('Relu', layer(net, x)));
    const types = await atAnyLength(mergeMatmuls, make, TOKENS);
    expect(['MatMul', 'Slice', 'Split'].map((type) => countOf(types, type))).toEqual([1, 16, 0]);
  });
  test('leaves layers on different tensors', () =>
    untouched(mergeMatmuls, (net, x) => [layer(net, x), layer(net, net.op('Relu', x))], { shape: TOKENS }));
});

describe('group-queries', () => {
  const attend = (axis) => (net, x) => {
    const times = net.ints([1, 1, 1, 1, 1].with(axis, 3));
    const copies = net.op('Expand', [net.op('Unsqueeze', [x, net.ints([axis])]), times]);
    const keys = net.op('Transpose', net.op('Reshape', [copies, net.ints([1, 6, 5, 8])]), { perm: [0, 1, 3, 2] });
    return net.op('MatMul', [net.input('queries', [1, 6, 'n', 8]), keys]);
  };
  test('reads the keys without copies', async () =>
    expect(await atAnyLength(groupQueries, attend(2), [1, 2, 5, 8])).not.toContain('Expand'));
  test('leaves heads that repeat in another order', () => untouched(groupQueries, attend(1), { shape: [1, 2, 5, 8] }));
});

describe('sink-nan-guards', () => {
  const guarded = (inner) => (net, x) => {
    const probabilities = net.op(inner, x);
    return net.op('MatMul', [net.op('Where', [net.op('IsNaN', probabilities), 0, probabilities]), net.noise([8, 4])]);
  };
  test('guards the smaller product', async () =>
    expect(await atAnyLength(sinkNanGuards, guarded('Softmax'), HEADS)).toEqual([
      'Softmax',
      'MatMul',
      'IsNaN',
      'Where',
    ]));
  test('leaves a guard on anything else', () => untouched(sinkNanGuards, guarded('Sqrt'), { shape: HEADS }));
});

describe('deduplicate-shape-reads', () => {
  const scaled = (other) => (net, x) =>
    [x, other(net, x)].map((y) =>
      net.op('Mul', [
        y,
        net.op('Cast', net.op('Gather', [net.op('Shape', y), net.graph.scalar(1, 'int64')]), { to: 1 }),
      ]),
    );
  test('reads a length once', async () =>
    expect(countOf(await atAnyLength(deduplicateShapeReads, scaled(layer), TOKENS), 'Shape')).toBe(1));
  test('leaves two lengths', () =>
    untouched(
      deduplicateShapeReads,
      scaled((net, x) => net.op('Concat', [x, x], { axis: 1 })),
      { shape: TOKENS },
    ));
});

describe('transpose-tied-embeddings', () => {
  const tied = (axis) => (net, x) => {
    const matrix = net.noise([96, 80]);
    return [net.op('MatMul', [x, matrix]), net.op('Gather', [net.op('Transpose', matrix), net.ints([3, 7])], { axis })];
  };
  test('gives the Transpose to the layer', async () => {
    const types = await atAnyLength(transposeTiedEmbeddings, tied(0), TOKENS);
    expect(types.slice(types.indexOf('Transpose'))[1]).toBe('MatMul');
  });
  test('leaves a look-up of columns', () => untouched(transposeTiedEmbeddings, tied(1), { shape: TOKENS }));
});
