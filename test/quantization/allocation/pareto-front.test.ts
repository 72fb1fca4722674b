/** Tests the minimum cut and the Pareto front of time against error, by comparison with brute force. */
import { expect, test } from 'vitest';
import { Job } from '../../../src/common/job.js';
import { sum } from '../../../src/common/math.js';
import { computeParetoFront, solveForErrorWeight } from '../../../src/quantization/allocation/min-cut/pareto-front.js';
import { MinCutProblem } from '../../../src/quantization/allocation/min-cut/problem.js';
import { random } from '../../support/build.js';

const NODES = 7;
const SEEDS = Array.from({ length: 25 }, (_, seed) => seed);

/** Returns random nodes, each with a time in either precision, an int8 error, and a time for converting its output. */
function randomProblem(seed) {
  const { uniform, int } = random(seed);
  const problem = new MinCutProblem();
  const nodes = Array.from({ length: NODES }, (_, index) => ({
    float: 50 + 100 * uniform(),
    integer: 10 + 80 * uniform(),
    error: 10 ** (-5 + 4 * uniform()),
    rescaling: int(3) ? undefined : { tensor: String(index), granularity: 'channels', time: 30 * uniform() },
    conversionTime: 30 * uniform(),
    consumers: [int(NODES), int(NODES)],
    variable: problem.newVariable(),
  }));
  for (const node of nodes) {
    const { float, integer, error, rescaling, conversionTime, consumers, variable } = node;
    const consumerVariables = consumers.map((consumer) => nodes[consumer].variable);
    problem.nodeVariables.set(node, variable);
    problem.addCostUnless(variable, { time: float });
    problem.addCostIf(variable, { time: integer });
    problem.addCostIf(variable, { error, rescaling });
    problem.addBoundaryCost(problem.anyOf(consumerVariables), variable, { time: conversionTime });
    problem.addBoundaryCost(variable, problem.allOf(consumerVariables), { time: conversionTime });
  }
  return { problem, nodes };
}

/** Returns the least time + errorWeight · error, by trying every assignment of precisions. */
function bruteForce(nodes, errorWeight) {
  const costs = Array.from({ length: 2 ** NODES }, (_, bits) => {
    const isInteger = (index) => Boolean((bits >> index) & 1);
    return nodes.map(({ float, integer, error, rescaling, conversionTime, consumers }, index) => {
      const nodeCost = isInteger(index) ? integer + Math.min(errorWeight * error, rescaling?.time ?? Infinity) : float;
      return nodeCost + (consumers.some((consumer) => isInteger(consumer) !== isInteger(index)) ? conversionTime : 0);
    });
  });
  return Math.min(...costs.map(sum));
}

test.each(SEEDS)('problem %i has the same optimum as brute force, at each error weight', (seed) => {
  const { problem, nodes } = randomProblem(seed);
  for (const errorWeight of [0, 1e2, 1e4, 1e6]) {
    const { time, error } = solveForErrorWeight(problem, errorWeight);
    expect(time + errorWeight * error).toBeCloseTo(bruteForce(nodes, errorWeight), 6);
  }
});

test.each(SEEDS)(
  'Pareto front %i runs from the fastest plan to all in float, and no plan on it beats another',
  async (seed) => {
    const { problem, nodes } = randomProblem(seed);
    const plans = await computeParetoFront(problem, new Job());
    expect(plans[0].time).toBeCloseTo(bruteForce(nodes, 0), 6);
    expect(plans.at(-1)).toMatchObject({ error: 0, time: expect.closeTo(sum(nodes.map(({ float }) => float)), 6) });
    for (const [index, plan] of plans.slice(1, -1).entries()) {
      expect(plan.error).toBeLessThan(plans[index].error);
      expect(plan.time).toBeGreaterThan(plans[index].time);
    }
  },
);
