/**
 * The steps of static quantization that follow the choice of precision, for one *part* (one ONNX graph of the model):
 * rewrite the graph to suit the target's kernels, place the Q/DQ pairs, calibrate, optimize the ranges and weights, and
 * emit the result.
 */

import type { Settings } from '../../../backends/targets/settings.js';
import type { Job } from '../../../common/job.js';
import type { Dataset } from '../../../data/dataset.js';
import { createPaddingReplacer } from '../../../data/text/padding.js';
import type { Baseline } from '../../../evaluation/fidelity/baseline.js';
import type { Graph } from '../../../ir/graph/graph.js';
import { applyRewrites } from '../../../passes/apply.js';
import { runPass } from '../../../passes/pass.js';
import { createUniformPlan, type PrecisionPlan } from '../../allocation/min-cut/pareto-front.js';
import { analyzeMixedPrecision, type MixedPrecisionAnalysis } from '../../allocation/mixed-precision-analysis.js';
import { estimateLayers, type LayerEstimate, logFloatLayers } from '../../allocation/selection/explain.js';
import { calibrate } from '../../observers/calibrate.js';
import type { SimplifiedPart } from '../../prepare/simplify-parts.js';
import { createSubgraphWeightCompressionPass } from '../../qdq/emit/store-weights.js';
import { addNaivePairs, placeQdqPairs } from '../../qdq/fusion-aware-placement.js';
import type { Placement } from '../../qdq/qdq-plan.js';
import { buildQuantizedGraph, type CalibratedGraph } from '../../transforms/calibrated-graph.js';
import { createStatisticsRequest, optimizeRangesAndWeights } from '../../transforms/optimize-ranges.js';
import { REWRITES_AFTER_ALLOCATION } from '../rewrite-order.js';

/** Everything that is needed to calibrate one part. */
export interface CalibrationInputs {
  /** The part after its float rewrites, with its If branches inlined (flattened). */
  simplified: SimplifiedPart;
  /** The part's inputs on the calibration samples. Each node's precision is chosen on these. */
  calibration: Dataset;
  /** The set on which ranges are measured: `calibration`, plus any longer texts and padded copies made from it. */
  augmentedCalibration: Dataset;
  /**
   * Scores a quantized graph against FP32. It uses the task's metric, such as top-1 agreement, if the part is the whole
   * model, and otherwise compares outputs numerically.
   */
  baseline: Baseline;
  settings: Settings;
  job: Job;
}

/** A part with its ranges and rounded weights, from which the quantized graph can be emitted. */
export interface CalibratedPart extends CalibrationInputs {
  /**
   * The Pareto front of mixed-precision plans, each of which says which nodes run in int8, and the plan chosen from it.
   * Absent if all layers were given one precision.
   */
  allocation?: { analysis: MixedPrecisionAnalysis; plan: PrecisionPlan };
  /** Where the Q/DQ pairs go. */
  placement: Placement;
  /** The equalized float graph, with its activation ranges and rounded weights. */
  calibratedGraph: CalibratedGraph;
}

/**
 * Returns `data` with real tokens in place of padding, or undefined if none of `userSamples` has padding. Calibration
 * uses it to keep the activations of padding tokens from widening the ranges.
 */
async function createUnpaddedData(graph: Graph, userSamples: Dataset, data: Dataset): Promise<Dataset | undefined> {
  const replacePadding = createPaddingReplacer(graph);
  if (!replacePadding) return undefined;
  for await (const { feed } of userSamples.stream('Reading samples')) {
    const hasPadding = replacePadding(feed) !== feed;
    if (hasPadding) return data.mapFeeds(replacePadding);
  }
  return undefined;
}

/** Runs every step before emission on a graph whose nodes are already marked as int8 or float. */
export async function calibratePart(markedGraph: Graph, inputs: CalibrationInputs): Promise<CalibratedPart> {
  const { simplified, calibration, augmentedCalibration, baseline, settings, job } = inputs;
  // The original graph's outputs on a few inputs, against which each float rewrite is verified.
  const { reference } = simplified;
  job.enterStep('calibrate');
  const graph = await applyRewrites(markedGraph, REWRITES_AFTER_ALLOCATION, { reference, settings, job });
  const placement = placeQdqPairs(graph, settings);
  const request = createStatisticsRequest(graph, placement, augmentedCalibration, settings);
  const unpaddedData = await createUnpaddedData(simplified.graph, calibration, augmentedCalibration);
  const statistics = await calibrate(graph, request, unpaddedData);
  // The progress step 'refine' covers equalization, the choice of ranges, and weight rounding.
  job.enterStep('refine');
  const calibratedGraph = await optimizeRangesAndWeights(graph, placement, statistics, {
    data: augmentedCalibration,
    options: settings,
    reference,
    baseline,
    job,
  });
  return { ...inputs, placement, calibratedGraph };
}

/**
 * Builds the quantized graph of a calibrated part, with its If nodes restored.
 *
 * @param willBeWritten False for a graph that is only evaluated, which skips the rewrites that affect speed alone.
 * @param naive Whether to add a Q/DQ pair between each Conv and its activation, as `--placement naive` does. That
 * prevents their fusion, and so shows what fusion-aware placement gains. By default, `settings.naive` applies only to a
 * graph that will be written.
 */
export async function emitPart(
  calibratedPart: CalibratedPart,
  willBeWritten: boolean,
  naive = willBeWritten && calibratedPart.settings.naive,
): Promise<Graph> {
  const { calibratedGraph, placement, simplified, allocation, job } = calibratedPart;
  const settings = { ...calibratedPart.settings, naive };
  if (allocation && willBeWritten) logFloatLayers(allocation.analysis, allocation.plan, job);
  const emittedPlacement = naive ? addNaivePairs(placement) : placement;
  const rewriteContext = willBeWritten ? { reference: simplified.reference, settings, job } : undefined;
  const emitSettings = willBeWritten ? settings : calibratedPart.settings;
  const flatGraph = await buildQuantizedGraph(calibratedGraph, emittedPlacement, emitSettings, rewriteContext);
  const graph = simplified.restoreBranches(flatGraph);
  // An If branch that was not flattened was not quantized, so its weights are still float.
  await runPass(graph, createSubgraphWeightCompressionPass(flatGraph), settings, rewriteContext?.job);
  return graph;
}

/**
 * Estimates each layer's share of the error and of the latency, for the HTML report. Runs the sensitivity analysis if
 * quantization did not need one.
 *
 * @returns The estimates, and `estimatesDecidedPrecisions`, which is true if the layers' precisions were chosen from
 * these same estimates.
 */
export async function estimateLayerTimeAndErrorShares(
  calibratedPart: CalibratedPart,
): Promise<{ estimates: LayerEstimate[]; estimatesDecidedPrecisions: boolean }> {
  const { allocation, simplified, calibration, settings } = calibratedPart;
  const analysis = allocation?.analysis.sensitivities.size
    ? allocation.analysis
    : await analyzeMixedPrecision(simplified.graph, calibration, {
        ...calibratedPart,
        settings: { ...settings, effort: 'default' },
      });
  const plan = allocation?.plan ?? createUniformPlan(analysis.problem, settings.precision !== 'weights');
  return { estimates: estimateLayers(analysis, plan), estimatesDecidedPrecisions: analysis === allocation?.analysis };
}
