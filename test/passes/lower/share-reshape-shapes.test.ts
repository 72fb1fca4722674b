import { expect, test } from 'vitest';
import { flattenTokens } from '../../../src/passes/lower/transformers/flatten-tokens.js';
import { shareReshapeShapes } from '../../../src/passes/lower/transformers/share-reshape-shapes.js';
import { normalizeGemms } from '../../../src/passes/simplify/normalize-gemms.js';
import { model } from '../../support/build.js';
import { addDense } from '../../support/layers.js';
import { expectUntouched, nodesOf, rewritten, run, samples, sqnr } from '../../support/run.js';

/** Reshapes x to its own first two sizes, followed by these. */
function reshapeTokens(net, x, ...sizes) {
  const leading = net.graph.slice(net.op('Shape', x), 0, 2);
  return net.op('Reshape', [x, net.op('Concat', [leading, net.ints(sizes)], { axis: 0 })]);
}

/** Creates residual blocks that split their features into heads and join them again, as attention does. */
function createBlocks(opset) {
  const make = (net, x) => {
    let y = x;
    for (let block = 0; block < 3; block++) {
      const heads = net.op('Softmax', reshapeTokens(net, addDense(net, y, `in${block}`, 32, 32), 4, 8), { axis: 1 });
      y = net.op('Add', [y, addDense(net, reshapeTokens(net, heads, 32), `out${block}`, 32, 32)]);
    }
    return y;
  };
  return model(make, { shape: ['batch', 'tokens', 32], opset });
}

const REWRITES = [normalizeGemms, shareReshapeShapes, flattenTokens];

test('each distinct shape is computed once, and the residual stream stays a matrix', async () => {
  const graph = await rewritten(createBlocks(17), REWRITES, { open: () => 6 });
  expect(nodesOf(graph, 'Shape')).toHaveLength(1);
  expect(nodesOf(graph, 'Concat')).toHaveLength(2);
  expect(nodesOf(graph, 'Add').map(({ output }) => output.dims.length)).toEqual([2, 2, 2]);
  expect(nodesOf(graph, 'Reshape')).toHaveLength(2 + 3 * 2);
});

test.each([13, 17])('opset %i gives the same outputs at other sizes', async (opset) => {
  const source = createBlocks(opset);
  const graph = await rewritten(source, REWRITES, { open: () => 6 });
  for (const sizes of [
    [1, 1],
    [3, 5],
  ]) {
    const feeds = samples(source, 1, { open: (_, axis) => sizes[axis] });
    expect(sqnr(await run(source, feeds, 'disabled'), await run(graph, feeds))).toBeGreaterThan(100);
  }
});

test('leaves a graph with no dense layer over tokens', () =>
  expectUntouched(
    model((net, x) => reshapeTokens(net, net.op('Relu', reshapeTokens(net, x, 4, 8)), 32), {
      shape: ['batch', 'tokens', 32],
      opset: 17,
    }),
    shareReshapeShapes,
    { open: () => 6 },
  ));
