import { sum } from '../../../common/math.js';
import { type ColumnStats, createColumnReader, isProbability, sigmoid, sumToOne } from '../columns.js';
import { CONFIDENCE_THRESHOLD, type Example } from '../task.js';

/** How sure a detector is of each class in each row. */
export interface ClassScores {
  count: number;
  classes: number;
  scoreAt(row: number, label: number): number;
  /** No class of the row has more. */
  upperBound?(row: number): number;
}

/** Where there is nothing, as in most rows, a class's own score is near zero. Scores given an object are not. */
const CONDITIONAL_SUM = 0.3;
const SPARSE_MEAN = 0.1;

/** How columns of probabilities or logits make the score of each class. */
export interface ScoreLayout {
  columns: ColumnStats[];
  activation: 'none' | 'sigmoid' | 'softmax';
  /** The place among the columns of a score that scales the otherColumns, or -1. */
  objectness: number;
  /** The places of the classes, which leaves out any background. */
  labels: number[];
}

/**
 * Many idle scores also add up to much. But a class that is confident by itself is no objectness, and nor is one that
 * is never confident and no rarer than the otherColumns.
 */
function scalesTheRest(examples: readonly Example[], first: ColumnStats, others: readonly ColumnStats[]): boolean {
  let confident = 0;
  let alone = 0;
  for (const { count, at } of examples.map((example) => createColumnReader(example, [first, ...others]))) {
    for (let row = 0; row < count; row++) {
      if (at(row, 0) < CONFIDENCE_THRESHOLD) continue;
      confident++;
      if (others.every((_, index) => at(row, index + 1) < CONDITIONAL_SUM)) alone++;
    }
  }
  return confident ? 2 * alone < confident : 2 * first.mean < sum(others.map(({ mean }) => mean)) / others.length;
}

/** The columns may hold a background class, or an objectness. `classes` is how many there are, if the model says. */
export function inferScoreLayout(examples: readonly Example[], columns: ColumnStats[], classes?: number): ScoreLayout {
  const logits = !columns.every(isProbability);
  const places = [...columns.keys()];
  const commonest = columns.reduce((a, b) => (b.mean > a.mean ? b : a));
  // Logits of which one class wins nearly everywhere are meant for a Softmax.
  const softmax = logits && columns.length > 1 && commonest.mean > 0;
  if (softmax || sumToOne(columns)) {
    const labels = places.filter((place) => columns[place] !== commonest);
    return { columns, activation: softmax ? 'softmax' : 'none', objectness: -1, labels };
  }
  if (logits) return { columns, activation: 'sigmoid', objectness: -1, labels: places };

  const rarest = columns.length === 2 ? columns.filter((column) => column !== commonest)[0] : columns[0];
  const others = columns.filter((column) => column !== rarest);
  const conditional = rarest.mean < SPARSE_MEAN && sum(others.map(({ mean }) => mean)) > CONDITIONAL_SUM;
  let objectness =
    conditional && (others.length < 2 || scalesTheRest(examples, rarest, others)) ? columns.indexOf(rarest) : -1;
  if (classes === columns.length) objectness = -1;
  if (classes === columns.length - 1) objectness = Math.max(0, objectness);
  return { columns, activation: 'none', objectness, labels: places.filter((place) => place !== objectness) };
}

export function readClassScores(
  example: Example,
  { columns: all, activation, objectness, labels }: ScoreLayout,
): ClassScores {
  const softmax = activation === 'softmax';
  const { count, at } = createColumnReader(example, all);
  const totals = new Float64Array(softmax ? count : 0).map((_, row) =>
    sum(all.map((_, index) => Math.exp(at(row, index)))),
  );
  return {
    count,
    classes: labels.length,
    scoreAt(row, label) {
      const value = at(row, labels[label]);
      if (softmax) return Math.exp(value) / totals[row];
      if (activation === 'sigmoid') return sigmoid(value);
      return objectness < 0 ? value : value * at(row, objectness);
    },
    upperBound: objectness < 0 ? undefined : (row) => at(row, objectness),
  };
}

interface Best {
  row: number;
  label: number;
  score: number;
}

export function findTopClass(scores: ClassScores, row: number): Best {
  const best = { row, label: 0, score: 0 };
  for (let label = 0; label < scores.classes; label++) {
    const score = scores.scoreAt(row, label);
    if (score > best.score) Object.assign(best, { label, score });
  }
  return best;
}

/** The rows that are sure of some class, the surest first. */
export function findConfidentRows(scores: ClassScores): Best[] {
  const rows = Array.from({ length: scores.count }, (_, row) => row);
  const all = rows
    .filter((row) => (scores.upperBound?.(row) ?? 1) >= CONFIDENCE_THRESHOLD)
    .map((row) => findTopClass(scores, row));
  return all.filter(({ score }) => score >= CONFIDENCE_THRESHOLD).sort((a, b) => b.score - a.score);
}
