/** Tests the minimum-cut solver on random problems, by comparison with brute force. */
import { expect, test } from 'vitest';
import { solveMinCut } from '../../../src/quantization/allocation/min-cut/min-cut.js';
import { random } from '../../support/build.js';

test.each(Array.from({ length: 40 }, (_, seed) => seed))('problem %i has the same optimum as brute force', (seed) => {
  const { int } = random(seed);
  const count = 10;
  const penalties = Array.from({ length: 30 }, () => ({ when: int(count), unless: int(count), cost: int(20) }));
  const costOf = (values) =>
    penalties.reduce((total, { when, unless, cost }) => total + (values[when] && !values[unless] ? cost : 0), 0);
  const allAssignments = Array.from({ length: 2 ** (count - 2) }, (_, bits) => [
    false,
    true,
    ...Array.from({ length: count - 2 }, (_, i) => Boolean((bits >> i) & 1)),
  ]);
  const solution = solveMinCut(count, penalties);
  expect([solution.slice(0, 2), costOf(solution)]).toEqual([[false, true], Math.min(...allAssignments.map(costOf))]);
});
