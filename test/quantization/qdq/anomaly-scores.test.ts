/** Tests that anomaly scores are recognized, and that quantization does not clip them. */
import { expect, test } from 'vitest';
import { quantize } from '../../../src/index.js';
import { inferShapes } from '../../../src/ir/shapes/infer.js';
import { findAnomalyScores } from '../../../src/quantization/qdq/anomaly-scores.js';
import { model } from '../../support/build.js';
import { graphOf, run, samples, sqnr } from '../../support/run.js';

const mean = (net, x, axes = [1]) => net.op('ReduceMean', x, { axes });
const square = (net, x) => net.op('Mul', [x, x]);
const rows = (net, x) => net.op('Reshape', [x, net.ints([-1, 16])]);

function isScore(head) {
  const graph = graphOf(model((net, x) => head(net, net.conv(net.block(x)), x)));
  inferShapes(graph);
  return findAnomalyScores(graph).length > 0;
}

test.each([
  ['a reconstruction error', (net, y, x) => mean(net, net.op('Pow', [net.op('Sub', [y, x]), 2]))],
  ['a map of absolute differences', (net, y, x) => net.op('Abs', net.op('Sub', [y, x]))],
  ['a squared norm', (net, y) => net.op('Sqrt', mean(net, square(net, y)))],
  [
    'a Mahalanobis distance',
    (net, y) => {
      const centred = net.op('Sub', [rows(net, y), net.noise([16])]);
      return mean(net, net.op('Mul', [net.op('MatMul', [centred, net.noise([16, 16])]), centred]));
    },
  ],
])('%s is an anomaly score', (_, head) => expect(isScore(head)).toBe(true));

test.each([
  ['a normalized embedding', (net, y) => net.op('Div', [y, net.op('ReduceL2', y, { axes: [1] })])],
  ['an RMS norm', (net, y) => net.op('Mul', [y, net.op('Reciprocal', net.op('Sqrt', mean(net, square(net, y))))])],
  ['a squared box size', (net, y) => square(net, net.op('Sigmoid', y))],
  ['gated pooling', (net, y, x) => mean(net, net.op('Mul', [y, x]))],
  ['a layer on pooled energies', (net, y) => net.conv(mean(net, square(net, y), [2]), { k: 1 })],
])('%s is not', (_, head) => expect(isScore(head)).toBe(false));

test.each(['cpu', 'qnn'])('calibrated on normal samples for %s, a defect keeps its score', async (target) => {
  const wide = { from: 32, to: 32 };
  const detector = model(
    (net, x) => mean(net, square(net, net.op('Sub', [net.conv(net.block(x, wide), wide), net.conv(x, wide)]))),
    { shape: [1, 32, 16, 16] },
  );
  const result = await quantize(detector, { calib: samples(detector, 24), target });
  const defects = samples(detector, 4, { seed: 3 });
  for (const { x } of defects) x.data.fill(20, 100, 140);
  expect(sqnr(await run(detector, defects), await run(result.model, defects))).toBeGreaterThan(30);
  expect(result.floatLayers.map(({ reason }) => reason)).toEqual(Array(3).fill(expect.stringMatching(/^anomalies/)));
});
