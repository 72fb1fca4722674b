import { expect, test } from 'vitest';
import { Job } from '../../../src/common/job.js';
import { sum } from '../../../src/common/math.js';
import { computeParetoFront, solveForErrorWeight } from '../../../src/quantization/allocation/min-cut/pareto-front.js';
import { MinCutProblem } from '../../../src/quantization/allocation/min-cut/problem.js';
import { random } from '../../support/build.js';

const NODES = 7;
const SEEDS = Array.from({ length: 25 }, (_, seed) => seed);

/** Nodes with a time in each precision and an error, and tensors that cost time wherever their sides differ. */
function randomProblem(seed) {
  const { uniform, int } = random(seed);
  const problem = new MinCutProblem();
  const nodes = Array.from({ length: NODES }, (_, index) => ({
    float: 50 + 100 * uniform(),
    integer: 10 + 80 * uniform(),
    error: 10 ** (-5 + 4 * uniform()),
    remedy: int(3) ? undefined : { tensor: String(index), scaling: 'channels', time: 30 * uniform() },
    border: 30 * uniform(),
    readers: [int(NODES), int(NODES)],
    variable: problem.newVariable(),
  }));
  for (const node of nodes) {
    const { float, integer, error, remedy, border, readers, variable } = node;
    const reading = readers.map((reader) => nodes[reader].variable);
    problem.nodeVariables.set(node, variable);
    problem.addCostUnless(variable, { time: float });
    problem.addCostIf(variable, { time: integer });
    problem.addCostIf(variable, { error, rescaling: remedy });
    problem.addBoundaryCost(problem.anyOf(reading), variable, { time: border });
    problem.addBoundaryCost(variable, problem.allOf(reading), { time: border });
  }
  return { problem, nodes };
}

/** The least of time plus price times error, over every way to choose. It knows nothing of terms or cuts. */
function bruteForce(nodes, price) {
  const costs = Array.from({ length: 2 ** NODES }, (_, bits) => {
    const chosen = (index) => Boolean((bits >> index) & 1);
    return nodes.map(({ float, integer, error, remedy, border, readers }, index) => {
      const own = chosen(index) ? integer + Math.min(price * error, remedy?.time ?? Infinity) : float;
      return own + (readers.some((reader) => chosen(reader) !== chosen(index)) ? border : 0);
    });
  });
  return Math.min(...costs.map(sum));
}

test.each(SEEDS)('problem %i is cut as trying every plan would, at each price', (seed) => {
  const { problem, nodes } = randomProblem(seed);
  for (const price of [0, 1e2, 1e4, 1e6]) {
    const { time, error } = solveForErrorWeight(problem, price);
    expect(time + price * error).toBeCloseTo(bruteForce(nodes, price), 6);
  }
});

test.each(SEEDS)(
  'frontier %i runs from the fastest plan to all in float, and no plan on it beats another',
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
