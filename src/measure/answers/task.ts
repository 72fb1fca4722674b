import type { Choice } from '../../api/choices.js';
import type { Answers } from '../../api/measures.js';
import type { Picture } from '../../data/pictures/resize.js';
import type { Graph } from '../../graph/graph.js';

/** One output on one example. */
export interface Output {
  dims: readonly number[];
  values: Float32Array;
  /** Of an integer type, and so most likely indices. */
  integer: boolean;
}

/** One model's outputs on one example, by name. */
export type Example = Record<string, Output>;

/** All that the kind of answer is worked out from. */
export interface Clues {
  graph: Graph;
  /** FP32's first few. */
  examples: readonly Example[];
  /** The user has named this kind, so only its shape need fit. */
  forced: boolean;
}

/** How one example went. */
export interface Verdict {
  agreed: number;
  outOf: number;
  /** For the kinds that are judged across examples. */
  vectors?: [Float32Array, Float32Array];
}

export interface Box {
  /** Left, top, right and bottom, in pixels or as shares of the picture. */
  corners: readonly number[];
  label: number;
  score: number;
}

/** One model's answer, for a person to look at. */
export type Shown =
  | { boxes: Box[] }
  | { classes: number[] }
  | { characters: number[] }
  | { scores: { label: number; score: number }[] }
  | { picture: Picture }
  | { mask: Int32Array; height: number; width: number };

export interface Task {
  kind: Choice<'task'>;
  /** One verdict for each head of the model. The worst head counts. */
  judge(want: Example, got: Example): Verdict[];
  /** Where the figures are not just the verdicts' sums. */
  total?(verdicts: readonly Verdict[]): Partial<Answers>;
  show?(example: Example): Shown;
  /** For the outputs in which only some values make the answers: how far each counts, from 0 to 1. */
  relevance?(example: Example): Record<string, Float32Array>;
}

export type Recognizer = (clues: Clues) => Task | undefined;

/** A detection or a score from here up is one that an application would act on. */
export const CONFIDENT = 0.4;
/** The other model has it too if its own score is at most this much lower. */
export const SCORE_SLACK = 0.1;

export function verdictOf(kept: readonly boolean[]): Verdict {
  return { agreed: kept.filter(Boolean).length, outOf: kept.length };
}
