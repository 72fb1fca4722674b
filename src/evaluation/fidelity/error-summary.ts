import type { AgreementSummary, TaskAgreement, UncoveredOutput } from '../../common/api/measures.js';
import { decibels, sum } from '../../common/math.js';
import type { MetricAccumulator } from './metric-accumulator.js';

/** With fewer, one answer moves the figure by five points. */
const LEAST_ANSWERS = 20;
/** Errors have heavy tails, and a search ends where the samples happen to flatter it. */
const STANDARD_ERRORS = 2.5;

export function hasEnoughPredictions({ count }: Pick<AgreementSummary, 'count'>): boolean {
  return count >= LEAST_ANSWERS;
}

/** Whether more samples would give a verdict where these do not. */
export function needsMorePredictions(answers: TaskAgreement): boolean {
  return answers.kind !== 'none' && answers.kind !== 'images' && !hasEnoughPredictions(answers);
}

/** What a tally comes to, for all who decide by it. An error is squared, and a share of the signal. */
export interface ErrorSummary {
  /** The mean over the parts of the outputs, each of which counts alike whatever its scale. */
  meanError: number;
  worst: { output: string; error: number } | undefined;
  /** Somewhat above the worst part's error, so that it is likely to hold on other samples too. */
  errorUpperBound: number;
  /** In per cent. Absent where there are too few answers for it to mean much. */
  agreement?: number;
  /** The worst of the parts that no agreement covers, if it is plainly broken. */
  broken?: UncoveredOutput;
}

export function findBrokenOutput({ uncounted }: AgreementSummary): UncoveredOutput | undefined {
  return uncounted.filter(({ broken }) => broken).sort((a, b) => (a.sqnr ?? 0) - (b.sqnr ?? 0))[0];
}

const shareOf = (signal: number, noise: number): number => 10 ** (-decibels(signal, noise) / 10);

export function summarizeErrors(tally: MetricAccumulator): ErrorSummary {
  const parts = tally.groupEnergies().map(({ output, signal, noise }) => {
    const share = sum(noise) / (sum(signal) || 1);
    const standardError = Math.sqrt(sum(noise.map((energy, i) => (energy - share * signal[i]) ** 2)));
    return {
      output,
      error: shareOf(sum(signal), sum(noise)),
      cautious: shareOf(sum(signal), sum(noise) + STANDARD_ERRORS * standardError),
    };
  });
  const answers = tally.agreementSummary();
  return {
    meanError: sum(parts.map(({ error }) => error)) / parts.length,
    worst: parts.toSorted((a, b) => b.error - a.error).at(0),
    errorUpperBound: Math.max(...parts.map(({ cautious }) => cautious)),
    broken: findBrokenOutput(answers),
    agreement: hasEnoughPredictions(answers) ? (answers.agreement ?? undefined) : undefined,
  };
}

/** The error at which this agreement is to be expected. The answers that change grow about as its square root. */
export function estimateErrorFromAgreement(agreement: number): number {
  return (1 - agreement / 100) ** 2;
}
