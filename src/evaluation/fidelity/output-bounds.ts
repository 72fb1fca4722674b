/**
 * The numeric bound that a minimum agreement puts on the outputs and columns that no agreement covers. Without it, a
 * detector whose boxes lie in an output of their own would pass on its scores alone.
 */

import type { AgreementSummary, UncoveredOutput } from '../../common/api/measures.js';

/** Below this SQNR, in dB, an output that no agreement covers is broken, whatever the minimum. */
export const BROKEN_SQNR_DB = 10;
/** The bound for a minimum of 100 %, in dB. Int8 rounding alone leaves little more. */
const MAX_BOUND_DB = 30;
/**
 * The relative squared error allowed for each share of predictions that may change. Empirical: it trades missed damage
 * against false alarms. The landmarks of a sound int8 YuNet have 19 dB.
 */
const ERROR_PER_DISAGREEMENT = 0.5;

/** An uncovered output that is below the bound. */
export interface BoundViolation {
  field: UncoveredOutput;
  sqnr: number;
  requiredSqnr: number;
}

/** The SQNR in dB that `minAgreement`, in per cent, requires: 13 at 90 %, 16 at 95 % and 23 at 99 %. */
function requiredSqnrFor(minAgreement: number): number {
  const sqnr = -10 * Math.log10(ERROR_PER_DISAGREEMENT * (1 - minAgreement / 100));
  return Math.min(MAX_BOUND_DB, Math.max(BROKEN_SQNR_DB, sqnr));
}

/** Finds the uncovered output that is furthest below the bound, if any is. */
export function findBoundViolation({ uncounted }: AgreementSummary, minAgreement: number): BoundViolation | undefined {
  const requiredSqnr = requiredSqnrFor(minAgreement);
  return uncounted
    .flatMap((part) =>
      part.sqnr !== null && part.sqnr < requiredSqnr ? { field: part, sqnr: part.sqnr, requiredSqnr } : [],
    )
    .sort((a, b) => a.sqnr - b.sqnr)
    .at(0);
}
