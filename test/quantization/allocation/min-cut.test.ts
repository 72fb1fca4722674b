import { expect, test } from 'vitest';
import { solveMinCut } from '../../../src/quantization/allocation/min-cut/min-cut.js';
import { random } from '../../support/build.js';

test.each(Array.from({ length: 40 }, (_, seed) => seed))('problem %i is solved as trying every answer does', (seed) => {
  const { int } = random(seed);
  const count = 10;
  const penalties = Array.from({ length: 30 }, () => ({ when: int(count), unless: int(count), cost: int(20) }));
  const costOf = (values) =>
    penalties.reduce((total, { when, unless, cost }) => total + (values[when] && !values[unless] ? cost : 0), 0);
  const all = Array.from({ length: 2 ** (count - 2) }, (_, bits) => [
    false,
    true,
    ...Array.from({ length: count - 2 }, (_, i) => Boolean((bits >> i) & 1)),
  ]);
  const found = solveMinCut(count, penalties);
  expect([found.slice(0, 2), costOf(found)]).toEqual([[false, true], Math.min(...all.map(costOf))]);
});
