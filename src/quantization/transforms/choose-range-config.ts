/**
 * Chooses a *range config* for static quantization: whether to apply cross-layer equalization, how much margin to add
 * to the calibration ranges, and whether to clip rare peaks. A *peak* is the largest magnitude that a tensor reaches on
 * one sample.
 *
 * Equalization, margins and clipping can each also hurt accuracy. So a trial model is built for each candidate config,
 * and its outputs are compared with the FP32 model's. The error is measured for each *output group*: one output, or
 * those of its columns that hold one kind of value, such as box coordinates.
 */

import type { Job } from '../../common/job.js';
import { decibels, sum } from '../../common/math.js';
import type { Dataset } from '../../data/dataset.js';
import type { Baseline } from '../../evaluation/fidelity/baseline.js';
import { summarizeErrors } from '../../evaluation/fidelity/error-summary.js';
import type { MetricAccumulator } from '../../evaluation/fidelity/metric-accumulator.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { ChannelRanges } from '../observers/calibration-ranges.js';
import type { MinMaxByTensor, MinMaxStatistics } from '../observers/min-max.js';
import { computeClippingRatio } from './clipping-ratio.js';
import type { EqualizedGraph, RangeConfig } from './cross-layer-equalization.js';
import { PEAK_CLIPPING, RANGE_SEARCH, SPEECH_CLIPPING } from './defaults.js';

/** The steps that improve the accuracy of static quantization. Benchmarks and tests turn them off one at a time. */
export const ALL_OPTIMIZATION_STEPS = [
  'range-margin',
  'equalization-scales',
  'equalization-offsets',
  'clipping',
  'bias-correction',
  'gptq',
] as const;

export type OptimizationStep = (typeof ALL_OPTIMIZATION_STEPS)[number];

/** The data, statistics and callbacks with which range configs are tried. */
export interface RangeConfigSearch {
  /** The FP32 model, against which trial models are evaluated. */
  baseline: Baseline;
  job: Job;
  /** The calibration set, including `heldOut`. */
  data: Dataset;
  /** The subset of `data` on which equalization and range margins are evaluated. */
  heldOut: Dataset;
  /** The steps that may be used. */
  steps: readonly OptimizationStep[];
  /** The min/max statistics of all of `data`. */
  minMax: MinMaxByTensor;
  /** The min/max statistics of `data` without `heldOut`. */
  minMaxWithoutHeldOut: MinMaxByTensor;
  /** The names of the samples, starting with the one whose peaks exceed the median sample's by the most. */
  samplesByOutlierScore: readonly string[];
  /**
   * Whether to skip the clipping trials, and also the other trials unless the ranges clip the held-out samples
   * noticeably. It is set for a transformer with per-channel weights, where equalization nearly always helps, clipping
   * hardly does, and trials are slow.
   */
  skipsMostTrials: boolean;
  /** In a speech synthesis model, the tensors that run at nearly the audio's sample rate. Empty for other models. */
  waveformTensors: ReadonlySet<string>;
  /** The plain per-channel min/max of each quantized tensor over all of `data`. */
  observedRanges: ReadonlyMap<string, ChannelRanges>;
  /** Equalizes a copy of the float graph, and computes its ranges. */
  equalize(config: RangeConfig, minMax: MinMaxByTensor): Promise<EqualizedGraph>;
  /** Builds a quantized model quickly, without GPTQ. `stage` is the progress label. */
  buildTrial(equalized: EqualizedGraph, stage: string): Promise<Graph>;
}

/** Returns the noise-to-signal ratio at the model's outputs, averaged over the output groups. */
const getMeanError = (metrics: MetricAccumulator): number => summarizeErrors(metrics).meanError;

/** Returns each sample's contribution to the noise-to-signal ratio, summed over the output groups. */
function computeErrorsBySample(metrics: MetricAccumulator): number[] {
  const groups = metrics.groupEnergies().map(({ signal, noise }) => ({ noise, totalSignal: sum(signal) || 1 }));
  return groups[0].noise.map((_, sample) => sum(groups.map(({ noise, totalSignal }) => noise[sample] / totalSignal)));
}

/** Returns the noise-to-signal ratio, averaged over the output groups, with sample i counted `weights[i]` times. */
function computeWeightedError(metrics: MetricAccumulator, weights: readonly number[]): number {
  const weightedSum = (energies: readonly number[]): number => sum(energies.map((energy, i) => energy * weights[i]));
  const groups = metrics.groupEnergies();
  return sum(groups.map(({ signal, noise }) => weightedSum(noise) / (weightedSum(signal) || 1))) / groups.length;
}

/**
 * Returns whether `candidate` has significantly less error than `currentBest` on the same samples. On so few samples, a
 * single unusual sample can decide the total, so a slightly lower error is not enough.
 */
export function winsClearly(candidate: MetricAccumulator, currentBest: MetricAccumulator): boolean {
  const bestErrors = computeErrorsBySample(currentBest);
  const errorReductions = computeErrorsBySample(candidate).map((error, i) => bestErrors[i] - error);
  const totalReduction = sum(errorReductions);
  const meanReduction = totalReduction / errorReductions.length;
  const standardErrorOfTotal = Math.sqrt(sum(errorReductions.map((reduction) => (reduction - meanReduction) ** 2)));
  return (
    getMeanError(candidate) < getMeanError(currentBest) / RANGE_SEARCH.decisiveErrorFactor ||
    totalReduction > RANGE_SEARCH.decisiveStandardErrors * standardErrorOfTotal
  );
}

/** Builds a trial model and compares it with the FP32 model on `data`. */
async function evaluateTrial(
  { buildTrial, baseline }: RangeConfigSearch,
  label: string,
  equalized: EqualizedGraph,
  data: Dataset,
): Promise<MetricAccumulator> {
  const trial = await buildTrial(equalized, `Building with ${label}`);
  return baseline.evaluateCandidate([trial], data, `Trying ${label}`);
}

function logTrial(job: Job, label: string, error: number): void {
  job.log(`The trial with ${label} has an SQNR of ${decibels(1, error).toFixed(1)} dB`);
}

/**
 * Chooses between `preferred`, `preferred` with a wide range margin, and plain min/max without equalization.
 * Equalization hurts when a channel that was small in calibration is large on new data, so the candidates are fitted
 * without the held-out samples and evaluated on them.
 */
async function chooseEqualizationAndMargin(search: RangeConfigSearch, preferred: RangeConfig): Promise<RangeConfig> {
  const { equalize, minMaxWithoutHeldOut, observedRanges, heldOut, steps, job } = search;
  const preferredGraph = await equalize(preferred, minMaxWithoutHeldOut);
  const skipsTrials =
    search.skipsMostTrials &&
    computeClippingRatio(preferredGraph, observedRanges, heldOut.size) < RANGE_SEARCH.minClippingRatioForTrials;
  if (skipsTrials) return preferred;

  const candidates: { label: string; config: RangeConfig }[] = [{ label: 'equalized ranges', config: preferred }];
  if (steps.includes('range-margin'))
    candidates.push({ label: 'a wide range margin', config: { ...preferred, minMargin: RANGE_SEARCH.wideMargin } });
  candidates.push({ label: 'min/max ranges', config: {} });

  let best: { config: RangeConfig; metrics: MetricAccumulator } | undefined;
  for (const { label, config } of candidates) {
    const equalized = config === preferred ? preferredGraph : await equalize(config, minMaxWithoutHeldOut);
    const metrics = await evaluateTrial(search, label, equalized, heldOut);
    logTrial(job, label, getMeanError(metrics));
    if (!best || winsClearly(metrics, best.metrics)) best = { config, metrics };
  }
  return best?.config ?? {};
}

/**
 * Tries `configs` in order, each clipping more than the last, until the error stops falling. Clipping hurts the samples
 * with the highest peaks, so it is evaluated on those samples, and on a few typical samples that are weighted to
 * represent all the rest.
 */
async function chooseClipping(search: RangeConfigSearch, configs: readonly RangeConfig[]): Promise<RangeConfig> {
  const { equalize, minMax, data, samplesByOutlierScore, job } = search;
  const outliers = samplesByOutlierScore.slice(0, PEAK_CLIPPING.outlierSampleCount);
  const typical = data.without(...outliers).subsample(PEAK_CLIPPING.typicalSampleCount);
  const getWeight = (sample: string): number =>
    outliers.includes(sample) ? 1 : (data.size - outliers.length) / typical.size;
  let best = { config: configs[0], error: Infinity };
  for (const config of configs) {
    const label = config.clipFactor ? `clipping at ${config.clipFactor} times the median peak` : 'no clipping';
    const equalized = await equalize(config, minMax);
    const metrics = await evaluateTrial(search, label, equalized, data.only(...outliers, ...typical.names));
    // `evaluatedExamples` names the inputs in the order in which their errors were accumulated.
    const weights = metrics.evaluatedExamples.map(({ exampleName: sample }) => getWeight(sample));
    const error = computeWeightedError(metrics, weights);
    logTrial(job, label, error);
    if (error >= best.error) break;
    best = { config, error };
  }
  return best.config;
}

/** Returns whether a tensor's largest peak, positive or negative, is far above its median peak. */
function hasRarePeaks({ high, low }: MinMaxStatistics): boolean {
  return [high, low].some(({ median, largest }) => median > 0 && largest > PEAK_CLIPPING.rarePeakFactor * median);
}

/** Returns the range config that the trial models show to be best. */
export async function chooseRangeConfig(search: RangeConfigSearch): Promise<RangeConfig> {
  const { steps, minMax, data, waveformTensors } = search;
  const equalization = {
    equalizationScales: steps.includes('equalization-scales'),
    equalizationOffsets: steps.includes('equalization-offsets'),
  };
  const mayClip = steps.includes('clipping');

  // A speech synthesis model always has its waveforms clipped, and only the amount is searched.
  if (mayClip && waveformTensors.size) {
    const configs = SPEECH_CLIPPING.clipFactors.map((clipFactor) => ({
      ...equalization,
      clipFactor,
      clippedTensors: waveformTensors,
    }));
    return chooseClipping(
      { ...search, data: data.subsample(SPEECH_CLIPPING.sampleCount), samplesByOutlierScore: [] },
      configs,
    );
  }

  // `clippingCost` weighs clipping error against rounding error when the margin is fitted.
  const config = await chooseEqualizationAndMargin(search, {
    ...equalization,
    clippingCost: steps.includes('range-margin') ? RANGE_SEARCH.clippingCost : undefined,
  });
  const triesClipping = mayClip && !search.skipsMostTrials && [...minMax.values()].some(hasRarePeaks);
  return triesClipping ? chooseClipping(search, [config, { ...config, clipFactor: PEAK_CLIPPING.clipFactor }]) : config;
}
