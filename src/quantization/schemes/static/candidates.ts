import { Baseline } from '../../../evaluation/fidelity/baseline.js';
import { countKernelsInNodes } from '../../../evaluation/kernels/kernels.js';
import type { OpsetStage } from '../../../ir/onnx/raise-opset.js';
import { keepAnomalyScoresInFloat, keepDurationsInFloat } from '../../allocation/selection/apply-plan.js';
import { checkHasWeightsToQuantize } from '../../prepare/check-model.js';
import { keepRarelyRunNodesInFloat } from '../../prepare/coverage-checks.js';
import { keepMaskedTensorsInFloat } from '../../prepare/padding.js';
import type { ModelPart, RunContext } from '../../prepare/run-context.js';
import { getCalibrationData, type SampleSplit } from '../../prepare/samples.js';
import { simplifyParts } from '../../prepare/simplify-parts.js';
import { findAnomalyScores } from '../../qdq/anomaly-scores.js';
import { REWRITES_BEFORE_ALLOCATION } from '../rewrite-order.js';
import type { CandidateSet, QuantizedParts } from '../scheme.js';
import { reportFloatLayers, warnOfUnfusedLayers } from './float-layer-report.js';
import { type CalibratedPart, type CalibrationInputs, emitPart } from './quantize-part.js';
import { limitCalibrationSamples } from './sample-count.js';

export function toQuantizedParts(quantization: CalibratedPart): QuantizedParts {
  return {
    calibratedPart: quantization,
    promotedBytes: 0,
    emitGraphs: async (final) => [await emitPart(quantization, final)],
    reportLayers: () => reportFloatLayers(quantization),
    checkKernels: (graph, kernels) => warnOfUnfusedLayers(graph, countKernelsInNodes(kernels), quantization),
  };
}

/** An offer for each part by itself. `choose` gets each once it is ready to calibrate. */
export async function createCandidateSetPerPart(
  parts: readonly ModelPart[],
  given: SampleSplit,
  run: RunContext,
  choose: (
    start: CalibrationInputs,
  ) => Promise<Pick<CandidateSet, 'buildDefault' | 'listCandidates' | 'limitDescription' | 'predictDefault'>>,
  opset?: OpsetStage,
): Promise<CandidateSet[]> {
  const { options, settings, job } = run;
  const needsRanges = settings.precision !== 'weights' && settings.target.qdqCoverage !== 'none';
  const simplifying = {
    rewrites: REWRITES_BEFORE_ALLOCATION,
    opset,
    samplesToTrace: getCalibrationData(given, run),
    needsRanges,
  };
  const offers: CandidateSet[] = [];
  for (const simplified of await simplifyParts(parts, given, simplifying, run)) {
    const { graph, part, readsSamples, calls, paddedVariants, unreliableReason: unearned } = simplified;
    graph.hasExactAccumulation = !settings.target.pairSumsSaturate;
    const isWhole = readsSamples && run.parts.length === 1;
    if (isWhole) checkHasWeightsToQuantize(part.file.name, graph, settings);
    const samples =
      isWhole && !options.samples && !settings.accuracyTarget
        ? await limitCalibrationSamples(graph, given, settings)
        : given;
    const fitted = readsSamples ? samples.calibration : calls;
    await keepRarelyRunNodesInFloat(graph, fitted);
    // An NPU quantizes every tensor. Its mask fill values were bounded instead.
    if (paddedVariants.length && settings.target.qdqCoverage === 'layers')
      await keepMaskedTensorsInFloat(
        graph,
        readsSamples ? fitted.take(2 * paddedVariants.length).with(paddedVariants) : calls,
      );
    keepDurationsInFloat(graph);
    if (needsRanges && options.precision !== 'int8')
      keepAnomalyScoresInFloat(
        graph,
        findAnomalyScores(simplified.source).map(({ name }) => name),
      );
    const baseline = isWhole ? run.baseline : new Baseline({ graph, task: 'none' });
    const data = readsSamples ? fitted.with([...samples.longTexts, ...paddedVariants]) : fitted;
    job.enterStep('choose');
    const choices = await choose({
      simplified,
      calibration: fitted,
      augmentedCalibration: data,
      baseline,
      settings,
      job,
    });
    offers.push({ parts: [part], samples, unreliableReason: unearned, ...choices });
  }
  return offers;
}
