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

/** What a part is calibrated from. */
export interface CalibrationInputs {
  simplified: SimplifiedPart;
  /** The calls that choose the plan, and all that calibrate. */
  calibration: Dataset;
  augmentedCalibration: Dataset;
  /** The model's own, or for one part of several, that part's outputs as plain numbers. */
  baseline: Baseline;
  settings: Settings;
  job: Job;
}

/** A calibrated part, from which any placement can be written. */
export interface CalibratedPart extends CalibrationInputs {
  /** Absent where the user's precision left nothing to choose. */
  allocation?: { tradeOffs: MixedPrecisionAnalysis; plan: PrecisionPlan };
  placement: Placement;
  refined: CalibratedGraph;
}

/** Returns `data` with real tokens in place of padding, if some of the user's own `samples` have padding. */
async function unpaddedOf(graph: Graph, samples: Dataset, data: Dataset): Promise<Dataset | undefined> {
  const unpad = createPaddingReplacer(graph);
  if (!unpad) return undefined;
  for await (const { feed } of samples.stream('Reading samples')) if (unpad(feed) !== feed) return data.mapFeeds(unpad);
  return undefined;
}

/** Lowers, places, calibrates and refines a graph that has its precision marked. */
export async function calibratePart(marked: Graph, start: CalibrationInputs): Promise<CalibratedPart> {
  const { simplified, calibration: fitted, augmentedCalibration: data, baseline, settings, job } = start;
  const { reference } = simplified;
  job.enterStep('calibrate');
  const graph = await applyRewrites(marked, REWRITES_AFTER_ALLOCATION, { reference, settings, job });
  const placement = placeQdqPairs(graph, settings);
  const request = createStatisticsRequest(graph, placement, data, settings);
  const statistics = await calibrate(graph, request, await unpaddedOf(simplified.graph, fitted, data));
  job.enterStep('refine');
  const refined = await optimizeRangesAndWeights(graph, placement, statistics, {
    data,
    options: settings,
    reference,
    baseline,
    job,
  });
  return { ...start, placement, refined };
}

/** The part as it is written, or as a trial. `naive` adds the pairs that the paper leaves out. */
export async function emitPart(
  quantization: CalibratedPart,
  final: boolean,
  naive = final && quantization.settings.naive,
): Promise<Graph> {
  const { refined, placement, simplified, allocation: chosen, job } = quantization;
  const settings = { ...quantization.settings, naive };
  if (chosen && final) logFloatLayers(chosen.tradeOffs, chosen.plan, job);
  const pairs = naive ? addNaivePairs(placement) : placement;
  const context = final ? { reference: simplified.reference, settings, job } : undefined;
  const flat = await buildQuantizedGraph(refined, pairs, final ? settings : quantization.settings, context);
  const graph = simplified.restoreBranches(flat);
  await runPass(graph, createSubgraphWeightCompressionPass(flat), settings, context?.job);
  return graph;
}

/** For a report: each layer's predicted error and time. The layers are surveyed now, if the run had no need to. */
export async function estimateLayerShares(
  quantization: CalibratedPart,
): Promise<{ shares: LayerEstimate[]; chosenByShares: boolean }> {
  const { allocation: chosen, simplified, calibration: fitted, settings } = quantization;
  const tradeOffs = chosen?.tradeOffs.sensitivities.size
    ? chosen.tradeOffs
    : await analyzeMixedPrecision(simplified.graph, fitted, {
        ...quantization,
        settings: { ...settings, effort: 'default' },
      });
  const plan = chosen?.plan ?? createUniformPlan(tradeOffs.problem, settings.precision !== 'weights');
  return { shares: estimateLayers(tradeOffs, plan), chosenByShares: tradeOffs === chosen?.tradeOffs };
}
