import { expect, test } from 'vitest';
import { resolveSettings } from '../../../src/backends/targets/settings.js';
import { inferShapes } from '../../../src/ir/shapes/infer.js';
import { computeChannelRanges } from '../../../src/quantization/observers/calibration-ranges.js';
import { summarizePeaks } from '../../../src/quantization/observers/peak-statistics.js';
import { placeQdqPairs } from '../../../src/quantization/qdq/fusion-aware-placement.js';
import { model, random } from '../../support/build.js';
import { graphOf } from '../../support/run.js';

const CHANNELS = 256;
const gemm = () =>
  model((net, x) => net.op('Gemm', [x, net.noise([64, CHANNELS]), net.noise([64])], { transB: 1 }), {
    shape: [64, CHANNELS],
  });
const conv = () => model((net, x) => net.conv(x, { from: CHANNELS }), { shape: [1, CHANNELS, 8, 8] });

const sparse = ({ normal }) => Math.exp(1.5 * normal());
const steady = ({ normal }, channel) => (1 + (channel % 8)) * (3 + 0.1 * normal());

/** Computes the upper end of each input channel's range, from its maximum on each of 32 samples. */
function computeUpperBounds(source, peak, rangeOptions = { clippingCost: 4 }) {
  const graph = graphOf(source);
  inferShapes(graph);
  for (const value of graph.values()) value.observedDims ??= value.dims;
  const numbers = random(1);
  const rows = Array.from({ length: 32 }, () => Float32Array.from({ length: CHANNELS }, (_, c) => peak(numbers, c)));
  const side = summarizePeaks(rows);
  const minMax = new Map(graph.values().map(({ name }) => [name, { high: side, low: side }]));
  const { high } = computeChannelRanges(graph, placeQdqPairs(graph, resolveSettings({})), minMax, rangeOptions).get(
    'x',
  );
  return { sorted: high.toSorted(), distinct: new Set(high).size, largest: side.largest };
}

test("a sparse tensor of tokens gives all but its widest channels one range, and ends at the samples' peak", () => {
  const { sorted, distinct, largest } = computeUpperBounds(gemm(), sparse);
  expect(distinct).toBe(CHANNELS / 32);
  expect(sorted.at(-1)).toBe(largest);
});

test.each([
  ['tokens whose peaks are steady', gemm, steady, undefined],
  ['sparse feature maps', conv, sparse, undefined],
  ['min/max ranges', gemm, sparse, {}],
])('%s keep per-channel ranges', (_, source, peak, rangeOptions) => {
  expect(computeUpperBounds(source(), peak, rangeOptions).distinct).toBe(CHANNELS);
});
