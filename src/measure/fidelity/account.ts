import type { AnswerFigures, Answers, Uncounted } from '../../api/measures.js';
import type { Verdict } from '../answers/kind.js';
import { type Answer, figuresOf, type KindName } from '../answers/kinds.js';
import type { Use } from '../use/use.js';
import { OwnError } from './own-errors.js';

/** Below this, in dB, a part that no agreement covers is plainly broken. */
const BROKEN = 10;
/** In per cent. A lower agreement shows the damage by itself. */
const HOLDS = 70;
/** Most of their values are idle, and may be far off while every answer holds. */
const SPARSE_KINDS: readonly KindName[] = ['detections', 'instances', 'oriented', 'scores', 'tokens'];

/** A field that is held to its own error. */
export interface Watched {
  meaning: Uncounted['meaning'];
  error: OwnError;
  answer?: Answer;
}

export function watchedIn({ answers, states, unknown }: Use): Watched[] {
  const ofAnswer = (answer: Answer): Watched[] =>
    answer.fields.map((field) => ({ meaning: 'answer', error: new OwnError(field, false), answer }));
  return [
    ...unknown.map((field): Watched => ({ meaning: 'unknown', error: new OwnError(field, true) })),
    ...states.map(
      ({ output }): Watched => ({ meaning: 'state', error: new OwnError({ output, role: 'state' }, false) }),
    ),
    ...answers.filter(({ kind }) => !SPARSE_KINDS.includes(kind)).flatMap(ofAnswer),
  ];
}

/**
 * What to say of a watched field:
 * 1. Where no agreement covers it, its error.
 * 2. Where one does that is a guess, or that had nothing at stake, nothing, unless it holds though the numbers are far off.
 */
function accountFor(
  { meaning, error, answer }: Watched,
  figures: AnswerFigures | undefined,
  worstTenth: number,
): Uncounted[] {
  const { agreement = null, doubt } = figures ?? {};
  const pooled = error.sqnr();
  const sqnr = pooled && Math.min(pooled, worstTenth);
  const isBelow = (least: number): boolean => sqnr !== null && sqnr < least;
  const entry = { output: error.field.output, columns: error.field.columns ?? null, meaning, sqnr };
  // 1. Not counted
  if (agreement === null) return [{ ...entry, broken: isBelow(BROKEN) }];
  // 2. A guess
  return (answer?.guessed || doubt) && agreement > HOLDS && isBelow(BROKEN) ? [{ ...entry, broken: true }] : [];
}

/** All that a model returns: each answer's figures, with the worst first, and what those leave out. */
export function answersOf(
  { answers }: Use,
  verdicts: readonly Verdict[][],
  watched: readonly Watched[],
  worstTenthOf: (output: string) => number,
): Answers {
  const figures = answers.map((answer, index) =>
    figuresOf(
      answer,
      verdicts.map((own) => own[index]),
    ),
  );
  const each = answers.map(({ fields, guessed }, index) => ({
    ...figures[index],
    outputs: [...new Set(fields.map(({ output }) => output))],
    guessed,
  }));
  const worstFirst = (a: AnswerFigures, b: AnswerFigures): number => (a.agreement ?? 101) - (b.agreement ?? 101);
  return {
    ...(figures.toSorted(worstFirst).at(0) ?? { kind: 'none', agreement: null, count: 0 }),
    each: each.sort(worstFirst),
    uncounted: watched.flatMap((field) =>
      accountFor(field, field.answer && figures[answers.indexOf(field.answer)], worstTenthOf(field.error.field.output)),
    ),
  };
}
