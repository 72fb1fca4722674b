import { type Column, columnsOf, isProbability, Rows, readerOf, sumToOne } from './columns.js';
import type { Example } from './task.js';

/** Where a detector keeps its boxes, their scores and their classes. */
export interface BoxLayout {
  box: Column[];
  /** As centre and size, and not as corners. */
  centred: boolean;
  scores: Column[];
  label?: Column;
}

/** No detector has more fields in a row than this, and a wider output takes long to look through. */
const MOST_FIELDS = 2048;
/** A batch index, a class, a score and a box. */
const FEW_FIELDS = 7;
/** Some class of a detector has a mean score below this. */
const SPARSE = 0.02;

/** Whether four columns hold boxes as corners or as centre and size. A raw head's offsets and logarithms do neither. */
function formOf(examples: readonly Example[], box: Column[]): 'corners' | 'centred' | undefined {
  const [x, y, width, height] = box;
  const inShares = box.every(({ high }) => high < 2);
  const spreadOut = [x, y].every(
    ({ low, high, mean }) => high > low && (inShares ? mean > 0.2 && mean < 0.8 : mean > 2),
  );
  if (box.length < 4 || !spreadOut || sumToOne(box)) return undefined;
  let rows = 0;
  let ordered = 0;
  for (const { count, at } of examples.map((example) => readerOf(example, box))) {
    rows += count;
    for (let row = 0; row < count; row++) ordered += Number(at(row, 2) >= at(row, 0) && at(row, 3) >= at(row, 1));
  }
  // One row for each example is a vector of scores.
  if (examples.every((example) => readerOf(example, box).count === 1)) return undefined;
  if (ordered >= 0.98 * rows) return 'corners';
  return width.low >= 0 && height.low >= 0 ? 'centred' : undefined;
}

const isScore = (column: Column): boolean => isProbability(column) && !column.whole;

function leadingScores(columns: readonly Column[]): Column[] {
  // A rare class can be 0 throughout, so only a lone column after one score counts as a class index.
  if (columns.length === 2 && columns[1].whole) return columns.slice(0, 1).filter(isScore);
  const end = columns.findIndex((column) => !isProbability(column));
  const run = columns.slice(0, end < 0 ? undefined : end);
  return run.some(isScore) ? run : [];
}

/** The columns of the other outputs that have a row for each box. */
function columnsBeside(examples: readonly Example[], box: Column[]): Column[][] {
  const fits = (name: string, axis?: number): boolean =>
    examples.every((example) => new Rows(example[name], axis).count === readerOf(example, box).count);
  return Object.keys(examples[0])
    .filter((name) => name !== box[0].output)
    .flatMap((name) =>
      [undefined, -1, -2]
        .filter((axis) => fits(name, axis))
        .slice(0, 1)
        .map((axis) => ({ name, axis })),
    )
    .filter(({ name, axis }) => new Rows(examples[0][name], axis).width <= MOST_FIELDS)
    .map(({ name, axis }) => columnsOf(examples, name, axis));
}

function layoutAround(examples: readonly Example[], columns: Column[], start: number): BoxLayout | undefined {
  const box = columns.slice(start, start + 4);
  const form = box.length === 4 && !box[0].whole ? formOf(examples, box) : undefined;
  if (!form) return undefined;
  const beside = columnsBeside(examples, box);
  const after = columns.slice(start + 4);
  const own = [leadingScores(after), [...after.slice(1, 2), ...columns.slice(0, start)].filter(isScore).slice(0, 1)];
  const logits =
    columns.length === 4
      ? beside.filter((all) => all.some(({ whole }) => !whole) && all.some(({ mean }) => mean < 0))
      : [];
  const scores = [...own, ...beside.map(leadingScores), ...logits].find(({ length }) => length);
  // The columns of a picture of probabilities pass for a box and its scores, but are not mostly near zero.
  if (
    !scores ||
    (scores.length > FEW_FIELDS && scores.every(isProbability) && scores.every(({ mean }) => mean > SPARSE))
  )
    return undefined;
  const indices = [...columns, ...beside.filter(({ length }) => length === 1).flat()].filter(
    (column) => column.whole && !box.includes(column),
  );
  const label = scores.length === 1 ? indices.toSorted((a, b) => b.high - a.high)[0] : undefined;
  return { box, centred: form === 'centred', scores, label };
}

/** A batch index, a class and a score may come before the box. */
const STARTS = [0, 1, 2, 3];

export function findBoxes(examples: readonly Example[]): BoxLayout | undefined {
  const layouts = Object.entries(examples[0]).flatMap(([name, { dims, integer }]) => {
    const tabular = dims.length >= 2 && dims.slice(0, -2).every((size) => size === 1);
    const most = dims.length > 3 ? FEW_FIELDS : MOST_FIELDS;
    const axes = integer || !tabular ? [] : [-1, -2].filter((axis) => (dims.at(axis) ?? 0) <= most);
    const found = axes.flatMap((axis) => {
      const columns = columnsOf(examples, name, axis);
      return STARTS.filter((start) => !start || columns.length <= FEW_FIELDS).flatMap(
        (start) => layoutAround(examples, columns, start) ?? [],
      );
    });
    // Any four positive columns pass for centre and size, so corners are the surer sign.
    return found.find(({ centred }) => !centred) ?? found.slice(0, 1);
  });
  // Several sets of boxes are the levels of a raw head.
  return layouts.length === 1 ? layouts[0] : undefined;
}
