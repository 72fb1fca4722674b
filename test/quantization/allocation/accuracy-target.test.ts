/** Tests the search for the fastest plan that meets an accuracy target, on plans with simulated errors. */
import { describe, expect, test } from 'vitest';
import { Job } from '../../../src/common/job.js';
import { MetricAccumulator } from '../../../src/evaluation/fidelity/metric-accumulator.js';
import { AccuracyTargetSearch } from '../../../src/quantization/allocation/selection/accuracy-target-search.js';
import { createMetrics } from '../../support/run.js';

/** Plan k is predicted at 10 + k dB. */
const PLANS = Array.from({ length: 30 }, (_, k) => ({ k, time: 50 + k, error: 10 ** (-(10 + k) / 10) }));

function metricsWithSqnr(sqnr) {
  const metrics = new MetricAccumulator();
  const y = (value) => ({ y: { type: 'float32', dims: [1, 2], data: Float32Array.of(value, value) } });
  for (const name of 'abcd') metrics.add({ names: [name], feed: y(0) }, y(1), y(1 + 10 ** (-sqnr / 20)));
  return metrics;
}

/** Runs the search. `measure(k)` gives the metrics of plan k. */
async function runSearch(accuracyTarget, measure) {
  const planSearch = new AccuracyTargetSearch({ name: 'm', accuracyTarget, plans: PLANS, job: new Job() });
  const tried = [0];
  for (;;) {
    const outcome = planSearch.record(tried.at(-1), { metricsPerSet: [measure(tried.at(-1))] });
    if (outcome.missed) throw outcome.missed;
    if ('keep' in outcome) return { kept: outcome.keep, tried };
    tried.push(outcome.planIndex);
  }
}

/** Searches for an SQNR. `measuredSqnr(k)` is the SQNR that plan k really has. */
const search = (minSqnr, measuredSqnr) => runSearch({ minSqnr }, (k) => metricsWithSqnr(measuredSqnr(k)));

test('a target that the first plan meets takes one build', async () =>
  expect(await search(9, (k) => 10 + k)).toEqual({ kept: 0, tried: [0] }));

test('exact predictions lead straight to the fastest plan that meets the target', async () =>
  expect(await search(24.5, (k) => 10 + k)).toEqual({ kept: 15, tried: [0, 15] }));

test.each([
  ['all off by 6 dB', (k) => 4 + k, 21],
  ['increasingly optimistic', (k) => 10 + 0.6 * k, 25],
  ['increasingly pessimistic', (k) => 10 + 2 * k, 8],
])(
  'predictions that are %s still end within one plan of the fastest, in six builds',
  async (_, measuredSqnr, fastest) => {
    const { kept, tried } = await search(24.5, measuredSqnr);
    expect([fastest, fastest + 1]).toContain(kept);
    expect(tried.length).toBeLessThanOrEqual(6);
    expect(new Set(tried).size).toBe(tried.length);
  },
);

test('at the limit of builds, the search makes a last try with the most accurate plan', async () => {
  const { kept, tried } = await search(24.5, (k) => (k < 29 ? 24.4 : 40));
  expect([kept, tried.length]).toEqual([29, 7]);
});

test('a target that no plan meets is refused, with the best that was reached', () =>
  expect(search(60, (k) => 10 + k)).rejects.toThrow(/cannot reach 60 dB.*reaches 39\.0 dB/));

describe('a minimum agreement', () => {
  /** The class always agrees, and the output that it ignores has this SQNR. */
  function metricsWithBoxSqnr(sqnr) {
    const metrics = createMetrics({ task: 'classes' });
    const outputs = (sign, magnitude) => ({
      label: { type: 'int64', dims: [1], data: BigInt64Array.of(BigInt(1 + sign)) },
      boxes: { type: 'float32', dims: [1, 2, 2], data: new Float32Array(4).fill(sign * magnitude) },
    });
    for (const sign of [1, -1])
      metrics.add({ names: [`${sign}`], feed: {} }, outputs(sign, 1), outputs(sign, 1 + 10 ** (-sqnr / 20)));
    return metrics;
  }
  const searchFor = async (measuredSqnr) =>
    (await runSearch({ minAgreement: 99 }, (k) => metricsWithBoxSqnr(measuredSqnr(k)))).kept;

  test('is met only by a plan that keeps the ignored output too', async () =>
    expect(await searchFor((k) => 10.5 + k)).toBe(13));

  test('names that output where no plan does', () =>
    expect(searchFor(() => 15)).rejects.toThrow(/output "boxes" has 15\.0 dB SQNR and needs 23\.0 dB/));
});

describe('a limit on the drop in accuracy', () => {
  /** Searches from plan 10. Plan k loses `10 ** (1 - k / 10)` points, which is 1 for that plan, give or take `margin`. */
  function searchDrop(maxAccuracyDrop, margin) {
    const inputs = {
      name: 'm',
      accuracyTarget: { maxAccuracyDrop },
      plans: PLANS,
      defaultPlanIndex: 10,
      job: new Job(),
    };
    const planSearch = new AccuracyTargetSearch(inputs);
    for (let k = 10; ; ) {
      const drop = 10 ** (1 - k / 10);
      const outcome = planSearch.record(k, {
        metricsPerSet: [],
        accuracy: { drop, interval: [drop - margin, drop + margin] },
      });
      if (!('planIndex' in outcome)) return outcome.keep;
      k = outcome.planIndex;
    }
  }

  test('that the default plan misses leads to a slower one', () => expect(searchDrop(0.3, 0)).toBe(16));
  test('that leaves room leads to a faster one', () => expect(searchDrop(3, 0)).toBe(6));
  test('leads to a faster one only as far as the labels show that it is safe', () =>
    expect([searchDrop(3, 1.5), searchDrop(3, 5)]).toEqual([9, 10]));
});
