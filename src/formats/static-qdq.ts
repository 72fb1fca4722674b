import type { Graph } from '../graph/graph.js';
import type { Tally } from '../measure/fidelity/tally.js';
import { confirmedBuild } from '../precision/choice/confirm.js';
import { logFrontier } from '../precision/choice/explain.js';
import { floatWeightsIn, withFloatWeightsWithin, withPlan } from '../precision/choice/mark-plan.js';
import { plansFrom, preferredPlan } from '../precision/choice/prefer.js';
import type { PrecisionPlan } from '../precision/cut/frontier.js';
import { uniformPlan } from '../precision/cut/frontier.js';
import { outlookOf } from '../precision/outlook.js';
import { warnOfNarrowSamples } from '../prepare/doubts.js';
import { quantizedGraph } from '../refine/refined.js';
import { required } from '../support/errors.js';
import { sum } from '../support/math.js';
import { once } from '../support/once.js';
import type { Built, Format, Offer } from './format.js';
import { builtFrom, offersByPart } from './pairs/offer.js';
import type { Calibrating, Quantization } from './pairs/quantization.js';
import { calibrated } from './pairs/quantization.js';

/** Under a size, the float layers give up their float weights. */
async function buildMarked(
  marked: Graph,
  chosen: Required<Quantization>['chosen'],
  start: Calibrating,
): Promise<Built> {
  const { problem } = chosen.outlook;
  return {
    ...builtFrom({ ...(await calibrated(marked, start)), chosen }),
    optionalBytes: sum(floatWeightsIn(marked, problem).map(({ bytes }) => bytes)),
    within: (bytes) => buildMarked(withFloatWeightsWithin(marked, problem, bytes), chosen, start),
  };
}

async function choose(start: Calibrating): Promise<Pick<Offer, 'usual' | 'plans'>> {
  const { simplified, fitted, baseline, settings, job } = start;
  await warnOfNarrowSamples(fitted, job);
  const allInIntegers = settings.precision === 'int8';
  const outlookOnce = once(async () => {
    const outlook = await outlookOf(simplified.graph, fitted, start);
    logFrontier(outlook, job);
    return outlook;
  });
  return {
    async usual() {
      if (allInIntegers) return builtFrom(await calibrated(simplified.graph, start));
      const outlook = await outlookOnce();
      const judge = async ({ quantization }: Built): Promise<Tally> => {
        const { refined, placement } = required(quantization, 'pairs');
        const trial = await quantizedGraph(refined, placement, settings);
        return baseline.judge([trial], outlook.studied, 'Checking the choice');
      };
      const build = (plan: PrecisionPlan): Promise<Built> =>
        buildMarked(withPlan(outlook, plan), { outlook, plan }, start);
      return confirmedBuild({ plans: outlook.plans, build, judge, job });
    },
    async plans() {
      const outlook = await outlookOnce();
      const usual = allInIntegers ? uniformPlan(outlook.problem, true) : preferredPlan(outlook.plans).plan;
      const budgeted = { usual, error: 10 ** (-(settings.budget?.minSqnr ?? 0) / 10) };
      return plansFrom(outlook.plans, usual).map((plan) => ({
        error: plan.error,
        build: () => buildMarked(withPlan(outlook, plan, budgeted), { outlook, plan }, start),
      }));
    },
  };
}

/**
 * The paper's format: Q/DQ pairs with fixed ranges, placed so that the kernels fuse. A minimum cut chooses the layers that
 * run in integers, and the others keep float or weight-only int8.
 */
export const STATIC_QDQ: Format = {
  name: 'pairs',
  takes({ generates, isMostlyPadding }, { sources, settings: { precision } }) {
    const isAllowed =
      precision === 'auto' || precision === 'int8' || (precision === 'int4' && Boolean(isMostlyPadding));
    return isAllowed && !generates && !sources.madeUp;
  },
  leastBytes: 1,
  ignores: () => [],
  offers: (parts, samples, run) => offersByPart(parts, samples, run, choose),
};
