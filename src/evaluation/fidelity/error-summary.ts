/**
 * Reduces a comparison with FP32 to the few numbers by which searches accept or reject a candidate (a quantized
 * model). An *error* here is a relative squared error, noise over signal, so 0.001 is an SQNR of 30 dB.
 * *Agreement* is the percentage of predictions, such as top-1 classes, that match FP32's.
 */

import type { AgreementSummary, TaskAgreement, UncoveredOutput } from '../../common/api/measures.js';
import { decibels, sum } from '../../common/math.js';
import { ERROR_SUMMARY_DEFAULTS } from './defaults.js';
import type { MetricAccumulator } from './metric-accumulator.js';

/** Returns whether an agreement rests on enough predictions to be trusted. */
export function hasEnoughPredictions({ count }: Pick<AgreementSummary, 'count'>): boolean {
  return count >= ERROR_SUMMARY_DEFAULTS.minPredictions;
}

/**
 * Returns whether the task has an agreement metric, but too few predictions so far to trust it. `kind` is the task: an
 * unknown task ('none') and an image-to-image task ('images') have no such metric.
 */
export function needsMorePredictions(agreement: TaskAgreement): boolean {
  return agreement.kind !== 'none' && agreement.kind !== 'images' && !hasEnoughPredictions(agreement);
}

/** Errors are measured for each *group*: a whole output, or a range of its columns with a scale of its own. */
export interface ErrorSummary {
  /** The mean error over the groups, so that each counts equally whatever its scale. */
  meanError: number;
  /** The largest error of any group, and the name of its output. */
  worst: { output: string; error: number } | undefined;
  /**
   * The largest error of any group after adding a margin for sampling noise. The error on other samples is likely to
   * stay below this bound.
   */
  errorUpperBound: number;
  /** The agreement with FP32 in percent. Absent if there are too few predictions. */
  agreement?: number;
  /** An output that no agreement metric covers, and whose SQNR is so low that it is unusable, if there is one. */
  broken?: UncoveredOutput;
}

/**
 * Among the outputs that no agreement metric covers, returns the worst one whose SQNR is so low that it is marked as
 * `broken`. The public JSON field `uncounted` lists those outputs.
 */
export function findBrokenOutput({ uncounted: uncovered }: AgreementSummary): UncoveredOutput | undefined {
  return uncovered.filter(({ broken }) => broken).sort((a, b) => (a.sqnr ?? 0) - (b.sqnr ?? 0))[0];
}

/** Returns noise over signal. Going through `decibels` keeps the result finite and positive. */
const toRelativeError = (signal: number, noise: number): number => 10 ** (-decibels(signal, noise) / 10);

/** Summarizes the errors that have been accumulated for one candidate. */
export function summarizeErrors(metrics: MetricAccumulator): ErrorSummary {
  const groups = metrics.groupEnergies().map(({ output, signal, noise }) => {
    // `signal` and `noise` hold one energy for each input. The standard error of the total noise is √Σ(noise - ratio ×
    // signal)², where the ratio is Σnoise / Σsignal.
    const pooledRatio = sum(noise) / (sum(signal) || 1);
    const standardError = Math.sqrt(sum(noise.map((energy, i) => (energy - pooledRatio * signal[i]) ** 2)));
    const margin = ERROR_SUMMARY_DEFAULTS.marginStandardErrors * standardError;
    return {
      output,
      error: toRelativeError(sum(signal), sum(noise)),
      upperBound: toRelativeError(sum(signal), sum(noise) + margin),
    };
  });
  const summary = metrics.agreementSummary();
  return {
    meanError: sum(groups.map(({ error }) => error)) / groups.length,
    worst: groups.toSorted((a, b) => b.error - a.error).at(0),
    errorUpperBound: Math.max(...groups.map(({ upperBound }) => upperBound)),
    broken: findBrokenOutput(summary),
    agreement: hasEnoughPredictions(summary) ? (summary.agreement ?? undefined) : undefined,
  };
}

/** Estimates the error that leads to an agreement. The fraction of changed predictions is about the error's square root. */
export function estimateErrorFromAgreement(agreementPercent: number): number {
  return (1 - agreementPercent / 100) ** 2;
}
