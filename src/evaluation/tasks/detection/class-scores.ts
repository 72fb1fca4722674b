/**
 * Decodes a detector's score columns into a probability for each class in each row (one possible object). The columns may be
 * probabilities or logits, and may include a background class (as in DETR) or an objectness score (as in YOLOv5).
 */

import { sum } from '../../../common/math.js';
import { columnsSumToOne, createColumnReader, isInUnitRange, type OutputColumn, sigmoid } from '../columns.js';
import { CONFIDENCE_THRESHOLD, type ExampleOutputs } from '../task.js';

/** The decoded scores for one image. */
export interface ClassScores {
  /** The number of rows. */
  rowCount: number;
  /** The number of classes. */
  classCount: number;
  /** Returns the probability of the class with index `label` in a row. */
  scoreAt(row: number, label: number): number;
  /** Returns a cheap upper bound on the scores in a row, which lets most rows be skipped. */
  upperBound?(row: number): number;
}

/** How to compute class probabilities from the score columns. */
export interface ScoreLayout {
  columns: OutputColumn[];
  /** The function that turns the values into probabilities. */
  activation: 'none' | 'sigmoid' | 'softmax';
  /** The index in `columns` of the objectness score, which multiplies the class scores. -1 if there is none. */
  objectnessIndex: number;
  /** The index in `columns` of each class. A background class is left out. */
  classColumnIndices: number[];
}

const NO_OBJECTNESS = -1;
/**
 * Class scores that are conditional on an object being present sum to more than this on average. Unconditional scores do not,
 * since most rows are background.
 */
const MIN_CONDITIONAL_SCORE_SUM = 0.3;
/** A row has a likely class if one of its class scores reaches this. */
const MIN_LIKELY_CLASS_SCORE = 0.3;
/** An objectness score has a mean below this, since most rows are background. */
const MAX_OBJECTNESS_MEAN = 0.1;

/**
 * Returns whether `column` is an objectness score, and not one class among many small scores that happen to have a
 * large sum. In most rows where `column` reaches `CONFIDENCE_THRESHOLD`, another column must reach
 * `MIN_LIKELY_CLASS_SCORE`. If `column` never reaches that threshold, its mean must be under half the mean of the other
 * columns.
 */
function behavesLikeObjectness(
  examples: readonly ExampleOutputs[],
  column: OutputColumn,
  others: readonly OutputColumn[],
): boolean {
  let confidentRowCount = 0;
  let classlessRowCount = 0;
  for (const example of examples) {
    const table = createColumnReader(example, [column, ...others]);
    for (let row = 0; row < table.rowCount; row++) {
      if (table.at(row, 0) < CONFIDENCE_THRESHOLD) continue;
      confidentRowCount++;
      if (others.every((_, index) => table.at(row, index + 1) < MIN_LIKELY_CLASS_SCORE)) classlessRowCount++;
    }
  }
  if (confidentRowCount) return 2 * classlessRowCount < confidentRowCount;
  return 2 * column.mean < sum(others.map(({ mean }) => mean)) / others.length;
}

const findHighestMean = (columns: readonly OutputColumn[]): OutputColumn =>
  columns.reduce((a, b) => (b.mean > a.mean ? b : a));

/**
 * Guesses the index of the objectness among columns of probabilities: the first column, or of exactly two columns the
 * one with the lower mean. Returns `NO_OBJECTNESS` if that column does not behave like one.
 */
function guessObjectness(examples: readonly ExampleOutputs[], columns: readonly OutputColumn[]): number {
  const index = columns.length === 2 && findHighestMean(columns) === columns[0] ? 1 : 0;
  const column = columns[index];
  const others = columns.filter((other) => other !== column);
  const othersAreConditional =
    column.mean < MAX_OBJECTNESS_MEAN && sum(others.map(({ mean }) => mean)) > MIN_CONDITIONAL_SCORE_SUM;
  const isObjectness = othersAreConditional && (others.length < 2 || behavesLikeObjectness(examples, column, others));
  return isObjectness ? index : NO_OBJECTNESS;
}

/** Infers how to decode score columns from their values. `classCount` is the number of classes, if a config states it. */
export function inferScoreLayout(
  examples: readonly ExampleOutputs[],
  columns: OutputColumn[],
  classCount?: number,
): ScoreLayout {
  const areLogits = !columns.every(isInUnitRange);
  const indices = [...columns.keys()];
  const highestMeanColumn = findHighestMean(columns);
  // Logits for a Sigmoid are all negative on average. A column with a positive mean is the background class of a
  // Softmax.
  const needsSoftmax = areLogits && columns.length > 1 && highestMeanColumn.mean > 0;
  if (needsSoftmax || columnsSumToOne(columns)) {
    const classColumnIndices = indices.filter((index) => columns[index] !== highestMeanColumn);
    return {
      columns,
      activation: needsSoftmax ? 'softmax' : 'none',
      objectnessIndex: NO_OBJECTNESS,
      classColumnIndices,
    };
  }
  if (areLogits) return { columns, activation: 'sigmoid', objectnessIndex: NO_OBJECTNESS, classColumnIndices: indices };

  let objectnessIndex = guessObjectness(examples, columns);
  // A known number of classes settles whether there is an extra column.
  if (classCount === columns.length) objectnessIndex = NO_OBJECTNESS;
  if (classCount === columns.length - 1 && objectnessIndex === NO_OBJECTNESS) objectnessIndex = 0;
  return {
    columns,
    activation: 'none',
    objectnessIndex,
    classColumnIndices: indices.filter((index) => index !== objectnessIndex),
  };
}

/** Decodes the scores of one example. */
export function readClassScores(
  example: ExampleOutputs,
  { columns, activation, objectnessIndex, classColumnIndices }: ScoreLayout,
): ClassScores {
  const table = createColumnReader(example, columns);
  const hasObjectness = objectnessIndex !== NO_OBJECTNESS;
  const softmaxDenominators = new Float64Array(activation === 'softmax' ? table.rowCount : 0).map((_, row) =>
    sum(columns.map((_column, index) => Math.exp(table.at(row, index)))),
  );
  return {
    rowCount: table.rowCount,
    classCount: classColumnIndices.length,
    scoreAt(row, label) {
      const value = table.at(row, classColumnIndices[label]);
      if (activation === 'softmax') return Math.exp(value) / softmaxDenominators[row];
      if (activation === 'sigmoid') return sigmoid(value);
      return hasObjectness ? value * table.at(row, objectnessIndex) : value;
    },
    upperBound: hasObjectness ? (row) => table.at(row, objectnessIndex) : undefined,
  };
}

/** The most likely class of one row. */
interface RowPrediction {
  row: number;
  /** The class index. */
  label: number;
  score: number;
}

export function findTopClass(scores: ClassScores, row: number): RowPrediction {
  const top = { row, label: 0, score: 0 };
  for (let label = 0; label < scores.classCount; label++) {
    const score = scores.scoreAt(row, label);
    if (score > top.score) {
      top.label = label;
      top.score = score;
    }
  }
  return top;
}

/** Returns the rows whose top class reaches the confidence threshold, with the highest score first. */
export function findConfidentRows(scores: ClassScores): RowPrediction[] {
  return Array.from({ length: scores.rowCount }, (_, row) => row)
    .filter((row) => (scores.upperBound?.(row) ?? 1) >= CONFIDENCE_THRESHOLD)
    .map((row) => findTopClass(scores, row))
    .filter(({ score }) => score >= CONFIDENCE_THRESHOLD)
    .sort((a, b) => b.score - a.score);
}
