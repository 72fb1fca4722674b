import { expect, test } from 'vitest';
import { divideByTokenScales } from '../../../src/passes/lower/transformers/scale-per-token.js';
import { model } from '../../support/build.js';
import { run } from '../../support/run.js';

const TOKENS = [
  [1, -8, 2, 0],
  [-4, -2, -1, -1],
  [0, 0, 0, 0],
];

test.each([{}, { isDecoding: true }, { isDecoding: true, isSymmetric: true }])(
  'each token is divided by its largest magnitude, with the traits %j',
  async (traits) => {
    const dims = [1, 3, 4];
    const scaled = model((net, x) => divideByTokenScales(net.graph, x, -1, traits).value, { shape: dims });
    const [outputs] = await run(scaled, [{ x: { type: 'float32', dims, data: Float32Array.from(TOKENS.flat()) } }]);
    expect([...Object.values(outputs)[0].data]).toEqual([0.125, -1, 0.25, 0, -1, -0.5, -0.25, -0.25, 0, 0, 0, 0]);
  },
);
