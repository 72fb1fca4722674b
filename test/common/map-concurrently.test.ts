import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { mapConcurrently } from '../../src/common/map-concurrently.js';

function tracked(fails) {
  const seen = { underWay: 0, most: 0 };
  const work = async (ms) => {
    seen.most = Math.max(seen.most, ++seen.underWay);
    await sleep(ms);
    seen.underWay--;
    if (ms === fails) throw new Error(`failed at ${ms}`);
    return ms;
  };
  return { seen, work };
}

test.each([1, 3])('work that runs %d at a time gives its results in order', async (width) => {
  const { seen, work } = tracked();
  const results = [];
  for await (const result of mapConcurrently([20, 1, 9, 2, 3], width, work)) results.push(result);
  expect(results).toEqual([20, 1, 9, 2, 3]);
  expect(seen.most).toBe(width);
});

test('a failure comes in its turn, once nothing is under way', async () => {
  const { seen, work } = tracked(1);
  const results = [];
  const take = async () => {
    for await (const result of mapConcurrently([10, 1, 40], 3, work)) results.push(result);
  };
  await expect(take()).rejects.toThrow('failed at 1');
  expect([results, seen.underWay]).toEqual([[10], 0]);
});
