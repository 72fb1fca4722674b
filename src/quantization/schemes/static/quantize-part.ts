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
import { hasTrainedScales } from '../../../ir/trained-quantizers.js';
import { applyRewrites } from '../../../passes/apply.js';
import { calibrate } from '../../observers/calibrate.js';
import type { SimplifiedPart } from '../../prepare/simplify-parts.js';
import { keepUnscaledNodesInFloat } from '../../qat/missing-scales.js';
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
  /** Whether the calibration set holds the user's samples, and not one synthetic sample. */
  hasSamples: boolean;
  settings: Settings;
  job: Job;
}

/** A part with its ranges and rounded weights, from which the quantized graph can be emitted. */
export interface CalibratedPart extends CalibrationInputs {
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

/** Runs every step before emission on a graph whose nodes are already marked as int8 or float. It may mark more as float. */
export async function calibratePart(markedGraph: Graph, inputs: CalibrationInputs): Promise<CalibratedPart> {
  const { simplified, calibration, augmentedCalibration, baseline, settings, job } = inputs;
  // The original graph's outputs on a few inputs, against which each float rewrite is verified.
  const { reference } = simplified;
  job.enterStep('calibrate');
  // The rewrites must know which nodes stay in float, and may add nodes that lack a scale in turn.
  const isTrained = hasTrainedScales(markedGraph);
  if (isTrained) keepUnscaledNodesInFloat(markedGraph, settings, inputs.hasSamples);
  const graph = await applyRewrites(markedGraph, REWRITES_AFTER_ALLOCATION, { reference, settings, job });
  if (isTrained) keepUnscaledNodesInFloat(graph, settings, inputs.hasSamples);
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

/** What an emitted graph is for. */
export interface EmitPurpose {
  /** Whether it will be written. A graph that is only evaluated skips the rewrites that affect speed alone. */
  isFinal: boolean;
  /** Whether its If branches stay flattened, so that it runs on the part's calibration inputs. */
  keepsBranchesFlat?: boolean;
  /**
   * Whether to add a Q/DQ pair between each Conv and its activation, as `--placement naive` does. That prevents their
   * fusion, and so shows what fusion-aware placement gains.
   */
  isNaive?: boolean;
}

/** Writes the Q/DQ pairs and the int8 weights of a calibrated part into a copy of its flattened graph. */
export function emitCalibratedPart(
  calibratedPart: CalibratedPart,
  { isFinal, isNaive = false }: EmitPurpose,
): Promise<Graph> {
  const { calibratedGraph, placement, simplified, job } = calibratedPart;
  const settings = isFinal ? { ...calibratedPart.settings, naive: isNaive } : calibratedPart.settings;
  const rewriteContext = isFinal ? { reference: simplified.reference, settings, job } : undefined;
  return buildQuantizedGraph(calibratedGraph, isNaive ? addNaivePairs(placement) : placement, settings, rewriteContext);
}
