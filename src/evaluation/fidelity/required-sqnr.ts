/**
 * The minimum SQNR that `--min-agreement` requires of *uncovered* outputs. Agreement is the percentage of predictions
 * that match FP32's, and an output (or some of its columns) is uncovered if no such metric reads it. Without this
 * minimum, a detector whose boxes are in a separate, unrecognized output would pass on its scores alone.
 */

import type { AgreementSummary, UncoveredOutput } from '../../common/api/measures.js';
import { REQUIRED_SQNR_DEFAULTS } from './defaults.js';

/** The SQNR below which an uncovered output counts as broken, whatever agreement the user asks for. Empirical. */
export const BROKEN_SQNR_DB = 10;

/** An uncovered output, or some of its columns, whose SQNR is below the required one. Both SQNRs are in dB. */
export interface SqnrShortfall {
  uncoveredOutput: UncoveredOutput;
  sqnr: number;
  requiredSqnr: number;
}

/**
 * Returns the SQNR that a minimum agreement requires: 13 dB at 90%, 16 dB at 95% and 23 dB at 99%. The allowed noise /
 * signal power is proportional to the fraction of predictions that may disagree.
 */
function computeRequiredSqnr(minAgreementPercent: number): number {
  const { noiseRatioPerDisagreementRate, maxSqnrDb } = REQUIRED_SQNR_DEFAULTS;
  const sqnr = -10 * Math.log10(noiseRatioPerDisagreementRate * (1 - minAgreementPercent / 100));
  return Math.min(maxSqnrDb, Math.max(BROKEN_SQNR_DB, sqnr));
}

/**
 * Finds the uncovered output that is furthest below the required SQNR, if any is. The public JSON field `uncounted` lists
 * the uncovered outputs.
 */
export function findSqnrShortfall(
  { uncounted: uncovered }: AgreementSummary,
  minAgreementPercent: number,
): SqnrShortfall | undefined {
  const requiredSqnr = computeRequiredSqnr(minAgreementPercent);
  return uncovered
    .flatMap((uncoveredOutput) =>
      uncoveredOutput.sqnr !== null && uncoveredOutput.sqnr < requiredSqnr
        ? { uncoveredOutput, sqnr: uncoveredOutput.sqnr, requiredSqnr }
        : [],
    )
    .sort((a, b) => a.sqnr - b.sqnr)
    .at(0);
}
