import { expect, test } from 'vitest';
import { quantize } from '../../../src/index.js';
import { float, model } from '../../support/build.js';
import { fakeQuantize, trainedConv } from '../../support/qat.js';
import { run, samples, sqnr } from '../../support/run.js';

const SEED_COUNT = Number(process.env.KENOSIS_SEEDS ?? 12);

const OPERATORS = [
  (net, x) => trainedConv(net, x, { k: 1, maxLevel: 63 }),
  (net, x) => trainedConv(net, x, { maxLevel: 63, perChannel: false }),
  (net, x) => trainedConv(net, x, { group: 16 }),
  (net, x, y) => trainedConv(net, net.op('Concat', [x, y], { axis: 1 }), { from: 32, k: 1, maxLevel: 63 }),
  (net, x) => net.op('Relu', x),
  (net, x) => net.op('Clip', [x, 0, 1.7]),
  (net, x) => net.op('LeakyRelu', x, { alpha: float(0.13) }),
  (net, x) => net.op('MaxPool', x, { kernel_shape: [3, 3], pads: [1, 1, 1, 1] }),
  (net, x) => net.op('Transpose', x, { perm: [0, 1, 3, 2] }),
  (net, x) => net.op('Identity', x),
  (net, x) => net.norm(x),
  (net, x, y) => net.op('Add', [x, y]),
  (net, x, y) => net.op('Mul', [x, net.op('Sigmoid', y)]),
];
const QUANTIZERS = [
  { zeroPoint: 110 },
  { zeroPoint: 0 },
  { zeroPoint: 60, clip: [0, 127] },
  { type: 'int8' },
  { type: 'int8', clip: [-127, 127] },
] as const;

/** A chain of random operators with skip connections, in which about half of the tensors have a trained pair. */
function createRandomModel(seed: number): Uint8Array {
  return model(
    (net, x) => {
      const { pick, uniform } = net.random;
      const maybeQuantize = (value) =>
        uniform() < 0.55 ? fakeQuantize(net, value, 0.03 + 0.03 * uniform(), pick([...QUANTIZERS])) : value;
      const values = [maybeQuantize(x)];
      for (const operator of [OPERATORS[0], ...Array.from({ length: 7 }, () => pick(OPERATORS))]) {
        const input = uniform() < 0.3 ? maybeQuantize(values.at(-1)) : values.at(-1);
        values.push(maybeQuantize(operator(net, input, pick(values))));
      }
      return values.at(-1);
    },
    { seed },
  );
}

test.for(Array.from({ length: SEED_COUNT }, (_, seed) => seed))('random trained graph %i', async (seed) => {
  const source = createRandomModel(seed);
  const feeds = samples(source, 4);
  const expected = await run(source, feeds, 'disabled');
  const plain = await quantize(source, {});
  expect(plain.warnings.filter((warning) => !/synthetic|no scale/.test(warning))).toEqual([]);
  expect(sqnr(expected, await run(plain.model, feeds))).toBeGreaterThan(38);
  const calibrated = await quantize(source, { calib: samples(source, 32, { seed: 3 }), precision: 'int8' });
  expect([calibrated.floatLayers, calibrated.warnings.filter((warning) => warning.includes('in float'))]).toEqual([
    [],
    [],
  ]);
  expect(sqnr(expected, await run(calibrated.model, feeds))).toBeGreaterThan(17);
});
