import { expect, test } from 'vitest';
import { Job } from '../../../src/common/job.js';
import { selectPlan } from '../../../src/quantization/allocation/selection/select-plan.js';
import { buildAndValidatePlan } from '../../../src/quantization/allocation/selection/validate-plan.js';
import { random } from '../../support/build.js';
import { tallyFor } from '../../support/run.js';

const PLANS = [
  { name: 'fast', time: 70, error: 1e-3 },
  { name: 'careful', time: 80, error: 1e-5 },
  { name: 'float', time: 100, error: 0 },
];

/** Class scores with this relative error. `lead` puts one class so far ahead that no answer changes. */
function tallyWith(error, lead = 0) {
  const source = random(1);
  const tally = tallyFor({ task: 'classes' });
  for (let sample = 0; sample < 100; sample++) {
    const want = source.normals(50).map((value, index) => (index ? value : value + lead));
    const got = want.map((value) => value + Math.sqrt(error) * source.normal());
    const [ours, theirs] = [want, got].map((data) => ({ y: { type: 'float32', dims: [1, 50], data } }));
    tally.add({ names: [String(sample)], feed: ours }, ours, theirs);
  }
  return tally;
}

async function search(judge) {
  const tried = [];
  const build = async ({ name }) => {
    tried.push(name);
    return name;
  };
  return {
    kept: await buildAndValidatePlan({ plans: PLANS, build, job: new Job(), evaluate: async (name) => judge(name) }),
    tried,
  };
}

test('a plan that keeps its promise is built once', async () =>
  expect(await search(() => tallyWith(1e-3))).toEqual({ kept: 'fast', tried: ['fast'] }));

test('one that errs far more gives way to a more careful one', async () =>
  expect(await search((name) => tallyWith(name === 'fast' ? 0.05 : 1e-4))).toEqual({
    kept: 'careful',
    tried: ['fast', 'careful'],
  }));

test('an error that changes no answer costs no speed', async () =>
  expect(await search(() => tallyWith(0.05, 7))).toEqual({ kept: 'fast', tried: ['fast'] }));

test('an error that no plan in integers is rid of ends in float', async () =>
  expect((await search(() => tallyWith(0.3))).kept).toBe('float'));

test("a model whose promised gain is within the table's error stays in float", () => {
  const chosen = (time, untunedTime = undefined) =>
    selectPlan({
      untunedTime,
      plans: [
        { time, error: 1e-4 },
        { time: 100, error: 0 },
      ],
    }).plan.time;
  expect([chosen(80), chosen(90)]).toEqual([80, 100]);
  expect([chosen(90, 100), chosen(95, 100)]).toEqual([90, 100]);
});

test("a device's table never picks a slower plan than the usual one would", () => {
  const plans = [
    { time: 50, error: 0.01 },
    { time: 54, error: 1e-4 },
    { time: 100, error: 0 },
  ];
  const chosen = (untunedTime) => selectPlan({ plans, untunedTime }).plan.time;
  expect([undefined, 60, 52, 40].map(chosen)).toEqual([54, 54, 50, 50]);
});
