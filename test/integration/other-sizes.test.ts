/** Checks that rewrites and quantization hold at input shapes that calibration did not see. */

import { expect, test } from 'vitest';
import { resolveSettings } from '../../src/backends/targets/settings.js';
import { Job } from '../../src/common/job.js';
import { withData } from '../../src/data/open.js';
import { readModel } from '../../src/ir/onnx/read.js';
import { applyRewrites, prepareForRewrites } from '../../src/passes/apply.js';
import { findMismatch, recordReference } from '../../src/passes/reference.js';
import { foldAffinesBack } from '../../src/passes/simplify/fold-affines.js';
import { foldConstants } from '../../src/passes/simplify/fold-constants.js';
import { SIMPLIFICATIONS } from '../../src/passes/simplify/simplifications.js';
import { model } from '../support/build.js';
import { nodesOf, PRECISIONS, quantized, rewritten, run, samples, sqnr, typesOf } from '../support/run.js';

const sized = (source, count, sizes) => samples(source, count, { seed: count, open: (_, axis) => sizes[axis] });
const doubled = (net, y) => net.op('Resize', [y, undefined, net.floats([1, 1, 2, 2])]);

/** Calibrates at one size, and returns the SQNR at another: the lower of `--precision auto` and `int8`. */
async function measureAtAnotherSize(source, calibrated, used) {
  const feeds = sized(source, 3, used);
  const scores = [];
  for (const precision of PRECISIONS) {
    const { graph, warnings } = await quantized(source, { feeds: sized(source, 32, calibrated), precision });
    expect(warnings).toEqual([]);
    scores.push(sqnr(await run(source, feeds), await run(graph, feeds)));
  }
  return Math.min(...scores);
}

test.each([
  [
    'a rank that depends on the batch',
    ['n', 16, 6, 6],
    [1],
    [3],
    (net, x) => net.op('Flatten', net.op('ReduceMean', net.op('Squeeze', net.conv(x)), { axes: [-1] }), { axis: 0 }),
  ],
  [
    'a branch that broadcasts',
    ['n', 16, 6, 6],
    [1],
    [4],
    (net, x) => {
      const widened = (y) => net.conv(net.block(y), { to: 32, k: 1 });
      return net.conv(net.op('Add', [widened(x), widened(net.input('other', [1, 16, 6, 6]))]), { from: 32 });
    },
  ],
  [
    'an empty batch',
    ['n', 16, 6, 6],
    [2],
    [0],
    (net, x) =>
      net.conv(doubled(net, net.op('ConvTranspose', [net.block(x), net.noise([16, 16, 2, 2])], { strides: [2, 2] }))),
  ],
  ['an empty batch of images', ['n', 3, 96, 96], [1], [0], (net, x) => net.conv(x, { from: 3, strides: [2, 2] })],
  [
    'a Resize with time on its second axis',
    [1, 16, 't', 6],
    [0, 0, 8],
    [0, 0, 13],
    (net, x) => {
      const swapped = (y) => net.op('Transpose', y, { perm: [0, 2, 1, 3] });
      return net.conv(swapped(net.op('Resize', [swapped(net.block(x)), undefined, net.floats([1, 1, 1, 2])])));
    },
  ],
  [
    'a feature map smaller than its pool',
    [1, 16, 'h', 8],
    [0, 0, 9],
    [0, 0, 2],
    (net, x) => net.conv(net.op('AveragePool', net.block(x), { kernel_shape: [3, 2], strides: [3, 2] })),
  ],
])('%s', async (_, shape, calibrated, used, make) =>
  expect(await measureAtAnotherSize(model(make, { shape }), calibrated, used)).toBeGreaterThan(24),
);

test('stale value_info is neither trusted nor written', async () => {
  const source = model(
    (net, x) => {
      const y = Object.assign(net.block(x), { declared: { type: 'float32', dims: [1, 16, 6, 6] } });
      return net.conv(doubled(net, y));
    },
    { shape: ['n', 16, 6, 6] },
  );
  expect(await measureAtAnotherSize(source, [1], [3])).toBeGreaterThan(24);
});

test('a scale on a result that is empty in every checked sample is kept', async () => {
  const source = model((net, x) => {
    const chosen = net.op(
      'Compress',
      [
        net.conv(x),
        net.op('Greater', [net.op('Reshape', [net.op('ReduceMax', x, { axes: [1, 3] }), net.ints([-1])]), 9]),
      ],
      { axis: 2 },
    );
    return net.op('Mul', [chosen, 2]);
  });
  expect(nodesOf(await rewritten(source, SIMPLIFICATIONS), 'Mul')).toHaveLength(1);
});

test.each(PRECISIONS)('a feature map may be a single pixel on some samples, under %s', async (precision) => {
  const source = model((net, x) => net.conv(net.block(x, { auto_pad: 'SAME_UPPER', strides: [2, 2] })), {
    shape: [1, 16, 'h', 8],
  });
  const feeds = samples(source, 40, { open: ({ pick }) => pick([1, 8, 8]) });
  expect((await quantized(source, { precision, feeds })).sqnr).toBeGreaterThan(24);
});

test('a rewrite that holds only at the sampled size is left out', async () => {
  const source = model((net, x) => net.op('Flatten', net.pool(x)), { shape: ['n', 16, 'h', 'w'] });
  const bakeWindow = {
    name: 'bake-window',
    apply(graph) {
      const [pool] = graph.nodes();
      graph.replace(
        pool.output,
        graph.op('AveragePool', [pool.input], { kernel_shape: pool.input.observedDims.slice(2) }),
      );
    },
  };
  const graph = await rewritten(source, bakeWindow, {
    open: () => 4,
    warnings: [expect.stringContaining('bake-window')],
  });
  expect(typesOf(graph)).toContain('GlobalAveragePool');
});

test('near ties in a TopK are no fault of a rewrite, and a changed score is', async () => {
  const source = model((net, x) => {
    const scores = net.op('Flatten', net.op('Add', [net.norm(net.conv(x, { gain: () => 1e-6 })), 1]));
    const top = net.op('TopK', [scores, net.ints([200])]).producer;
    top.setOutput(1, net.graph.createValue('indices'));
    return net.op('GatherElements', [net.op('Flatten', x), top.outputs[1]], { axis: 1 });
  });
  const file = readModel(source);
  const job = new Job();
  const reference = await withData(samples(source, 3), file.graph, { options: {}, limit: 3, job }, ({ all }) =>
    recordReference(file, all),
  );
  const graph = await applyRewrites(
    await prepareForRewrites(file.createModernizedGraph(), reference),
    [foldAffinesBack],
    {
      reference,
      settings: resolveSettings({}),
      job,
    },
  );
  const feeds = reference.testCases.map(({ feed }) => feed);
  expect([job.warnings, nodesOf(graph, 'Add')]).toEqual([[], []]);
  expect(sqnr(await run(source, feeds, 'disabled'), await run(graph, feeds, 'disabled'))).toBeLessThan(20);
  nodesOf(graph, 'Conv')[0].setInput(2, undefined);
  expect(await findMismatch(graph, reference, job)).toBe('changed an inner tensor');
});

test('what depends on constants and known sizes is folded, with a dynamic batch too', async () => {
  const source = model(
    (net, x) => {
      const sizes = net.op(
        'Concat',
        [net.ints([1]), net.op('Slice', [net.op('Shape', x), net.ints([1]), net.ints([4])])],
        { axis: 0 },
      );
      return net.op('Add', [
        x,
        net.op('Resize', [net.noise([1, 16, 12, 12]), undefined, undefined, sizes], { mode: 'linear' }),
      ]);
    },
    { shape: ['n', 16, 8, 8] },
  );
  expect(typesOf(await rewritten(source, foldConstants))).toEqual(['Add']);
});
