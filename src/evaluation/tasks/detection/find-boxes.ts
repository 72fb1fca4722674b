import { sum } from '../../../common/math.js';
import {
  type ColumnStats,
  computeColumnStats,
  createColumnReader,
  isProbability,
  RowView,
  sumToOne,
} from '../columns.js';
import type { Example } from '../task.js';
import { inferScoreLayout, type ScoreLayout } from './class-scores.js';

/** Where a detector keeps its boxes, their scores and their classes. */
export interface BoxLayout {
  box: ColumnStats[];
  /** As centre and size, and not as corners. */
  isCenterFormat: boolean;
  scores: ScoreLayout;
  label?: ColumnStats;
  /** The columns of the box's own output that are none of those. */
  otherColumns: ColumnStats[];
}

/** What is known of a row beyond its numbers. */
export interface RowConstraints {
  /** How many columns at its end are no part of the box and its scores. */
  trailingColumns: number;
  classes?: number;
  /** As an oriented box always is. */
  isCenterFormat?: boolean;
}

/** No detector has more fields in a row than this, and a wider output takes long to look through. */
const MOST_FIELDS = 2048;
/** A batch index, a class, a score and a box. */
const FEW_FIELDS = 7;
/** Some class of a detector has a mean score below this. */
const SPARSE = 0.02;

/** The boxes of all the examples, less the rows of zeros or of -1 that fill a list up. */
function realBoxes(examples: readonly Example[], box: ColumnStats[]): number[][] {
  const boxes: number[][] = [];
  for (const { count, at } of examples.map((example) => createColumnReader(example, box))) {
    for (let row = 0; row < count; row++) {
      const sides = [at(row, 0), at(row, 1), at(row, 2), at(row, 3)];
      if (sides[0] > 0 || sides.some((side) => side !== sides[0])) boxes.push(sides);
    }
  }
  return boxes;
}

function isSpreadOut(boxes: readonly number[][], box: readonly ColumnStats[]): boolean {
  const inShares = box.every(({ high }) => high < 2);
  return [0, 1].every((side) => {
    const mean = sum(boxes.map((sides) => sides[side])) / boxes.length;
    return box[side].high > box[side].low && (inShares ? mean > 0.2 && mean < 0.8 : mean > 2);
  });
}

/** Whether four columns hold boxes as corners or as centre and size. A raw head's offsets and logarithms do neither. */
function formOf(examples: readonly Example[], box: ColumnStats[]): 'corners' | 'centred' | undefined {
  // One row for each example is a vector of scores.
  if (sumToOne(box) || examples.every((example) => createColumnReader(example, box).count === 1)) return undefined;
  const boxes = realBoxes(examples, box);
  if (!isSpreadOut(boxes, box)) return undefined;
  const ordered = boxes.filter(([left, top, right, bottom]) => right >= left && bottom >= top);
  if (ordered.length >= 0.98 * boxes.length) return 'corners';
  return boxes.every(([, , width, height]) => width >= 0 && height >= 0) ? 'centred' : undefined;
}

const isScore = (column: ColumnStats): boolean => isProbability(column) && !column.allIntegers;

function leadingScores(columns: readonly ColumnStats[]): ColumnStats[] {
  const end = columns.findIndex((column) => !isProbability(column));
  const run = columns.slice(0, end < 0 ? undefined : end);
  // A rare class can be 0 throughout, so allIntegers numbers are a class index only where no other score follows them.
  if (run.length === 2 && run[1].allIntegers) return run.slice(0, 1).filter(isScore);
  return run.some(isScore) ? run : [];
}

/** The columns of the other outputs that have a row for each box. */
function columnsBeside(examples: readonly Example[], box: ColumnStats[]): ColumnStats[][] {
  const fits = (name: string, axis?: number): boolean =>
    examples.every((example) => new RowView(example[name], axis).count === createColumnReader(example, box).count);
  return Object.keys(examples[0])
    .filter((name) => name !== box[0].output)
    .flatMap((name) =>
      [undefined, -1, -2]
        .filter((axis) => fits(name, axis))
        .slice(0, 1)
        .map((axis) => ({ name, axis })),
    )
    .filter(({ name, axis }) => new RowView(examples[0][name], axis).width <= MOST_FIELDS)
    .map(({ name, axis }) => computeColumnStats(examples, name, axis));
}

function layoutAround(
  examples: readonly Example[],
  all: ColumnStats[],
  start: number,
  facts: RowConstraints,
): BoxLayout | undefined {
  const columns = all.slice(0, all.length - facts.trailingColumns);
  const box = columns.slice(start, start + 4);
  const form = box.length === 4 && (!box[0].allIntegers || facts.classes) ? formOf(examples, box) : undefined;
  if (!form) return undefined;
  const beside = columnsBeside(examples, box);
  const after = columns.slice(start + 4);
  const own = [leadingScores(after), [...after.slice(1, 2), ...columns.slice(0, start)].filter(isScore).slice(0, 1)];
  const areLogits = (each: ColumnStats[]): boolean =>
    each.some(({ allIntegers }) => !allIntegers) && each.some(({ mean }) => mean < 0);
  const logits = columns.length === 4 ? beside.filter(areLogits) : [];
  const scores = [...own, ...beside.map(leadingScores), ...logits].find(({ length }) => length);
  // The columns of a picture of probabilities pass for a box and its scores, but are not mostly near zero.
  const isPicture =
    scores && scores.length > FEW_FIELDS && scores.every((score) => isProbability(score) && score.mean > SPARSE);
  if (!scores || (isPicture && !facts.classes)) return undefined;
  const indices = [...columns, ...beside.filter(({ length }) => length === 1).flat()].filter(
    (column) => column.allIntegers && !box.includes(column),
  );
  const label = scores.length === 1 ? indices.toSorted((a, b) => b.high - a.high)[0] : undefined;
  const otherColumns = all.filter((column) => ![...box, ...scores, label].includes(column));
  const isCenterFormat = facts.isCenterFormat || form === 'centred';
  return { box, isCenterFormat, scores: inferScoreLayout(examples, scores, facts.classes), label, otherColumns };
}

/** A batch index, a class and a score may come before the box. */
const STARTS = [0, 1, 2, 3];

export function findBoxLayout(examples: readonly Example[], facts: RowConstraints): BoxLayout | undefined {
  const layouts = Object.entries(examples[0]).flatMap(([name, { dims, integer }]) => {
    const tabular = dims.length >= 2 && dims.slice(0, -2).every((size) => size === 1);
    const most = dims.length > 3 ? FEW_FIELDS : MOST_FIELDS;
    const axes = integer || !tabular ? [] : [-1, -2].filter((axis) => (dims.at(axis) ?? 0) <= most);
    // A row has fewer fields than there are rows, as a rule, so that axis is tried first.
    axes.sort((a, b) => (dims.at(a) ?? 0) - (dims.at(b) ?? 0));
    const found = axes.flatMap((axis) => {
      const columns = computeColumnStats(examples, name, axis);
      return STARTS.filter((start) => !start || columns.length - facts.trailingColumns <= FEW_FIELDS).flatMap(
        (start) => layoutAround(examples, columns, start, facts) ?? [],
      );
    });
    // Any four positive columns pass for centre and size, so corners are the surer sign.
    return (
      found.find(({ isCenterFormat, box }) => !isCenterFormat && box[0].axis === found[0].box[0].axis) ??
      found.slice(0, 1)
    );
  });
  // Several sets of boxes are the levels of a raw head.
  return layouts.length === 1 ? layouts[0] : undefined;
}
