import { expect, test } from 'vitest';
import { resolveSettings } from '../../../../src/backends/targets/settings.js';
import { inferShapes } from '../../../../src/ir/shapes/infer.js';
import { addTrainedQuantizer } from '../../../../src/ir/trained-quantizers.js';
import { hoistTrainedQuantizers } from '../../../../src/passes/lower/activations/hoist-trained-quantizers.js';
import { lowerRequantizations } from '../../../../src/passes/lower/activations/lower-requantizations.js';
import { Net } from '../../../support/build.js';
import { run, samples, sqnr } from '../../../support/run.js';

const SIGNED = { scale: 1 / 32, minLevel: -128, maxLevel: 127 };

/** Applies a rewrite, checks the numbers, and lists the nodes, with each trained quantizer as its levels. */
async function rewrite(make, pass = hoistTrainedQuantizers): Promise<string[]> {
  const net = new Net({ shape: [1, 16, 'h', 'w'] });
  const quantizer = (x, changes = {}) => addTrainedQuantizer(net.graph, x, { ...SIGNED, ...changes });
  const source = net.finish(...[make(net, net.conv(net.x), quantizer)].flat());
  inferShapes(net.graph);
  pass.apply(net.graph, resolveSettings({}));
  net.graph.prune();
  const feeds = samples(source, 2, { open: () => 6 });
  expect(sqnr(await run(source, feeds, 'disabled'), await run(net.graph, feeds, 'disabled'))).toBeGreaterThan(100);
  return net.graph.nodes().map(({ type, trainedQuantizer: q }) => (q ? `${q.minLevel}..${q.maxLevel}` : type));
}

test('a quantizer rises above a MaxPool and a Flatten, and absorbs the Clip', async () => {
  const nodes = await rewrite((net, y, quantizer) =>
    quantizer(net.op('Flatten', net.op('MaxPool', net.op('Clip', [y, 0, 2]), { kernel_shape: [2, 2] }))),
  );
  expect(nodes).toEqual(['Conv', '0..64', 'MaxPool', 'Flatten']);
});

test('it stays below an average, a Pad with a fill value, and a tensor with another consumer', async () => {
  expect(await rewrite((net, y, quantizer) => quantizer(net.pool(y)))).toEqual([
    'Conv',
    'GlobalAveragePool',
    '-128..127',
  ]);
  const pad = (net, y) => net.op('Pad', [y, net.ints([0, 0, 1, 1, 0, 0, 1, 1]), 9]);
  expect(await rewrite((net, y, quantizer) => quantizer(pad(net, y)))).toEqual(['Conv', 'Pad', '-128..127']);
  const shared = await rewrite((net, y, quantizer) => {
    const activated = net.op('Relu', y);
    return net.op('Add', [quantizer(activated), activated]);
  });
  expect(shared).toEqual(['Conv', 'Relu', '0..127', 'Add']);
});

test('a later Clip is absorbed only if its bounds are levels', async () => {
  const clipTo = (bound: number) => rewrite((net, y, quantizer) => net.op('Clip', [quantizer(y), 0, bound]));
  expect(await clipTo(1)).toEqual(['Conv', '0..32']);
  expect(await clipTo(1.01)).toEqual(['Conv', '-128..127', 'Clip']);
});

test('consecutive quantizers merge only if they have one scale', async () => {
  expect(await rewrite((_net, y, quantizer) => quantizer(quantizer(y), { maxLevel: 50 }))).toEqual([
    'Conv',
    '-128..50',
  ]);
  expect(await rewrite((_net, y, quantizer) => quantizer(quantizer(y), { scale: 0.02 }))).toHaveLength(3);
});

test('a Conv is put between two quantizers, and nowhere else', async () => {
  const nodes = await rewrite((_net, y, quantizer) => quantizer(quantizer(y), { scale: 0.02 }), lowerRequantizations);
  expect(nodes).toEqual(['Conv', '-128..127', 'Conv', '-128..127']);
});
