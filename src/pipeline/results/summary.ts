/**
 * Builds the result fields that describe a run: its samples, layers, accuracy target and speed.
 *
 * A *part* is one graph of a model. A *phase* is one kind of call to the model, such as a prefill or a decode step.
 */

import { withSession } from '../../backends/runtime/session.js';
import { DEFAULTS } from '../../common/api/choices.js';
import type { CalibrationUsage } from '../../common/api/measures.js';
import type { QuantizeResult, RunSummary } from '../../common/api/results.js';
import { sum } from '../../common/math.js';
import { toExampleOutputs } from '../../evaluation/fidelity/example-outputs.js';
import { countKernelsInNodes } from '../../evaluation/kernels/kernels.js';
import { computeRealTimeFactors, MIN_SPEEDUP_WITHOUT_SLOWDOWN } from '../../evaluation/speed/latency.js';
import { describeLargestCost, profileKernels } from '../../evaluation/speed/profile.js';
import { createHeadEvaluator } from '../../evaluation/tasks/tasks.js';
import { isQatFile } from '../../ir/detect-qat.js';
import type { Graph } from '../../ir/graph/graph.js';
import { computeWeightedLatency, type TimedPhase } from '../../models/protocols/timing.js';
import { predictRelativeTime, reportLayers } from '../../quantization/build/layer-report.js';
import type { RunContext } from '../../quantization/prepare/run-context.js';
import { listSkippedFiles } from '../../quantization/prepare/sample-sources.js';
import type { SampleSplit } from '../../quantization/prepare/samples.js';
import { listLayerBits } from '../../quantization/schemes/matmul/layer-bits.js';
import { countAppliedRewrites } from '../../quantization/schemes/rewrite-order.js';
import type { LayerReport } from '../../quantization/schemes/static/float-layer-report.js';
import type { QuantizedModel } from '../search/trial.js';
import type { ModelEvaluation } from './evaluate.js';
import { summarizeLayers } from './layers.js';

/** Returns why calibration did not use more of the `--calib` samples, or undefined if it used them all. */
function findCalibrationLimit(
  { calibration, evaluation, hasConverged }: SampleSplit,
  { sources, settings: { sampleLimit } }: RunContext,
): CalibrationUsage['limitedBy'] {
  // `hasConverged` means that calibration stopped early, since more samples would not change its statistics.
  if (hasConverged) return 'converged';
  const heldOutCount = evaluation.on === 'held-out' ? evaluation.data.size : 0;
  const unusedCount = sources.calib.all.size - calibration.size - heldOutCount;
  // Some model families have a lower default limit than `DEFAULTS.samples`. Unused samples show that such a limit was
  // reached.
  if (unusedCount > 0 || calibration.size >= (sampleLimit ?? DEFAULTS.samples))
    return sampleLimit === undefined ? 'default-limit' : 'samples-option';
  return heldOutCount > 0 ? 'held-out' : undefined;
}

function summarizeCalibration(samples: SampleSplit, run: RunContext): CalibrationUsage {
  const {
    sources,
    settings: { sampleLimit },
  } = run;
  const skipped = listSkippedFiles(sources);
  if (sources.isSynthetic) return { samples: 0, skipped };
  const readCount = sources.calib.all.size;
  // Reading may stop at the sample limit, so the number of available samples is known only below that limit.
  const isFullyRead = readCount < (sampleLimit ?? DEFAULTS.samples);
  const limitedBy = findCalibrationLimit(samples, run);
  return {
    samples: samples.calibration.size,
    ...(isFullyRead && { available: readCount }),
    ...(limitedBy && { limitedBy }),
    skipped,
  };
}

/**
 * Returns the fields that only a result for the NPU (Qualcomm's HTP, through the QNN provider) has, and no fields for
 * any other target.
 */
function summarizeNpu(
  graphs: readonly Graph[],
  reports: readonly LayerReport[],
): Pick<RunSummary, 'layerWidths' | 'fixedShapes'> {
  // `layerWidths` counts the layers with 8-bit and with 16-bit activations.
  const layerCountsByBits = reports.flatMap(({ layerWidths }) => layerWidths ?? []);
  if (!layerCountsByBits.length) return {};
  const inputs = graphs.flatMap((graph) => graph.inputs);
  return {
    layerWidths: {
      eightBit: sum(layerCountsByBits.map(({ eightBit }) => eightBit)),
      sixteenBit: sum(layerCountsByBits.map(({ sixteenBit }) => sixteenBit)),
    },
    fixedShapes: Object.fromEntries(inputs.map(({ name, observedDims = [] }) => [name, [...observedDims]])),
  };
}

/** Returns the accuracy target, and the layers that stay in float to meet it, with their share of the estimated FP32 time. */
function summarizeAccuracyTarget(reports: readonly LayerReport[], { settings }: RunContext): RunSummary['budget'] {
  const { accuracyTarget } = settings;
  if (!accuracyTarget) return null;
  const keptInFloat = reports.flatMap(({ keptForAccuracyTarget }) => keptForAccuracyTarget ?? []);
  const floatLayersTime = sum(keptInFloat.map(({ cost }) => cost));
  const allLayersTime = sum(keptInFloat.map(({ totalCost }) => totalCost));
  return {
    minSqnr: accuracyTarget.minSqnr ?? null,
    minAgreement: accuracyTarget.minAgreement ?? null,
    maxAccuracyDrop: accuracyTarget.maxAccuracyDrop ?? null,
    layersInFloat: keptInFloat.flatMap(({ layers }) => layers),
    // This is a percentage of the estimated FP32 time.
    workInFloat: (100 * floatLayersTime) / (allLayersTime || 1),
  };
}

/** Builds the result fields that `quantize` and `ablate` share. */
export function summarizeRun(quantized: QuantizedModel, run: RunContext): RunSummary {
  const { builds, graphs, samples } = quantized;
  const { sources, settings, job } = run;
  const reports = builds.map(reportLayers);
  return {
    target: settings.targetName,
    precision: settings.precision,
    report: run.output.report ?? null,
    // These fields say how the samples became tensors: the preprocessing and the tokenizer.
    ...(sources.primaryUserSource ?? sources.calib).preparation,
    calibration: {
      ...summarizeCalibration(samples, run),
      ...(run.parts.some(({ file }) => isQatFile(file)) && { trainedScales: true }),
    },
    layers: summarizeLayers(graphs, reports, run),
    floatLayers: reports.flatMap(({ floatLayers }) => floatLayers),
    floatRegions: reports.flatMap(({ floatRegions }) => floatRegions),
    ...summarizeNpu(graphs, reports),
    // `budget` is the public name of the accuracy target.
    budget: summarizeAccuracyTarget(reports, run),
    rewrites: countAppliedRewrites(...graphs),
    seconds: job.seconds(),
    warnings: job.warnings,
  };
}

/** Returns the seconds of audio that the model takes or generates on the timed sample, if it handles audio. */
async function measureAudioSeconds(
  { timedSample, metrics }: ModelEvaluation,
  { model }: RunContext,
): Promise<number | undefined> {
  // A sample of input audio states its duration. A speech synthesizer is run, to measure the length of its output.
  // A *head* is one set of predictions in the model's outputs.
  const speechHead = metrics.schema.heads.find(({ kind }) => kind === 'speech');
  if (timedSample.seconds || !speechHead) return timedSample.seconds;
  const outputs = await withSession(model.main.graph, {}, (session) => session.run(timedSample.feed));
  const { audio } = createHeadEvaluator(speechHead).visualize?.(toExampleOutputs(outputs)) ?? {};
  return audio?.isRateKnown ? audio.wave.length / audio.rate : undefined;
}

/** Returns the prefill and long-context timings of a model that generates text, or undefined for any other. */
function summarizeGeneration(graphs: readonly Graph[], phases: readonly TimedPhase[]): QuantizeResult['generation'] {
  // `late decode` is a decode step after a long context. Each phase is reported for one call, hence the weight of 1.
  const [prompt, longContext] = ['prefill', 'late decode'].map((phaseName) => {
    const phase = phases.find(({ name }) => name === phaseName);
    return phase && { tokens: phase.tokenCount ?? 0, ...computeWeightedLatency([{ ...phase, latencyWeight: 1 }]) };
  });
  if (!prompt) return undefined;
  return {
    blockSize: Math.max(0, ...listLayerBits(...graphs).map((layer) => layer.blockSize ?? 0)),
    prompt,
    ...(longContext && { longContext }),
    continuations: [],
  };
}

/**
 * Builds the result fields that describe speed. If the quantized model has integer kernels and is still slower than
 * FP32, `slowerBecause` gives the slowest phase's known reason, or else the largest cost in a profile of the first
 * graph.
 */
export async function summarizeSpeed(
  { graphs, builds, selection }: QuantizedModel,
  evaluation: ModelEvaluation,
  run: RunContext,
): Promise<Pick<QuantizeResult, 'kernels' | 'speed' | 'realTime' | 'generation'>> {
  const { phases, timedSample, timedOn } = evaluation;
  const kernels = countKernelsInNodes(evaluation.optimizedNodesByPart.flat());
  // This is the latency of a whole inference: the sum of the phases' times, each multiplied by its weight.
  const latency = computeWeightedLatency(phases);
  // `int8Ms` is the quantized model's time, whatever its precision.
  const slowestPhase = phases.reduce((slowest, phase) =>
    computeWeightedLatency([phase]).int8Ms > computeWeightedLatency([slowest]).int8Ms ? phase : slowest,
  );
  const [, quantizedLatency] = slowestPhase.latencies;
  const isSlowerWithIntegerKernels =
    latency.speedup < MIN_SPEEDUP_WITHOUT_SLOWDOWN && kernels.integerConvs + kernels.integerMatMuls > 0;
  const explainSlowdown = async (): Promise<string> =>
    slowestPhase.slowdownReason ??
    (timedOn
      ? "WebAssembly's integer kernels"
      : describeLargestCost(await profileKernels(graphs[0], timedSample.feed, run.job)));
  // The cost model predicts one call of one graph, so only that case can be compared with the measurement.
  const predictedRelativeTime =
    phases.length === 1 && builds.length === 1 && (await predictRelativeTime(builds[0].prepared, selection[0]));
  const realTime = computeRealTimeFactors(await measureAudioSeconds(evaluation, run), latency);
  const generation = summarizeGeneration(graphs, phases);
  return {
    kernels,
    speed: {
      ...latency,
      noisy: quantizedLatency.noisy,
      slowerBecause: isSlowerWithIntegerKernels ? await explainSlowdown() : null,
      ...(timedOn && { provider: timedOn }),
      // `promised` is the public name of the predicted speed-up.
      ...(predictedRelativeTime && { promised: 1 / predictedRelativeTime }),
    },
    ...(realTime && { realTime }),
    ...(generation && { generation }),
  };
}
