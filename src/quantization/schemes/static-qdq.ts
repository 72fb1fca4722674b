/**
 * Static int8 quantization (W8A8) in QDQ format, placed as in "Fusion-Aware QDQ Placement: Achieving Native Kernel
 * Fusion in ONNX via Graph Reordering" (Coomler, DOI 10.5281/zenodo.20657989).
 *
 * Activation ranges are calibrated once, and Q/DQ pairs are placed so that the runtime fuses each layer into an int8
 * kernel. The choice between int8 and float for each node is solved as a minimum-cut problem, for several trade-offs
 * between time and error. That gives a Pareto front of *plans*. A plan says which nodes run in int8. The other layers
 * compute in float, from int8 or float weights. A *part* is one ONNX graph of the model, and a *candidate* is a plan
 * that can be built for it. A plan's *error* is the outputs' predicted squared error, divided by their squared signal.
 */

import { required } from '../../common/errors.js';
import { Job } from '../../common/job.js';
import { sum } from '../../common/math.js';
import { once } from '../../common/once.js';
import { summarizeErrors } from '../../evaluation/fidelity/error-summary.js';
import type { MetricAccumulator } from '../../evaluation/fidelity/metric-accumulator.js';
import type { Graph } from '../../ir/graph/graph.js';
import { applyRewritesUnchecked } from '../../passes/apply.js';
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
import type { QuantizedParts, Scheme } from './scheme.js';
import { createCandidateSetPerPart, type PartCandidates, toQuantizedParts } from './static/candidates.js';
import { type CalibratedPart, type CalibrationInputs, calibratePart } from './static/quantize-part.js';

/**
 * Estimates the latency of the user's FP32 graph, in nanoseconds, before Kenosis's float rewrites have made the graph
 * faster. Returns undefined unless the cost model was measured on the user's device. A built-in cost model is too rough
 * for the difference to matter.
 */
async function estimateSourceTime(
  { simplified, settings }: CalibrationInputs,
  costModel: IntegerCostModel,
): Promise<number | undefined> {
  // A target keeps its built-in cost model in `defaultCosts` only when a device's measured one has replaced it.
  if (!settings.target.defaultCosts) return undefined;
  // `simplified.source` is the graph before the float rewrites, and `simplified.reference` holds its outputs.
  const context = { reference: simplified.reference, settings, job: new Job() };
  // These rewrites imitate the optimizations that ONNX Runtime itself would apply to the FP32 graph.
  const source = await applyRewritesUnchecked(simplified.source, RUNTIME_EQUIVALENT_REWRITES, context);
  if (!source) return undefined;
  // With no int8 candidates and no sensitivities, the problem holds only the float times.
  const problem = buildMinCutProblem(source, new Set(), new Map(), settings.target, costModel);
  const isInt8 = false;
  return createUniformPlan(problem, isInt8).time;
}

/**
 * Calibrates a graph whose nodes are marked with a plan's precisions. The result can be rebuilt for a size limit, by
 * storing more weights of the float layers as int8.
 *
 * @param allocation The plan, and the mixed-precision analysis that it came from.
 */
async function buildMarkedGraph(
  markedGraph: Graph,
  allocation: Required<CalibratedPart>['allocation'],
  inputs: CalibrationInputs,
): Promise<QuantizedParts> {
  const { problem, plans, costModel } = allocation.analysis;
  const calibratedPart = await calibratePart(markedGraph, inputs);
  const fp32Time = (await estimateSourceTime(inputs, costModel)) ?? getAllFloatPlan(plans).time;
  return {
    ...toQuantizedParts({ ...calibratedPart, allocation }),
    relativeTime: allocation.plan.time / fp32Time,
    // The bytes that a size limit can reclaim by storing float weights as int8.
    higherPrecisionBytes: sum(findOptionalFloatWeights(markedGraph, problem).map(({ bytes }) => bytes)),
    rebuildWithin: (bytes) => buildMarkedGraph(limitFloatWeights(markedGraph, problem, bytes), allocation, inputs),
  };
}

/**
 * Returns the candidates for one part: the plans on its Pareto front, which is computed when it is first needed.
 * `baseline` compares a candidate's outputs with FP32's.
 */
async function createStaticCandidates(inputs: CalibrationInputs): Promise<PartCandidates> {
  const { simplified, calibration, baseline, settings, job } = inputs;
  await warnOfWeakCalibrationSet(calibration, job);
  const isAllInt8 = settings.precision === 'int8';
  const getAnalysis = once(async () => {
    const analysis = await analyzeMixedPrecision(simplified.graph, calibration, inputs);
    logParetoFront(analysis, job);
    return analysis;
  });
  return {
    // Predicts the default plan's latency, as a fraction of FP32's, and its error, without building it.
    async estimateDefaultCost() {
      const analysis = await getAnalysis();
      const { plans, validationSet } = analysis;
      const { time, error } = selectPlan(analysis).plan;
      const measureError = async (graphs: Graph[]): Promise<number> =>
        summarizeErrors(await baseline.evaluateCandidate(graphs, validationSet, 'Validating the plan')).meanError;
      return { time: time / getAllFloatPlan(plans).time, error, measureError };
    },
    async buildDefault() {
      // Every node is marked as int8 until a plan says otherwise.
      if (isAllInt8) return toQuantizedParts(await calibratePart(simplified.graph, inputs));
      const analysis = await getAnalysis();
      const evaluate = async ({ calibratedPart }: QuantizedParts): Promise<MetricAccumulator> => {
        const { calibratedGraph, placement } = required(calibratedPart, 'calibrated part');
        const quantizedGraph = await buildQuantizedGraph(calibratedGraph, placement, settings);
        return baseline.evaluateCandidate([quantizedGraph], analysis.validationSet, 'Validating the plan');
      };
      const build = (plan: PrecisionPlan): Promise<QuantizedParts> =>
        buildMarkedGraph(applyPrecisionPlan(analysis, plan), { analysis, plan }, inputs);
      return buildAndValidatePlan({ ...analysis, build, evaluate, job });
    },
    async listCandidates() {
      const analysis = await getAnalysis();
      const defaultPlan = isAllInt8 ? createUniformPlan(analysis.problem, true) : selectPlan(analysis).plan;
      const minSqnrDb = settings.accuracyTarget?.minSqnr ?? 0;
      // A user's minimum SQNR in dB becomes a limit on noise power / signal power.
      const accuracyTargetContext = {
        defaultPlan,
        allowedError: 10 ** (-minSqnrDb / 10),
        // True if Kenosis set the accuracy target itself, to recover from a poor result.
        isFallback: settings.isFallback,
      };
      return listPlansStartingAt(analysis.plans, defaultPlan).map((plan) => ({
        error: plan.error,
        build: () =>
          buildMarkedGraph(applyPrecisionPlan(analysis, plan, accuracyTargetContext), { analysis, plan }, inputs),
      }));
    },
  };
}

/**
 * The static scheme. It needs the user's calibration samples, and a target that fuses Q/DQ pairs around layers
 * (`qdqCoverage` is 'layers'). It skips generative parts, whose activation ranges vary too much between tokens.
 */
export const STATIC_QDQ: Scheme = {
  name: 'static quantization',
  appliesTo({ isGenerative, isMostlyPadding }, { sources, settings: { precision, target } }) {
    // The int4 scheme skips a part whose input is mostly padding, such as Whisper's encoder, so that part gets int8.
    const isAllowed =
      precision === 'auto' || precision === 'int8' || (precision === 'int4' && Boolean(isMostlyPadding));
    return isAllowed && target.qdqCoverage === 'layers' && !isGenerative && !sources.isSynthetic;
  },
  minBytesPerWeight: 1,
  ignoredOptions: () => [],
  createCandidateSets: (parts, samples, run) => createCandidateSetPerPart(parts, samples, run, createStaticCandidates),
};
