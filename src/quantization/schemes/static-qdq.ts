import { required } from '../../common/errors.js';
import { Job } from '../../common/job.js';
import { sum } from '../../common/math.js';
import { once } from '../../common/once.js';
import { summarizeErrors } from '../../evaluation/fidelity/error-summary.js';
import type { MetricAccumulator } from '../../evaluation/fidelity/metric-accumulator.js';
import type { Graph } from '../../ir/graph/graph.js';
import { applyUnchecked } from '../../passes/apply.js';
import type { IntegerCostModel } from '../allocation/estimates/node-costs.js';
import { buildMinCutProblem } from '../allocation/min-cut/build-problem.js';
import { createUniformPlan, type PrecisionPlan } from '../allocation/min-cut/pareto-front.js';
import { analyzeMixedPrecision } from '../allocation/mixed-precision-analysis.js';
import { applyPrecisionPlan, findOptionalFloatWeights, limitFloatWeights } from '../allocation/selection/apply-plan.js';
import { logParetoFront } from '../allocation/selection/explain.js';
import { getAllFloatPlan, listPlansStartingAt, selectPlan } from '../allocation/selection/select-plan.js';
import { buildAndValidatePlan } from '../allocation/selection/validate-plan.js';
import { warnOfWeakCalibrationSet } from '../prepare/calibration-checks.js';
import { buildQuantizedGraph } from '../transforms/calibrated-graph.js';
import { RUNTIME_EQUIVALENT_REWRITES } from './rewrite-order.js';
import type { CandidateSet, QuantizedParts, Scheme } from './scheme.js';
import { createCandidateSetPerPart, toQuantizedParts } from './static/candidates.js';
import { type CalibratedPart, type CalibrationInputs, calibratePart } from './static/quantize-part.js';

/** FP32's time by a device's table, which the float rewrites shorten too. The usual table is too rough for that to matter. */
async function sourceTime(
  { simplified, settings }: CalibrationInputs,
  costs: IntegerCostModel,
): Promise<number | undefined> {
  const context = { reference: simplified.reference, settings, job: new Job() };
  const source =
    settings.target.defaultCosts && (await applyUnchecked(simplified.source, RUNTIME_EQUIVALENT_REWRITES, context));
  return (
    source && createUniformPlan(buildMinCutProblem(source, new Set(), new Map(), settings.target, costs), false).time
  );
}

/** Under a size, the float layers give up their float weights. */
async function buildMarked(
  marked: Graph,
  chosen: Required<CalibratedPart>['allocation'],
  start: CalibrationInputs,
): Promise<QuantizedParts> {
  const { problem, plans, costModel } = chosen.tradeOffs;
  return {
    ...toQuantizedParts({ ...(await calibratePart(marked, start)), allocation: chosen }),
    relativeTime: chosen.plan.time / ((await sourceTime(start, costModel)) ?? getAllFloatPlan(plans).time),
    promotedBytes: sum(findOptionalFloatWeights(marked, problem).map(({ bytes }) => bytes)),
    rebuildWithin: (bytes) => buildMarked(limitFloatWeights(marked, problem, bytes), chosen, start),
  };
}

async function choose(
  start: CalibrationInputs,
): Promise<Pick<CandidateSet, 'buildDefault' | 'listCandidates' | 'predictDefault'>> {
  const { simplified, calibration: fitted, baseline, settings, job } = start;
  await warnOfWeakCalibrationSet(fitted, job);
  const allInIntegers = settings.precision === 'int8';
  const tradeOffsOnce = once(async () => {
    const tradeOffs = await analyzeMixedPrecision(simplified.graph, fitted, start);
    logParetoFront(tradeOffs, job);
    return tradeOffs;
  });
  return {
    async predictDefault() {
      const tradeOffs = await tradeOffsOnce();
      const { plans, validationSet: studied } = tradeOffs;
      const { time, error } = selectPlan(tradeOffs).plan;
      const errorOf = async (graphs: Graph[]): Promise<number> =>
        summarizeErrors(await baseline.evaluateCandidate(graphs, studied, 'Checking the choice')).meanError;
      return { time: time / getAllFloatPlan(plans).time, error, measureError: errorOf };
    },
    async buildDefault() {
      if (allInIntegers) return toQuantizedParts(await calibratePart(simplified.graph, start));
      const tradeOffs = await tradeOffsOnce();
      const judge = async ({ calibratedPart: quantization }: QuantizedParts): Promise<MetricAccumulator> => {
        const { refined, placement } = required(quantization, 'pairs');
        const trial = await buildQuantizedGraph(refined, placement, settings);
        return baseline.evaluateCandidate([trial], tradeOffs.validationSet, 'Checking the choice');
      };
      const build = (plan: PrecisionPlan): Promise<QuantizedParts> =>
        buildMarked(applyPrecisionPlan(tradeOffs, plan), { tradeOffs, plan }, start);
      return buildAndValidatePlan({ ...tradeOffs, build, evaluate: judge, job });
    },
    async listCandidates() {
      const tradeOffs = await tradeOffsOnce();
      const usual = allInIntegers ? createUniformPlan(tradeOffs.problem, true) : selectPlan(tradeOffs).plan;
      const budgeted = {
        defaultPlan: usual,
        allowedError: 10 ** (-(settings.accuracyTarget?.minSqnr ?? 0) / 10),
        isFallback: settings.isFallback,
      };
      return listPlansStartingAt(tradeOffs.plans, usual).map((plan) => ({
        error: plan.error,
        build: () => buildMarked(applyPrecisionPlan(tradeOffs, plan, budgeted), { tradeOffs, plan }, start),
      }));
    },
  };
}

/**
 * The paper's format: Q/DQ pairs with fixed ranges, placed so that the kernels fuse. A minimum cut chooses the layers that
 * run in integers, and the others keep float or weight-only int8.
 */
export const STATIC_QDQ: Scheme = {
  name: 'pairs',
  appliesTo({ isGenerative: generates, isMostlyPadding }, { sources, settings: { precision, target } }) {
    const isAllowed =
      precision === 'auto' || precision === 'int8' || (precision === 'int4' && Boolean(isMostlyPadding));
    return isAllowed && target.qdqCoverage === 'layers' && !generates && !sources.isSynthetic;
  },
  minBytesPerWeight: 1,
  ignoredOptions: () => [],
  createCandidateSets: (parts, samples, run) => createCandidateSetPerPart(parts, samples, run, choose),
};
