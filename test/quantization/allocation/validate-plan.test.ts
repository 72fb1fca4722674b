/** Tests how a plan is selected from the Pareto front, and selected again after its error has been measured. */
import { expect, test } from 'vitest';
import { Job } from '../../../src/common/job.js';
import { selectPlan } from '../../../src/quantization/allocation/selection/select-plan.js';
import { PlanValidation } from '../../../src/quantization/allocation/selection/validate-plan.js';
import { random } from '../../support/build.js';
import { createMetrics } from '../../support/run.js';

const PLANS = [
  { name: 'fast', time: 70, error: 1e-3 },
  { name: 'accurate', time: 80, error: 1e-5 },
  { name: 'float', time: 100, error: 0 },
];

/**
 * Returns the metrics of class scores with this relative error. `lead` puts one class so far ahead that no prediction
 * changes.
 */
function metricsWithError(error, lead = 0) {
  const source = random(1);
  const metrics = createMetrics({ task: 'classes' });
  for (let sample = 0; sample < 100; sample++) {
    const floatScores = source.normals(50).map((value, index) => (index ? value : value + lead));
    const noisyScores = floatScores.map((value) => value + Math.sqrt(error) * source.normal());
    const [floatOutputs, noisyOutputs] = [floatScores, noisyScores].map((data) => ({
      y: { type: 'float32', dims: [1, 50], data },
    }));
    metrics.add({ names: [String(sample)], feed: floatOutputs }, floatOutputs, noisyOutputs);
  }
  return metrics;
}

async function search(measure) {
  const validation = new PlanValidation({ plans: PLANS }, new Job());
  const tried = [];
  for (;;) {
    const { name, error } = validation.solution;
    tried.push(name);
    const kept = validation.record(name, error ? measure(name) : undefined);
    if (kept) return { kept, tried };
  }
}

test('a plan that has its predicted error is built once', async () =>
  expect(await search(() => metricsWithError(1e-3))).toEqual({ kept: 'fast', tried: ['fast'] }));

test('a plan with far more error than predicted gives way to a more accurate one', async () =>
  expect(await search((name) => metricsWithError(name === 'fast' ? 0.05 : 1e-4))).toEqual({
    kept: 'accurate',
    tried: ['fast', 'accurate'],
  }));

test('an error that changes no prediction costs no speed', async () =>
  expect(await search(() => metricsWithError(0.05, 7))).toEqual({ kept: 'fast', tried: ['fast'] }));

test('an error that every int8 plan has leaves the model in float', async () =>
  expect((await search(() => metricsWithError(0.3))).kept).toBe('float'));

test("a model whose predicted speed-up is within the cost model's error stays in float", () => {
  const selectedTime = (time, untunedTime = undefined) =>
    selectPlan({
      untunedTime,
      plans: [
        { time, error: 1e-4 },
        { time: 100, error: 0 },
      ],
    }).plan.time;
  expect([selectedTime(80), selectedTime(90)]).toEqual([80, 100]);
  expect([selectedTime(90, 100), selectedTime(95, 100)]).toEqual([90, 100]);
});

test('a tuned cost model never selects a slower plan than the default one would', () => {
  const plans = [
    { time: 50, error: 0.01 },
    { time: 54, error: 1e-4 },
    { time: 100, error: 0 },
  ];
  const selectedTime = (untunedTime) => selectPlan({ plans, untunedTime }).plan.time;
  expect([undefined, 60, 52, 40].map(selectedTime)).toEqual([54, 54, 50, 50]);
});

test('a transformer gives up a tenth of its speed to reach 27 dB, and a CNN does not', () => {
  const plans = [
    { name: 'fast', time: 40, error: 10 ** -2.4 },
    { name: 'accurate', time: 44, error: 10 ** -2.8 },
    { name: 'needlessly accurate', time: 45.5, error: 10 ** -3 },
    { name: 'float', time: 100, error: 0 },
  ];
  expect(selectPlan({ plans }).plan.name).toBe('fast');
  expect(selectPlan({ plans, isTransformer: true }).plan.name).toBe('accurate');
});

test("a transformer's goal holds for the error that a measurement has corrected", () => {
  const plans = [
    { name: 'fast', time: 40, error: 10 ** -2.8 },
    { name: 'accurate', time: 43, error: 10 ** -3.05 },
    { name: 'float', time: 100, error: 0 },
  ];
  const select = (errorCorrection) => selectPlan({ plans, isTransformer: true }, errorCorrection).plan.name;
  expect([1, 2].map(select)).toEqual(['fast', 'accurate']);
});

test('an error weighs more in one of several graphs than in a whole model', () => {
  const plans = [
    { name: 'fast', time: 75, error: 10 ** -1.8 },
    { name: 'accurate', time: 95, error: 1e-4 },
    { name: 'float', time: 100, error: 0 },
  ];
  expect(selectPlan({ plans }).plan.name).toBe('fast');
  expect(selectPlan({ plans, isOneOfSeveralParts: true }).plan.name).toBe('accurate');
});
