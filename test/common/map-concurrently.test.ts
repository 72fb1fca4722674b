import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { mapConcurrently } from '../../src/common/map-concurrently.js';

/** Creates work that sleeps for its argument in ms, fails for `failingMs`, and counts how many calls run at once. */
function createTrackedWork(failingMs) {
  const counts = { running: 0, maxRunning: 0 };
  const work = async (ms) => {
    counts.maxRunning = Math.max(counts.maxRunning, ++counts.running);
    await sleep(ms);
    counts.running--;
    if (ms === failingMs) throw new Error(`failed at ${ms}`);
    return ms;
  };
  return { counts, work };
}

test.each([1, 3])('work that runs %d at a time gives its results in order', async (concurrency) => {
  const { counts, work } = createTrackedWork();
  const results = [];
  for await (const result of mapConcurrently([20, 1, 9, 2, 3], concurrency, work)) results.push(result);
  expect(results).toEqual([20, 1, 9, 2, 3]);
  expect(counts.maxRunning).toBe(concurrency);
});

test('a failure is thrown in the order of the items, once nothing is running', async () => {
  const { counts, work } = createTrackedWork(1);
  const results = [];
  const take = async () => {
    for await (const result of mapConcurrently([10, 1, 40], 3, work)) results.push(result);
  };
  await expect(take()).rejects.toThrow('failed at 1');
  expect([results, counts.running]).toEqual([[10], 0]);
});
