/**
 * Summarizes how well two models agree: the agreement of each *head* (one set of predictions, such as class scores),
 * and the SQNR of each *slice* (an output, or some of its columns) that no agreement covers reliably. A head's
 * agreement is the percentage of its predictions that match FP32's, and its `kind` is its task, as `--task` names it. A
 * head is `guessed` if its task was inferred from shapes and values alone.
 */

import type { AgreementSummary, TaskAgreement, UncoveredOutput } from '../../common/api/measures.js';
import { KenosisError } from '../../common/errors.js';
import type { OutputSchema } from '../output-schema/output-schema.js';
import type { ExampleResult } from '../tasks/task.js';
import { computeHeadAgreement, type TaskHead, type TaskName } from '../tasks/tasks.js';
import { BROKEN_SQNR_DB } from './required-sqnr.js';
import { SliceErrorAccumulator } from './slice-errors.js';

/**
 * An agreement above this, in percent, looks healthy and so could hide damage. A lower agreement reveals the damage by
 * itself.
 */
const HEALTHY_AGREEMENT_PERCENT = 70;
/**
 * The tasks in which most output values do not affect the predictions, so that a low SQNR does not imply damage: the
 * four kinds of detector (`scores` is an undecoded head), and next-token prediction.
 */
const SPARSE_TASKS: readonly TaskName[] = ['detections', 'instances', 'oriented', 'scores', 'tokens'];
/**
 * The tasks that only compare an argmax or an order: classification, segmentation, reranking and token classification.
 * A box or a regression output can be mistaken for any of them.
 */
const ARGMAX_TASKS: readonly TaskName[] = ['classes', 'masks', 'ranking', 'tags'];
/** The sort key of a head without an agreement, which puts it after every percentage. */
const NO_AGREEMENT_SORT_KEY = 101;
/** The two ways to measure a slice's SQNR: for each column, of which the worst counts, or over all its values. */
const PER_COLUMN = true;
const WHOLE_SLICE = false;

/** A slice whose SQNR is accumulated, in case it has to be reported. */
export interface TrackedSlice {
  /** What the slice holds: `'answer'` for a head's predictions, `'state'` for a recurrent state, or `'unknown'`. */
  meaning: UncoveredOutput['meaning'];
  accumulator: SliceErrorAccumulator;
  /** The head that the slice belongs to, if any. */
  head?: TaskHead;
}

/** Lists the slices to track: unknown slices, recurrent states, and the slices of heads whose agreement may not be enough. */
export function listTrackedSlices({ heads, states, unknownSlices }: OutputSchema): TrackedSlice[] {
  // A detector that detects nothing has no agreement. If the detector is the only head, `--min-agreement` then fails.
  // With several heads, the missing agreement would go unnoticed, so the detector's SQNR is tracked.
  const needsSqnr = ({ kind }: TaskHead): boolean =>
    !SPARSE_TASKS.includes(kind) || (kind !== 'tokens' && heads.length > 1);
  const tracked: TrackedSlice[] = [];
  for (const slice of unknownSlices)
    tracked.push({ meaning: 'unknown', accumulator: new SliceErrorAccumulator(slice, PER_COLUMN) });
  for (const { output } of states)
    tracked.push({ meaning: 'state', accumulator: new SliceErrorAccumulator({ output, role: 'state' }, WHOLE_SLICE) });
  for (const head of heads.filter(needsSqnr)) {
    for (const slice of head.outputSlices)
      tracked.push({ meaning: 'answer', accumulator: new SliceErrorAccumulator(slice, WHOLE_SLICE), head });
  }
  return tracked;
}

/** Returns the entry that reports a slice's SQNR, or undefined if its head's agreement covers it well enough. */
function reportIfUncovered(
  { meaning, accumulator, head }: TrackedSlice,
  headAgreement: TaskAgreement | undefined,
  worstSeriesSqnr: number,
  hasSeveralHeads: boolean,
): UncoveredOutput | undefined {
  // The public field `doubt` says why the agreement is weak evidence, as when FP32 always predicts one class.
  const { agreement = null, doubt: unreliableReason } = headAgreement ?? {};
  const pooledSqnr = accumulator.sqnr();
  const sqnr = pooledSqnr && Math.min(pooledSqnr, worstSeriesSqnr);
  const isSparse = head !== undefined && SPARSE_TASKS.includes(head.kind);
  // A broken slice has so much error that it is unusable, whatever accuracy the user asked for.
  const isBroken = !isSparse && sqnr !== null && sqnr < BROKEN_SQNR_DB;
  const entry = { output: accumulator.slice.output, columns: accumulator.slice.columns ?? null, meaning, sqnr };
  // No agreement covers the slice.
  if (agreement === null) return { ...entry, broken: isBroken };
  // The agreement looks healthy although the values are far off, and it rests on a guessed task or on uninformative samples.
  if ((head?.guessed || unreliableReason) && agreement > HEALTHY_AGREEMENT_PERCENT && isBroken)
    return { ...entry, broken: true };
  // If the guess is wrong, the application does not use this slice's argmax at all. Reporting the slice makes
  // `--min-agreement` require a minimum SQNR of it too.
  if (hasSeveralHeads && head?.guessed && ARGMAX_TASKS.includes(head.kind)) return { ...entry, broken: false };
  return undefined;
}

/**
 * Builds the summary. Its top-level metrics are those of the head with the lowest agreement. `each` lists all heads,
 * and `uncounted`, the public name for the uncovered slices, those that are reported by their SQNR.
 *
 * @param resultsByExample For each input, one result for each of the schema's heads.
 * @param getWorstSeriesSqnr Returns the SQNR in dB of the worst tenth of an output's time series, or Infinity if it has
 * none.
 */
export function summarizeAgreement(
  { heads }: OutputSchema,
  resultsByExample: readonly ExampleResult[][],
  trackedSlices: readonly TrackedSlice[],
  getWorstSeriesSqnr: (output: string) => number,
): AgreementSummary {
  const agreements = heads.map((head, index) => {
    const headResults = resultsByExample.map((results) => results[index]);
    return computeHeadAgreement(head, headResults);
  });
  const perHead = heads.map(({ outputSlices, guessed }, index) => ({
    ...agreements[index],
    outputs: [...new Set(outputSlices.map(({ output }) => output))],
    guessed,
  }));
  const uncovered = trackedSlices.flatMap((tracked) => {
    const headAgreement = tracked.head && agreements[heads.indexOf(tracked.head)];
    const worstSeriesSqnr = getWorstSeriesSqnr(tracked.accumulator.slice.output);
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

/**
 * Returns the percentage of predictions that match FP32's, to be checked against `--min-agreement`.
 *
 * @throws KenosisError if the model's task has no agreement metric, or the samples produced no predictions.
 */
export function getAgreementOrThrow({ kind, agreement }: AgreementSummary): number {
  if (agreement !== null) return agreement;
  // `kind` is the model's task. 'none' means that it is unknown, and an image output has no discrete predictions.
  const problem =
    kind === 'none' || kind === 'images'
      ? "this model's outputs have none. Name its task with --task"
      : `neither model gives any ${kind} on these samples. Give samples that have some`;
  throw new KenosisError(
    'invalid-option',
    `--min-agreement needs predictions to compare, and ${problem}, or use --min-sqnr.`,
  );
}
