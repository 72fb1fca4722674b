import { expect, test } from 'vitest';
import { resolveSettings } from '../../../src/backends/targets/settings.js';
import { liftConstants } from '../../../src/passes/lift-constants.js';
import { foldReshapeShapes } from '../../../src/passes/lower/transformers/fold-reshape-shapes.js';
import { runPass } from '../../../src/passes/pass.js';
import { model } from '../../support/build.js';
import { graphOf, nodesOf, run, samples } from '../../support/run.js';

/** Builds a shape as exporters do: each letter of `parts` is an axis of `x`, and each number stands for itself. */
function shapeFrom(net, x, parts) {
  const sizeOf = (part) =>
    typeof part === 'number'
      ? net.graph.ints([part])
      : net.op('Gather', [net.op('Shape', [x]), net.graph.ints(['bhtd'.indexOf(part)])]);
  return net.op('Concat', parts.map(sizeOf), { axis: 0 });
}

const reshaped = (parts) => (net, x) => net.op('Reshape', [x, shapeFrom(net, x, parts)]);

/** Repeats each head of a KV cache, as exported grouped-query attention does. */
function repeatedHeads(net, x) {
  const repeated = net.op('Expand', [
    net.op('Unsqueeze', [x, net.graph.ints([2])]),
    shapeFrom(net, x, ['b', 'h', 3, 't', 'd']),
  ]);
  return net.op('Reshape', [repeated, shapeFrom(net, x, ['b', 6, 't', 'd'])]);
}

async function shapeNodesLeft(make, shape = ['b', 2, 't', 4]) {
  const source = model(make, { shape });
  const graph = graphOf(source);
  liftConstants(graph);
  await runPass(graph, foldReshapeShapes, resolveSettings({}));
  const feeds = [1, 5].flatMap((size) => samples(source, 1, { open: () => size }));
  expect(await run(graph, feeds)).toEqual(await run(source, feeds));
  return nodesOf(graph, 'Shape').length;
}

test.each([
  ['sizes that stay on their axes', reshaped(['b', 'h', 't', 2, -1])],
  ['one size that moves', reshaped(['b', 't', 'h', 'd'])],
  ['heads that are repeated', repeatedHeads],
])('fold-reshape-shapes needs no Shape for %s', async (_, make) => expect(await shapeNodesLeft(make)).toBe(0));

test.each([
  ['two sizes that move', reshaped(['t', 'b', 'h', 'd'])],
  [
    'an Expand to a dynamic size',
    (net, x) => net.op('Expand', [net.op('ReduceSum', [x]), shapeFrom(net, x, ['b', 't'])]),
  ],
  ['a size that moves beside one that may be 0', reshaped(['b', 'h', 1, 't', 'd']), ['b', 'h', 't', 4]],
])('fold-reshape-shapes leaves %s', async (_, make, shape) =>
  expect(await shapeNodesLeft(make, shape)).toBeGreaterThan(0),
);
