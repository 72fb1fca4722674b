import type { AgreementSummary, TaskAgreement, UncoveredOutput } from '../../common/api/measures.js';
import type { OutputSchema } from '../output-schema/output-schema.js';
import type { ExampleResult } from '../tasks/task.js';
import { computeHeadAgreement, type TaskHead, type TaskName } from '../tasks/tasks.js';
import { FieldErrorAccumulator } from './field-errors.js';
import { BROKEN_SQNR_DB } from './output-bounds.js';

/** In per cent. A lower agreement shows the damage by itself. */
const HOLDS = 70;
/** Most of their values are idle, and may be far off while every head holds. */
const SPARSE_KINDS: readonly TaskName[] = ['detections', 'instances', 'oriented', 'scores', 'tokens'];
/** The argmax of any vector passes for these, so beside another output a guess of one may as well be a box or a regression. */
const ARGMAX_KINDS: readonly TaskName[] = ['classes', 'masks', 'ranking', 'tags'];

/** A field that is held to its own error. */
export interface TrackedField {
  meaning: UncoveredOutput['meaning'];
  error: FieldErrorAccumulator;
  head?: TaskHead;
}

export function listTrackedFields({ heads: answers, states, unknownFields: unknown }: OutputSchema): TrackedField[] {
  const ofAnswer = (head: TaskHead): TrackedField[] =>
    head.fields.map((field) => ({ meaning: 'answer', error: new FieldErrorAccumulator(field, false), head }));
  // A detector that never fires has no agreement. Beside an output that has one, only its own error can fail a gate.
  const needsError = ({ kind }: TaskHead): boolean =>
    !SPARSE_KINDS.includes(kind) || (kind !== 'tokens' && answers.length > 1);
  return [
    ...unknown.map((field): TrackedField => ({ meaning: 'unknown', error: new FieldErrorAccumulator(field, true) })),
    ...states.map(
      ({ output }): TrackedField => ({
        meaning: 'state',
        error: new FieldErrorAccumulator({ output, role: 'state' }, false),
      }),
    ),
    ...answers.filter(needsError).flatMap(ofAnswer),
  ];
}

/**
 * What to say of a watched field:
 * 1. Where no agreement covers it, its error.
 * 2. Where one does that is a guess, or that had nothing at stake, its error if it holds though the numbers are far off.
 * 3. Where one of several outputs is only guessed to be read by its argmax, its error, so that a gate bounds it too.
 */
function accountFor(
  { meaning, error, head }: TrackedField,
  figures: TaskAgreement | undefined,
  worstTenth: number,
  isOneOfSeveral: boolean,
): UncoveredOutput[] {
  const { agreement = null, doubt } = figures ?? {};
  const pooled = error.sqnr();
  const sqnr = pooled && Math.min(pooled, worstTenth);
  const isSparse = head !== undefined && SPARSE_KINDS.includes(head.kind);
  const isFarOff = !isSparse && sqnr !== null && sqnr < BROKEN_SQNR_DB;
  const entry = { output: error.field.output, columns: error.field.columns ?? null, meaning, sqnr };
  // 1. Not counted
  if (agreement === null) return [{ ...entry, broken: isFarOff }];
  // 2. A guess
  if ((head?.guessed || doubt) && agreement > HOLDS && isFarOff) return [{ ...entry, broken: true }];
  // 3. A guess beside other outputs
  return isOneOfSeveral && head?.guessed && ARGMAX_KINDS.includes(head.kind) ? [{ ...entry, broken: false }] : [];
}

/** All that a model returns: each answer's figures, with the worst first, and what those leave out. */
export function summarizeAgreement(
  { heads: answers }: OutputSchema,
  verdicts: readonly ExampleResult[][],
  watched: readonly TrackedField[],
  worstTenthOf: (output: string) => number,
): AgreementSummary {
  const figures = answers.map((head, index) =>
    computeHeadAgreement(
      head,
      verdicts.map((own) => own[index]),
    ),
  );
  const each = answers.map(({ fields, guessed }, index) => ({
    ...figures[index],
    outputs: [...new Set(fields.map(({ output }) => output))],
    guessed,
  }));
  const worstFirst = (a: TaskAgreement, b: TaskAgreement): number => (a.agreement ?? 101) - (b.agreement ?? 101);
  return {
    ...(figures.toSorted(worstFirst).at(0) ?? { kind: 'none', agreement: null, count: 0 }),
    each: each.sort(worstFirst),
    uncounted: watched.flatMap((field) =>
      accountFor(
        field,
        field.head && figures[answers.indexOf(field.head)],
        worstTenthOf(field.error.field.output),
        answers.length > 1,
      ),
    ),
  };
}
