import { sum } from '../../support/math.js';
import { type Column, isProbability, readerOf, sigmoid, sumToOne } from './columns.js';
import { CONFIDENT, type Example } from './task.js';

/** How sure a detector is of each class in each row. */
export interface ClassScores {
  count: number;
  classes: number;
  of(row: number, label: number): number;
}

/** Where there is nothing, as in most rows, a class's own score is near zero. Scores given an object are not. */
const CONDITIONAL_SUM = 0.3;
const SPARSE_MEAN = 0.1;

/** From columns of probabilities or logits. They may hold a background class, or an objectness that scales the rest. */
export function classScoresFrom(all: readonly Column[]): (example: Example) => ClassScores {
  const logits = !all.every(isProbability);
  const asProbability = logits ? sigmoid : (value: number): number => value;
  const commonest = all.reduce((a, b) => (b.mean > a.mean ? b : a));
  // Logits of which one class wins nearly everywhere are meant for a Softmax.
  const softmax = logits && all.length > 1 && commonest.mean > 0;
  const hasBackground = softmax || sumToOne(all);
  const rarest = all.length === 2 ? all.find((column) => column !== commonest) : all[0];
  const others = all.filter((column) => column !== rarest);
  const conditional = !logits && !hasBackground && sum(others.map(({ mean }) => mean)) > CONDITIONAL_SUM;
  const objectness = conditional && rarest && rarest.mean < SPARSE_MEAN ? all.indexOf(rarest) : -1;
  const labels = [...all.keys()].filter(
    (index) => index !== objectness && !(hasBackground && all[index] === commonest),
  );

  return (example) => {
    const { count, at } = readerOf(example, all);
    const totals = new Float64Array(softmax ? count : 0).map((_, row) =>
      sum(all.map((_, index) => Math.exp(at(row, index)))),
    );
    return {
      count,
      classes: labels.length,
      of(row, label) {
        const value = at(row, labels[label]);
        if (softmax) return Math.exp(value) / totals[row];
        return asProbability(value) * (objectness < 0 ? 1 : at(row, objectness));
      },
    };
  };
}

interface Best {
  row: number;
  label: number;
  score: number;
}

export function bestOf(scores: ClassScores, row: number): Best {
  const best = { row, label: 0, score: 0 };
  for (let label = 0; label < scores.classes; label++) {
    const score = scores.of(row, label);
    if (score > best.score) Object.assign(best, { label, score });
  }
  return best;
}

/** The rows that are sure of some class, the surest first. */
export function confidentRows(scores: ClassScores): Best[] {
  const all = Array.from({ length: scores.count }, (_, row) => bestOf(scores, row));
  return all.filter(({ score }) => score >= CONFIDENT).sort((a, b) => b.score - a.score);
}
