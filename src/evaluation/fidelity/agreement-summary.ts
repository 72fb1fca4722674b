/**
 * Summarizes how well two models agree: the agreement of each *head* (one set of predictions, such as class scores), and the
 * SQNR of each *field* (an output, or some of its columns) that no agreement covers reliably.
 */

import type { AgreementSummary, TaskAgreement, UncoveredOutput } from '../../common/api/measures.js';
import type { OutputSchema } from '../output-schema/output-schema.js';
import type { ExampleResult } from '../tasks/task.js';
import { computeHeadAgreement, type TaskHead, type TaskName } from '../tasks/tasks.js';
import { BROKEN_SQNR_DB } from './required-sqnr.js';
import { SliceErrorAccumulator } from './slice-errors.js';

/** An agreement above this, in percent, looks healthy and so could hide damage. A lower one reveals the damage by itself. */
const HEALTHY_AGREEMENT_PERCENT = 70;
/** Tasks in which most output values do not affect the predictions, so that a low SQNR does not imply damage. */
const SPARSE_TASKS: readonly TaskName[] = ['detections', 'instances', 'oriented', 'scores', 'tokens'];
/** Tasks that only compare an argmax or an order. A box or a regression output can be mistaken for any of them. */
const ARGMAX_TASKS: readonly TaskName[] = ['classes', 'masks', 'ranking', 'tags'];
/** The sort key of a head without an agreement, which puts it after every percentage. */
const NO_AGREEMENT_SORT_KEY = 101;

/** A field whose SQNR is accumulated, in case it has to be reported. */
export interface TrackedSlice {
  meaning: UncoveredOutput['meaning'];
  error: SliceErrorAccumulator;
  /** The head that the field belongs to, if any. */
  head?: TaskHead;
}

/** Lists the fields to track: unknown fields, recurrent states, and the fields of heads whose agreement may not be enough. */
export function listTrackedSlices({ heads, states, unknownSlices: unknownFields }: OutputSchema): TrackedSlice[] {
  // A detector that detects nothing has no agreement. If another head has one, only the detector's SQNR can fail the check.
  const needsSqnr = ({ kind }: TaskHead): boolean =>
    !SPARSE_TASKS.includes(kind) || (kind !== 'tokens' && heads.length > 1);
  const tracked: TrackedSlice[] = [];
  for (const field of unknownFields)
    tracked.push({ meaning: 'unknown', error: new SliceErrorAccumulator(field, true) });
  for (const { output } of states)
    tracked.push({ meaning: 'state', error: new SliceErrorAccumulator({ output, role: 'state' }, false) });
  for (const head of heads.filter(needsSqnr)) {
    for (const field of head.outputSlices)
      tracked.push({ meaning: 'answer', error: new SliceErrorAccumulator(field, false), head });
  }
  return tracked;
}

/** Returns the entry that reports a field's SQNR, or undefined if its head's agreement covers it well enough. */
function reportIfUncovered(
  { meaning, error, head }: TrackedSlice,
  headAgreement: TaskAgreement | undefined,
  worstSeriesSqnr: number,
  hasSeveralHeads: boolean,
): UncoveredOutput | undefined {
  const { agreement = null, doubt: unreliableReason } = headAgreement ?? {};
  const pooledSqnr = error.sqnr();
  const sqnr = pooledSqnr && Math.min(pooledSqnr, worstSeriesSqnr);
  const isSparse = head !== undefined && SPARSE_TASKS.includes(head.kind);
  const isBroken = !isSparse && sqnr !== null && sqnr < BROKEN_SQNR_DB;
  const entry = { output: error.slice.output, columns: error.slice.columns ?? null, meaning, sqnr };
  // No agreement covers the field.
  if (agreement === null) return { ...entry, broken: isBroken };
  // The agreement looks healthy although the values are far off, and it rests on a guessed task or on uninformative samples.
  if ((head?.guessed || unreliableReason) && agreement > HEALTHY_AGREEMENT_PERCENT && isBroken)
    return { ...entry, broken: true };
  // The field may not be read by its argmax at all. Reporting it makes `--min-agreement` bound its SQNR too.
  if (hasSeveralHeads && head?.guessed && ARGMAX_TASKS.includes(head.kind)) return { ...entry, broken: false };
  return undefined;
}

/**
 * Builds the summary. Its top-level metrics are those of the head with the lowest agreement.
 *
 * @param resultsByExample For each example, one result for each of the schema's heads.
 * @param getWorstSeriesSqnr Returns the SQNR in dB of the worst tenth of an output's time series, or Infinity if it has none.
 */
export function summarizeAgreement(
  { heads }: OutputSchema,
  resultsByExample: readonly ExampleResult[][],
  trackedFields: readonly TrackedSlice[],
  getWorstSeriesSqnr: (output: string) => number,
): AgreementSummary {
  const agreements = heads.map((head, index) => {
    const headResults = resultsByExample.map((results) => results[index]);
    return computeHeadAgreement(head, headResults);
  });
  const perHead = heads.map(({ outputSlices: fields, guessed }, index) => ({
    ...agreements[index],
    outputs: [...new Set(fields.map(({ output }) => output))],
    guessed,
  }));
  const uncovered = trackedFields.flatMap((tracked) => {
    const headAgreement = tracked.head && agreements[heads.indexOf(tracked.head)];
    const worstSeriesSqnr = getWorstSeriesSqnr(tracked.error.slice.output);
    return reportIfUncovered(tracked, headAgreement, worstSeriesSqnr, heads.length > 1) ?? [];
  });
  const worstFirst = (a: TaskAgreement, b: TaskAgreement): number =>
    (a.agreement ?? NO_AGREEMENT_SORT_KEY) - (b.agreement ?? NO_AGREEMENT_SORT_KEY);
  return {
    ...(agreements.toSorted(worstFirst).at(0) ?? { kind: 'none', agreement: null, count: 0 }),
    each: perHead.sort(worstFirst),
    uncounted: uncovered,
  };
}
