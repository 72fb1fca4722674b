import type { TaskAgreement } from '../../common/api/measures.js';
import type { OutputMetadata } from '../../data/configs/fields.js';
import type { RasterImage } from '../../data/images/resize.js';
import type { Graph } from '../../ir/graph/graph.js';

/** One output on one example. */
export interface OutputTensor {
  dims: readonly number[];
  values: Float32Array;
  /** Of an integer type, and so most likely indices. */
  integer: boolean;
  /** Where it has a row for each token of a text with a mask: 0 at the padding, whose results nobody reads. */
  mask?: Float32Array;
}

/** One model's outputs on one example, by name. */
export type Example = Record<string, OutputTensor>;

/** An output, or some of its columns, and what they hold. */
export interface OutputField {
  output: string;
  role: string;
  /** From the end. Without it and `columns`, the field is the allIntegers output. */
  axis?: number;
  columns?: number[];
}

/** All that a kind has to find its answers by. */
export interface TaskContext {
  graph: Graph;
  /** FP32's first few, with only the outputs that no other answer has taken. */
  examples: readonly Example[];
  /** There is evidence for this kind, so only its shape need fit. */
  hasEvidence: boolean;
  facts: OutputMetadata;
}

/** How one example went. */
export interface ExampleResult {
  agreed: number;
  compared: number;
  /** For the kinds that are judged across examples: what each model gave. */
  vectors?: [Float32Array, Float32Array];
  /** FP32's, for a kind that has classes. */
  classes?: number[];
  /** A distance that the kind reports, summed over the answers. */
  distance?: number;
  /** What each model's error is taken on, in place of these outputs, where their own values say nothing. */
  substitutes?: [Example, Example];
}

export type Point = readonly [x: number, y: number];

/** Its places are in pixels, or all are shares of the picture. */
export interface Box {
  /** Left, top, right and bottom, before any turn. */
  corners: readonly number[];
  label: number;
  score: number;
  /** The corners of a box that is turned. */
  outline?: readonly Point[];
  points?: readonly Point[];
}

export interface Mask {
  /** 0 is the background. */
  classes: Int32Array;
  height: number;
  width: number;
}

/** One model's answer, for a person to look at. Each kind gives the parts that it has. */
export interface Visualization {
  boxes?: Box[];
  /** The confident cells of a raw head, each with its middle where that can be told. */
  cells?: { label: number; score: number; place?: Point }[];
  points?: Point[];
  mask?: Mask;
  image?: RasterImage;
  classes?: number[];
  characters?: number[];
  /** Ids in the vocabulary. */
  tokens?: number[];
  /** Runs of the input's tokens, from first to last. */
  tokenSpans?: { first: number; last: number; label?: number }[];
  value?: number;
  text?: string;
  audio?: { wave: Float32Array; rate: number; isRateKnown: boolean };
}

/** What can be done with one answer, once it is known where it lies. */
export interface HeadEvaluator {
  evaluate(want: Example, got: Example): ExampleResult;
  /** Where the figures are not just the verdicts' sums. */
  aggregate?(verdicts: readonly ExampleResult[]): Partial<TaskAgreement>;
  /** `size` is the height and width of the model's picture, if it takes one. */
  visualize?(example: Example, size?: readonly number[]): Visualization;
  /** For the outputs in which only some values make the answers: how far each counts, from 0 to 1. */
  relevance?(example: Example): Record<string, Float32Array>;
  /** For a kind with its own measure of error: random gradients whose squares, on average, weigh an error by it. */
  outputGradients?(example: Example, sign: () => number): Record<string, Float32Array>;
}

export interface HeadMatch<Layout> {
  /** Plain data, which says how to read the answer off the outputs. */
  layout: Layout;
  /** All that it reads. Whatever no answer lists is judged by its own error. */
  fields: OutputField[];
}

/** A kind of answer. */
export interface Task<Layout> {
  findHeads(clues: TaskContext): HeadMatch<Layout>[];
  createEvaluator(layout: Layout): HeadEvaluator;
}

/** A detection or a score from here up is one that an application would act on. */
export const CONFIDENCE_THRESHOLD = 0.4;
/** The other model has it too if its own score is at most this much lower. */
export const SCORE_TOLERANCE = 0.1;

export function countAgreements(kept: readonly boolean[]): ExampleResult {
  return { agreed: kept.filter(Boolean).length, compared: kept.length };
}

/** For a kind whose answer is one allIntegers output: each output that `layoutOf` has a layout for. */
export function matchEachOutput<Layout>(
  role: string,
  layoutOf: (clues: TaskContext, name: string, first: OutputTensor) => Layout | false | undefined,
): (clues: TaskContext) => HeadMatch<Layout & { output: string }>[] {
  return (clues) =>
    Object.entries(clues.examples[0]).flatMap(([output, first]) => {
      const layout = layoutOf(clues, output, first);
      return layout ? [{ layout: { ...layout, output }, fields: [{ output, role }] }] : [];
    });
}

/** The positions of a text's real tokens. */
export function listUnpaddedPositions({ mask }: OutputTensor, count: number): number[] {
  return [...Array(count).keys()].filter((at) => mask?.[at] !== 0);
}
