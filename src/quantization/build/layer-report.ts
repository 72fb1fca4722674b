/** Says which of a built part's layers compute in float and why, and warns if the runtime does not run the others as planned. */

import type { FloatLayer } from '../../common/api/measures.js';
import { formatCount } from '../../common/format.js';
import { Job } from '../../common/job.js';
import { decibels } from '../../common/math.js';
import { countKernelsInNodes } from '../../evaluation/kernels/kernels.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Node } from '../../ir/graph/node.js';
import { applyRewritesUnchecked } from '../../passes/apply.js';
import { findMatrixUse } from '../../passes/patterns/weight-matrices.js';
import { analyzePart } from '../allocation/analyze-part.js';
import type { IntegerCostModel } from '../allocation/estimates/node-costs.js';
import type { Candidate, Front } from '../allocation/fronts/front.js';
import { buildMinCutProblem } from '../allocation/min-cut/build-problem.js';
import { createUniformPlan } from '../allocation/min-cut/pareto-front.js';
import { analyzeMixedPrecision } from '../allocation/mixed-precision-analysis.js';
import type { LayerEstimate } from '../allocation/selection/explain.js';
import { estimateLayers } from '../allocation/selection/explain.js';
import { getAllFloatPlan } from '../allocation/selection/select-plan.js';
import { getLayerConfig } from '../plan/model-plan.js';
import { isLookup } from '../plan/weighted-nodes.js';
import type { PreparedPart } from '../prepare/prepared-model.js';
import { warnOfLostTraining } from '../qat/warnings.js';
import { getScheme } from '../schemes/registry.js';
import { RUNTIME_EQUIVALENT_REWRITES } from '../schemes/rewrite-order.js';
import type { LayerReport } from '../schemes/static/float-layer-report.js';
import { REASON_TEXTS, warnOfUnfusedLayers } from '../schemes/static/float-layer-report.js';
import type { PartBuild } from './build-part.js';

/** Lists the layers that compute in float in a graph that has no calibrated region, such as the Convs of a decoder. */
function listUncalibratedFloatLayers({ prepared, plan }: PartBuild): FloatLayer[] {
  if (!prepared.schemes[0].quantize) return [];
  return prepared.layers.flatMap(({ node, names, isExcluded }) => {
    if (isLookup(node) || getScheme(getLayerConfig(plan, names)).quantize) return [];
    const cannotTakeLeading = node.layer?.config === undefined || !findMatrixUse(node);
    const reason = cannotTakeLeading ? 'too small, or not a matrix' : REASON_TEXTS.pinned;
    return [{ name: names[0], operator: node.type, reason: isExcluded ? 'excluded' : reason }];
  });
}

/** Reports the float layers of a built part. */
export function reportLayers(build: PartBuild): LayerReport {
  const { prepared, plan, region } = build;
  if (!region) return { floatLayers: listUncalibratedFloatLayers(build), floatRegions: [] };
  const report = region.report();
  const isCustom = ({ name }: FloatLayer): boolean =>
    getScheme(getLayerConfig(plan, [name])).weightStorage === 'custom';
  const floatLayers = [...report.floatLayers, ...prepared.simplified.skippedBranchLayers];
  return { ...report, floatLayers: floatLayers.filter((layer) => !isCustom(layer)) };
}

/** Warns if a group-wise DequantizeLinear is left among the runtime's kernels. It was not fused, so its layer runs in float. */
function warnOfUnfusedDequantization(kernels: readonly Node[], job: Job): void {
  const unfusedCount = kernels.filter(
    (node) => node.type === 'DequantizeLinear' && node.number('block_size', 0),
  ).length;
  if (unfusedCount)
    job.warn(
      `ONNX Runtime dequantizes the weights of ${formatCount(unfusedCount, 'layer')} on every call, which is slow. They may share weights, or the runtime may be too old.`,
    );
}

/**
 * Warns if the runtime did not fuse a final graph into the intended quantized kernels.
 *
 * @param kernels The nodes of the graph after ONNX Runtime's CPU provider has optimized it.
 */
export async function checkPartKernels(
  { prepared, region }: PartBuild,
  graph: Graph,
  kernels: readonly Node[],
): Promise<void> {
  // The kernels on this machine's CPU say nothing about those on a GPU or an NPU.
  if (prepared.settings.target.qdqCoverage !== 'layers') return;
  warnOfUnfusedDequantization(kernels, prepared.job);
  if (!region?.calibratedPart) return;
  warnOfLostTraining(region.calibratedPart);
  await warnOfUnfusedLayers(graph, countKernelsInNodes(kernels), region.calibratedPart);
}

/** Returns a part's predicted latency as a fraction of FP32's, if a minimum cut chose it. */
export async function predictRelativeTime(
  prepared: PreparedPart,
  { solution }: Candidate,
): Promise<number | undefined> {
  const analysis = solution && (await analyzePart(prepared));
  if (!solution || !analysis || !('costModel' in analysis)) return undefined;
  const fp32Time =
    (await estimateSourceTime(prepared, analysis.costModel)) ?? createUniformPlan(analysis.problem, false).time;
  return solution.time / fp32Time;
}

/** One plan of a Pareto front, by its predictions. */
export interface ParetoPoint {
  /** The speed-up over the front's most accurate plan. */
  speedup: number;
  sqnr: number;
  isChosen: boolean;
}

/**
 * Lists the plans from which a minimum cut's candidate was chosen, for the HTML report. A plan with no error has no finite
 * SQNR, so it is listed only if it was chosen. Returns undefined if no errors were weighed against times.
 */
export function listParetoPoints({ cut }: Front, { solution }: Candidate): ParetoPoint[] | undefined {
  if (!cut || !solution || !cut.plans.some(({ error }) => error > 0)) return undefined;
  const slowestTime = getAllFloatPlan(cut.plans).time;
  return [...new Set([...cut.plans, solution])]
    .filter((plan) => plan.error > 0 || plan === solution)
    .map((plan) => ({ speedup: slowestTime / plan.time, sqnr: decibels(1, plan.error), isChosen: plan === solution }));
}

/**
 * Estimates the latency of the user's FP32 graph, in nanoseconds, before Kenosis's float rewrites have made the graph
 * faster. Returns undefined unless the cost model was measured on the user's device. A built-in cost model is too rough
 * for the difference to matter.
 */
async function estimateSourceTime(
  { simplified, settings }: PreparedPart,
  costModel: IntegerCostModel,
): Promise<number | undefined> {
  // A target keeps its built-in cost model in `defaultCosts` only when a device's measured one has replaced it.
  if (!settings.target.defaultCosts) return undefined;
  const context = { reference: simplified.reference, settings, job: new Job() };
  // These rewrites imitate the optimizations that ONNX Runtime itself would apply to the FP32 graph.
  const source = await applyRewritesUnchecked(simplified.source, RUNTIME_EQUIVALENT_REWRITES, context);
  if (!source) return undefined;
  // With no int8 candidates and no sensitivities, the problem holds only the float times.
  return createUniformPlan(buildMinCutProblem(source, new Set(), new Map(), settings.target, costModel), false).time;
}

/**
 * Estimates each layer's share of the error and of the latency, for the HTML report. Runs the sensitivity analysis if
 * allocation did not need one.
 *
 * @returns The estimates, and `estimatesDecidedPrecisions`, which is true if the layers' schemes were chosen from them.
 */
export async function estimateLayerTimeAndErrorShares(
  { prepared, plan }: PartBuild,
  { solution }: Candidate,
): Promise<{ estimates: LayerEstimate[]; estimatesDecidedPrecisions: boolean }> {
  const { simplified, calibration, settings } = prepared;
  const allocated = solution && (await analyzePart(prepared));
  const analysis =
    allocated && 'costModel' in allocated && allocated.sensitivities.size
      ? allocated
      : await analyzeMixedPrecision(simplified.graph, calibration, {
          ...prepared,
          settings: { ...settings, effort: 'default' },
        });
  const isInt8 = ({ layer }: Node): boolean =>
    Boolean(layer && getScheme(getLayerConfig(plan, layer.names)).quantizesActivations);
  return { estimates: estimateLayers(analysis, isInt8, solution), estimatesDecidedPrecisions: analysis === allocated };
}
