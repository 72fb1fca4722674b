/**
 * Connectionist temporal classification (CTC; Graves et al., 2006), as used by OCR and speech recognizers. At each time
 * step, the model scores every character and a *blank* class, which separates characters. This file finds the class
 * axis and the blank of an output, and decodes the output greedily. A *label* is the index of a class.
 */

import { meanAndVariance, quantile, sum } from '../../../common/math.js';
import { takesTokens } from '../../../data/text/texts.js';
import { computeColumnStats, isInUnitRange, type OutputColumn, TableView } from '../columns.js';
import type { OutputTensor, TaskContext } from '../task.js';

export interface CtcLayout {
  /** The class axis, as a negative number. */
  axis: number;
  /** The index of the blank class. */
  blank: number;
}

/**
 * The smallest fraction of time steps at which the blank is the top class. In real CTC output, blanks fill the gaps
 * between characters and the end of a line.
 */
const MIN_BLANK_FRACTION = 0.25;
const MIN_TIME_STEPS = 8;
/** The fewest entries on the class axis: the blank and two characters. */
const MIN_CLASSES = 3;
/** When CTC is only guessed, at least this many different classes must each be the top class at some time step. */
const MIN_DISTINCT_TOP_CLASSES = 3;
/**
 * When CTC is only guessed, an axis other than the last is accepted as the class axis only if it has at least
 * `minClasses` entries, and each step's top score exceeds the second by `minTopMargin` standard deviations on average.
 * Empirical: random values have a margin of about 0.6 at that length.
 */
const INNER_CLASS_AXIS = { minClasses: 8, minTopMargin: 1 };
/**
 * The logits of different classes span similar ranges (max - min). This is the largest ratio of the 90th to the 10th
 * percentile of those ranges. Empirical.
 */
const MAX_RANGE_RATIO = 10;
/** The number of examples whose scores are examined to choose the class axis. */
const EXAMPLES_FOR_AXIS = 8;
/** How far from 1 the probabilities of a time step may sum. */
const SUM_TOLERANCE = 1e-2;

/** Returns the class scores of each time step of the first few tensors, assuming that `axis` holds the classes. */
function listStepScores(tensors: readonly OutputTensor[], axis: number): Float32Array[] {
  return tensors.slice(0, EXAMPLES_FOR_AXIS).flatMap((tensor) => {
    const steps = new TableView(tensor, axis);
    const readStep = (step: number): Float32Array =>
      new Float32Array(steps.columnCount).map((_, label) => steps.at(step, label));
    return Array.from({ length: steps.rowCount }, (_, step) => readStep(step));
  });
}

/** Returns whether every step holds probabilities, or log probabilities, that sum to 1. */
function isNormalized(steps: readonly Float32Array[]): boolean {
  const sumsToOne = (toProbability: (value: number) => number): boolean =>
    steps.every((step) => Math.abs(step.reduce((total, value) => total + toProbability(value), 0) - 1) < SUM_TOLERANCE);
  return sumsToOne((value) => value) || sumsToOne(Math.exp);
}

/** Returns the mean margin of each step's top score over its second, in standard deviations of the step's scores. */
function computeMeanTopMargin(steps: readonly Float32Array[]): number {
  const margins = steps.map((step) => {
    const [second, top] = step.toSorted().subarray(-2);
    return (top - second) / Math.sqrt(meanAndVariance(step).variance) || 0;
  });
  return sum(margins) / margins.length;
}

interface BlankGuess {
  blank: number;
  /** The fraction of time steps at which the blank is the top class. */
  blankFraction: number;
  /** The number of different classes that are the top class at some step. */
  distinctClassCount: number;
}

/** Guesses the blank: the first or the last class, whichever is the top class more often. */
function guessBlank(tensors: readonly OutputTensor[], axis: number): BlankGuess {
  const topLabels = tensors.flatMap((tensor) => [...new TableView(tensor, axis).argmaxPerRow()]);
  const lastClass = new TableView(tensors[0], axis).columnCount - 1;
  const frequency = (label: number): number => topLabels.filter((top) => top === label).length / topLabels.length;
  const firstFrequency = frequency(0);
  const lastFrequency = frequency(lastClass);
  return {
    blank: lastFrequency > firstFrequency ? lastClass : 0,
    blankFraction: Math.max(firstFrequency, lastFrequency),
    distinctClassCount: new Set(topLabels).size,
  };
}

/** Chooses the class axis. Each test in turn narrows down the possible axes, unless none of them passes it. */
function chooseClassAxis(tensors: readonly OutputTensor[], vocabularySize: number | undefined): number | undefined {
  const { dims } = tensors[0];
  // The time axis may vary between examples, and the class axis cannot.
  const isFixed = (axis: number): boolean => tensors.every((tensor) => tensor.dims.at(axis) === dims.at(axis));
  let axes = [-1, -2, -3].filter((axis) => (dims.at(axis) ?? 0) >= MIN_CLASSES && isFixed(axis));
  const hasBlank = (axis: number): boolean => guessBlank(tensors, axis).blankFraction >= MIN_BLANK_FRACTION;
  const tests = [
    (axis: number): boolean => dims.at(axis) === vocabularySize,
    (axis: number): boolean => isNormalized(listStepScores(tensors, axis)),
    hasBlank,
  ];
  for (const test of tests) {
    const passing = axes.length > 1 ? axes.filter(test) : [];
    if (passing.length) axes = passing;
  }
  if (axes.length < 2 || !hasBlank(axes[0])) return axes.at(0);
  const margins = axes.map((axis) => computeMeanTopMargin(listStepScores(tensors, axis)));
  return axes[margins.indexOf(Math.max(...margins))];
}

/** Returns whether the columns vary by similar amounts, as the logits of one classifier do. */
function haveSimilarRanges(columns: readonly OutputColumn[]): boolean {
  const ranges = columns.map(({ low, high }) => high - low).filter((range) => range > 0);
  return quantile(ranges, 0.9) <= MAX_RANGE_RATIO * quantile(ranges, 0.1);
}

/**
 * Returns how to decode an output as CTC, or undefined if it does not fit. Unless a flag or a config names the task
 * (`isTaskKnown`), the values must look like CTC scores too.
 */
export function findCtcLayout(
  { graph, examples, isTaskKnown, metadata }: TaskContext,
  name: string,
): CtcLayout | undefined {
  const tensors = examples.map((example) => example[name]);
  const { isInteger, dims } = tensors[0];
  if (isInteger || dims.length < 2) return undefined;
  if (!isTaskKnown && (takesTokens(graph.inputs) || Object.keys(examples[0]).length > 1 || dims.length !== 3))
    return undefined;
  const axis = chooseClassAxis(tensors, metadata.vocabulary?.length);
  if (axis === undefined) return undefined;
  const { blank, blankFraction, distinctClassCount } = guessBlank(tensors, axis);
  if (isTaskKnown) return { axis, blank: metadata.blankTokenId ?? blank };

  const { rowCount: stepCount, columnCount: classCount } = new TableView(tensors[0], axis);
  if (stepCount < MIN_TIME_STEPS || blankFraction < MIN_BLANK_FRACTION || distinctClassCount < MIN_DISTINCT_TOP_CLASSES)
    return undefined;
  if (axis !== -1) {
    if (classCount < INNER_CLASS_AXIS.minClasses) return undefined;
    if (computeMeanTopMargin(listStepScores(tensors, axis)) < INNER_CLASS_AXIS.minTopMargin) return undefined;
  }
  // Without an axis, the whole output is treated as one column.
  const [overall] = computeColumnStats(examples, name);
  // CTC probabilities sum to 1 at each step, and a detector's class scores do not.
  if (isInUnitRange(overall))
    return Math.abs(overall.mean * classCount - 1) > SUM_TOLERANCE ? undefined : { axis, blank };
  // These are not logits if some columns are probabilities, as in a detector's rows, or if their scales differ, as in a forecast.
  const statsByClass = computeColumnStats(examples.slice(0, 1), name, axis);
  return statsByClass.some(isInUnitRange) || !haveSimilarRanges(statsByClass) ? undefined : { axis, blank };
}

/** Decodes greedily: takes each step's top class, merges repeats and drops the blanks. */
export function decodeCtc(tensor: OutputTensor, { axis, blank }: CtcLayout): number[] {
  const topLabels = [...new TableView(tensor, axis).argmaxPerRow()];
  return topLabels.filter((label, step) => label !== blank && label !== topLabels[step - 1]);
}
