/**
 * The preparation that static quantization, weight-only quantization, and quantization for Qualcomm's NPU (the HTP, run
 * through the QNN execution provider) share. These schemes treat each part separately, where a *part* is one ONNX graph
 * of the model. Each part is simplified, gets its calibration data, and has the nodes marked that must stay in float
 * whichever candidate is chosen.
 *
 * A *candidate* is one way to quantize a part, with its own trade-off between accuracy and speed. A part that
 * `readsSamples` is fed the samples directly. Any other, such as a decoder, is fed `calls`: its inputs as recorded
 * while the whole model runs on `samplesToTrace`.
 */

import type { Dataset } from '../../../data/dataset.js';
import { Baseline } from '../../../evaluation/fidelity/baseline.js';
import { countKernelsInNodes } from '../../../evaluation/kernels/kernels.js';
import type { TargetOpset } from '../../../ir/onnx/raise-opset.js';
import { keepAnomalyScoresInFloat, keepDurationsInFloat } from '../../allocation/selection/apply-plan.js';
import { checkHasWeightsToQuantize } from '../../prepare/check-model.js';
import { keepRarelyRunNodesInFloat } from '../../prepare/coverage-checks.js';
import { keepMaskedTensorsInFloat } from '../../prepare/padding.js';
import type { ModelPart, RunContext } from '../../prepare/run-context.js';
import { getCalibrationData, type SampleSplit } from '../../prepare/samples.js';
import { type SimplifiedPart, simplifyParts } from '../../prepare/simplify-parts.js';
import { findAnomalyScores } from '../../qdq/anomaly-scores.js';
import { REWRITES_BEFORE_ALLOCATION } from '../rewrite-order.js';
import type { CandidateSet, QuantizedParts } from '../scheme.js';
import { reportFloatLayers, warnOfUnfusedLayers } from './float-layer-report.js';
import { type CalibratedPart, type CalibrationInputs, emitPart } from './quantize-part.js';
import { limitCalibrationSamples } from './sample-count.js';

/** The members of a `CandidateSet` that a scheme provides for one prepared part. */
export type PartCandidates = Pick<
  CandidateSet,
  'buildDefault' | 'listCandidates' | 'mostAccuratePlanDescription' | 'estimateDefaultCost'
>;

/** Wraps a calibrated part as `QuantizedParts`, the result type that all schemes share. */
export function toQuantizedParts(calibratedPart: CalibratedPart): QuantizedParts {
  return {
    calibratedPart,
    higherPrecisionBytes: 0,
    emitGraphs: async (willBeSaved) => [await emitPart(calibratedPart, willBeSaved)],
    reportLayers: () => reportFloatLayers(calibratedPart),
    checkKernels: (graph, kernels) => warnOfUnfusedLayers(graph, countKernelsInNodes(kernels), calibratedPart),
  };
}

/**
 * Marks the nodes that must stay in float, because no calibrated range would be safe or their rounding error would be
 * amplified. `needsRanges` says whether activations are quantized, and not only weights.
 */
async function markRequiredFloatNodes(
  { graph, source: graphBeforeRewrites, readsSamples, calls, paddedVariants }: SimplifiedPart,
  calibration: Dataset,
  needsRanges: boolean,
  { options, settings }: RunContext,
): Promise<void> {
  await keepRarelyRunNodesInFloat(graph, calibration);
  // `paddedVariants` are copies of samples with padding, which reveal the tensors that hold a mask's large negative
  // fill value. `qdqCoverage` says which activations get Q/DQ pairs: those around 'layers', 'all' or 'none'. The NPU
  // ('all') cannot keep masked tensors in float, so a rewrite has made the fill values small there.
  if (paddedVariants.length && settings.target.qdqCoverage === 'layers') {
    // Masked tensors are recognized by comparing padded samples with a majority of unpadded ones.
    const mixedSamples = readsSamples ? calibration.subsample(2 * paddedVariants.length).concat(paddedVariants) : calls;
    await keepMaskedTensorsInFloat(graph, mixedSamples);
  }
  // A text-to-speech model rounds its predicted phoneme durations, so a small error there shifts all later audio.
  keepDurationsInFloat(graph);
  // An anomaly detector is calibrated on normal samples, whose ranges would clip the scores of anomalies.
  if (needsRanges && options.precision !== 'int8') {
    const scoreNames = findAnomalyScores(graphBeforeRewrites).map(({ name }) => name);
    keepAnomalyScoresInFloat(graph, scoreNames);
  }
}

/**
 * Prepares each part for calibration, and returns one candidate set per part.
 *
 * @param split The samples, divided into a calibration set and an evaluation set.
 * @param createCandidates The scheme's own step, which is called on each prepared part.
 * @param opset The opset that the scheme needs, if it is later than 13.
 */
export async function createCandidateSetPerPart(
  parts: readonly ModelPart[],
  split: SampleSplit,
  run: RunContext,
  createCandidates: (inputs: CalibrationInputs) => Promise<PartCandidates>,
  opset?: TargetOpset,
): Promise<CandidateSet[]> {
  const { options, settings, job } = run;
  const needsRanges = settings.precision !== 'weights' && settings.target.qdqCoverage !== 'none';
  const simplifyOptions = {
    rewrites: REWRITES_BEFORE_ALLOCATION,
    opset,
    samplesToTrace: getCalibrationData(split, run),
    needsRanges,
  };
  const candidateSets: CandidateSet[] = [];
  for (const simplified of await simplifyParts(parts, split, simplifyOptions, run)) {
    // `unreliableReason` says why accuracy measured on these samples cannot be trusted, if it cannot.
    const { graph, part, readsSamples, calls, paddedVariants, unreliableReason } = simplified;
    graph.hasExactAccumulation = !settings.target.hasSaturatingInt16Accumulation;
    const isWholeModel = readsSamples && run.parts.length === 1;
    if (isWholeModel) checkHasWeightsToQuantize(part.file.name, graph, settings);

    const mayUseFewerSamples = isWholeModel && !options.samples && !settings.accuracyTarget;
    const samples = mayUseFewerSamples ? await limitCalibrationSamples(graph, split, settings) : split;
    const calibration = readsSamples ? samples.calibration : calls;
    await markRequiredFloatNodes(simplified, calibration, needsRanges, run);

    // The task's metric, such as top-1 agreement, applies only to the whole model's outputs. Any other graph is
    // compared numerically.
    const baseline = isWholeModel ? run.baseline : new Baseline({ graph, task: 'none' });
    // `longTexts` are short texts joined together, so that calibration also covers late token positions.
    const augmentedCalibration = readsSamples
      ? calibration.concat(samples.longTexts).substituteVariants(paddedVariants)
      : calibration;
    // The progress display moves on to choosing among the candidates.
    job.enterStep('choose');
    const candidates = await createCandidates({
      simplified,
      calibration,
      augmentedCalibration,
      baseline,
      settings,
      job,
    });
    candidateSets.push({ parts: [part], samples, unreliableReason, ...candidates });
  }
  return candidateSets;
}
