/**
 * Reduces the calibration set of a large transformer. Every token is a separate observation for its layers, so their
 * statistics converge on far fewer samples than a CNN needs.
 */

import type { CostModel } from '../../../backends/targets/costs.js';
import type { Settings } from '../../../backends/targets/settings.js';
import { sum } from '../../../common/math.js';
import { countValues, findPaddingMask } from '../../../evaluation/fidelity/example-outputs.js';
import { observedElementCount } from '../../../ir/graph/dims.js';
import type { Graph } from '../../../ir/graph/graph.js';
import { asLayer } from '../../../ir/graph/layer.js';
import type { Node } from '../../../ir/graph/node.js';
import { asFloats } from '../../../ir/graph/tensor.js';
import { isGemmOverTokens } from '../../../ir/operators.js';
import { estimateFloatTime } from '../../allocation/estimates/node-costs.js';
import { FINAL_EVALUATION_SAMPLES_BY_EFFORT, type SampleSplit } from '../../prepare/samples.js';
import { TRANSFORMER_CALIBRATION_DEFAULTS } from './defaults.js';

/** Returns the number of calibration samples that a transformer needs, or Infinity for any other model. */
async function countSamplesNeeded(graph: Graph, { calibration }: SampleSplit, costs: CostModel): Promise<number> {
  const { minSamples, minTokens, minTotalNanoseconds } = TRANSFORMER_CALIBRATION_DEFAULTS;
  const layers = graph.nodes().filter((node) => asLayer(node));
  const perTokenGemms = layers.filter(isGemmOverTokens);
  const sumFloatTime = (nodes: readonly Node[]): number => sum(nodes.map((node) => estimateFloatTime(node, costs)));
  // A model counts as a transformer if the Gemms whose input rows are tokens take more than half of the time of all
  // layers.
  if (2 * sumFloatTime(perTokenGemms) <= sumFloatTime(layers)) return Infinity;

  const elementCounts: number[] = [];
  const unpaddedShares: number[] = [];
  for await (const sample of calibration.subsample(minSamples).stream('Reading samples')) {
    const mask = findPaddingMask(sample.feed);
    elementCounts.push(countValues(sample.feed));
    unpaddedShares.push(mask ? asFloats(mask).filter(Boolean).length / mask.data.length : 1);
  }

  // The graph's shapes were recorded on one sample. This ratio scales its token count and time to those of a mean
  // sample.
  const meanSizeRatio = sum(elementCounts) / elementCounts.length / sum(graph.inputs.map(observedElementCount));
  const recordedTokens = Math.min(...perTokenGemms.map(({ input }) => input.observedDims?.[0] ?? 1));
  const meanUnpaddedShare = sum(unpaddedShares) / unpaddedShares.length;
  const realTokensPerSample = meanUnpaddedShare * meanSizeRatio * recordedTokens;
  const nanosecondsPerSample = meanSizeRatio * sumFloatTime(layers);
  // `minTotalNanoseconds` is a floor on the FP32 time of all the samples, so that a fast model keeps more of them.
  return Math.ceil(Math.max(minSamples, minTokens / realTokensPerSample, minTotalNanoseconds / nanosecondsPerSample));
}

/**
 * Returns the split with its calibration set cut to the size that the model needs. If evaluation would have reused the
 * calibration set, and enough samples are left over, the left-over samples become the evaluation set.
 */
export async function limitCalibrationSamples(
  graph: Graph,
  samples: SampleSplit,
  settings: Settings,
): Promise<SampleSplit> {
  const neededCount = await countSamplesNeeded(graph, samples, settings.target.costs);
  if (neededCount >= samples.calibration.size) return samples;
  const [calibration, leftOver] = samples.calibration.split(neededCount);
  const evaluatesOnLeftOver =
    samples.evaluation.on === 'calibration' && leftOver.size >= FINAL_EVALUATION_SAMPLES_BY_EFFORT.default;
  // `longTexts` are extra calibration inputs, joined from the texts of the uncut calibration set. They leak the
  // left-over samples into calibration. So `on` only names the evaluation set's source, and `heldOut` says whether that
  // set is really unseen.
  const isUnseenByCalibration = !samples.longTexts.length;
  return {
    ...samples,
    calibration,
    // Records that the calibration set was cut because more samples would not change the statistics.
    hasConverged: true,
    evaluation: evaluatesOnLeftOver
      ? { data: leftOver, on: 'held-out', heldOut: isUnseenByCalibration }
      : samples.evaluation,
  };
}
