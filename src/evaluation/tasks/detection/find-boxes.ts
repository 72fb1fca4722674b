/**
 * Locates decoded boxes, scores and class indices in a detector's outputs, from their shapes and values alone.
 *
 * Each output is viewed as a table with one *row* for each possible object. Exporters order the *columns* in many ways,
 * and may split them over several outputs. `examples` holds the FP32 model's outputs for each of a few images. A
 * column's `low` and `high` are its smallest and largest value.
 */

import { sum } from '../../../common/math.js';
import {
  columnsSumToOne,
  computeColumnStats,
  createColumnReader,
  isInUnitRange,
  type OutputColumn,
  TableView,
} from '../columns.js';
import type { ExampleOutputs } from '../task.js';
import { inferScoreLayout, type ScoreLayout } from './class-scores.js';

/** Where a detector keeps its boxes, their scores and their classes. */
export interface BoxLayout {
  /** The four coordinate columns. */
  boxColumns: OutputColumn[];
  /** Whether the coordinates are (center x, center y, width, height), and not (left, top, right, bottom). */
  isCenterFormat: boolean;
  scores: ScoreLayout;
  /** The column of class indices, if each row has only one score. */
  classColumn?: OutputColumn;
  /** The remaining columns of the output that holds the boxes. */
  otherColumns: OutputColumn[];
}

/** What the caller already knows about the rows. */
export interface RowConstraints {
  /** The number of columns at the end of a row that hold something else, such as keypoints or mask coefficients. */
  trailingColumnCount: number;
  /** The number of classes, if a config states it. */
  classCount?: number;
  /** True if the boxes are known to be in center format, as oriented boxes are. */
  isCenterFormat?: boolean;
}

const BOX_COLUMN_COUNT = 4;
/** The most columns in any detector's row. Wider outputs are skipped, since they are slow to examine. */
const MAX_COLUMNS = 2048;
/** The most columns in a row after non-maximum suppression (NMS): a batch index, a class, a score and a box. */
const MAX_NMS_COLUMNS = 7;
/** The most columns in an output of rank 4 or more. A wider output is an image or a feature map. */
const MAX_HIGH_RANK_COLUMNS = 7;
/** With more score columns than this, a detector is taken to have many classes. */
const MANY_CLASSES_THRESHOLD = 7;
/** The columns at which a box may start in a row after NMS. In wider rows it starts at 0. */
const BOX_START_COLUMNS = [0, 1, 2, 3];
/**
 * A detector with many classes has at least one class whose mean score is at most this, since most rows are background.
 */
const MAX_SPARSE_MEAN_SCORE = 0.02;
/** Boxes are taken to be in corner format if at least this fraction have right >= left and bottom >= top. */
const MIN_ORDERED_FRACTION = 0.98;
/** Coordinates that all stay below this are fractions of the image's size. */
const MAX_NORMALIZED_COORDINATE = 2;
/** The mean x and y of real boxes exceed this, if they are in pixels. */
const MIN_MEAN_POSITION_PIXELS = 2;
/** The interval that holds the mean x and y of real boxes, as fractions of the image's size. */
const MEAN_POSITION = { min: 0.2, max: 0.8 };

/** Returns whether box coordinates are fractions of the image's size, and not pixels. */
export function hasNormalizedCoordinates(boxColumns: readonly OutputColumn[]): boolean {
  return boxColumns.every(({ high }) => high < MAX_NORMALIZED_COORDINATE);
}

/** Returns the boxes of all examples, without the rows of zeros or of -1 that pad a list to a fixed length. */
function readUnpaddedBoxes(examples: readonly ExampleOutputs[], boxColumns: OutputColumn[]): number[][] {
  const boxes: number[][] = [];
  for (const example of examples) {
    const table = createColumnReader(example, boxColumns);
    for (let row = 0; row < table.rowCount; row++) {
      const coordinates = [table.at(row, 0), table.at(row, 1), table.at(row, 2), table.at(row, 3)];
      const [first] = coordinates;
      if (first > 0 || coordinates.some((coordinate) => coordinate !== first)) boxes.push(coordinates);
    }
  }
  return boxes;
}

/** Returns whether the first two coordinates vary, and have the means that positions in an image would have. */
function isSpreadOverImage(boxes: readonly number[][], boxColumns: readonly OutputColumn[]): boolean {
  const isNormalized = hasNormalizedCoordinates(boxColumns);
  return [0, 1].every((column) => {
    const mean = sum(boxes.map((coordinates) => coordinates[column])) / boxes.length;
    const isMeanPlausible = isNormalized
      ? mean > MEAN_POSITION.min && mean < MEAN_POSITION.max
      : mean > MIN_MEAN_POSITION_PIXELS;
    return boxColumns[column].high > boxColumns[column].low && isMeanPlausible;
  });
}

/** Returns the format of the boxes in four columns, or undefined if they hold something else, such as undecoded offsets. */
function inferBoxFormat(
  examples: readonly ExampleOutputs[],
  boxColumns: OutputColumn[],
): 'corners' | 'center' | undefined {
  // A Softmax's results, or a single row for each example, are more likely class scores.
  if (
    columnsSumToOne(boxColumns) ||
    examples.every((example) => createColumnReader(example, boxColumns).rowCount === 1)
  )
    return undefined;
  const boxes = readUnpaddedBoxes(examples, boxColumns);
  if (!isSpreadOverImage(boxes, boxColumns)) return undefined;
  const ordered = boxes.filter(([left, top, right, bottom]) => right >= left && bottom >= top);
  if (ordered.length >= MIN_ORDERED_FRACTION * boxes.length) return 'corners';
  return boxes.every(([, , width, height]) => width >= 0 && height >= 0) ? 'center' : undefined;
}

const isScoreColumn = (column: OutputColumn): boolean => isInUnitRange(column) && !column.allIntegers;

/** Returns the score columns at the start of `columns`. */
function takeLeadingScores(columns: readonly OutputColumn[]): OutputColumn[] {
  const end = columns.findIndex((column) => !isInUnitRange(column));
  const probabilities = columns.slice(0, end < 0 ? undefined : end);
  // A column of only 0 and 1 is a class index if it follows a single score. Among several scores, it is the score of a
  // rare class.
  if (probabilities.length === 2 && probabilities[1].allIntegers)
    return probabilities.slice(0, 1).filter(isScoreColumn);
  return probabilities.some(isScoreColumn) ? probabilities : [];
}

/** Returns the columns of each other output that can be viewed as having one row for each box. */
function findSiblingOutputs(examples: readonly ExampleOutputs[], boxColumns: OutputColumn[]): OutputColumn[][] {
  const hasRowPerBox = (name: string, axis: number | undefined): boolean =>
    examples.every(
      (example) => new TableView(example[name], axis).rowCount === createColumnReader(example, boxColumns).rowCount,
    );
  const otherNames = Object.keys(examples[0]).filter((name) => name !== boxColumns[0].output);
  return otherNames.flatMap((name) => {
    // An undefined axis views the output as a single column.
    const axes = [undefined, -1, -2].filter((axis) => hasRowPerBox(name, axis));
    if (!axes.length || new TableView(examples[0][name], axes[0]).columnCount > MAX_COLUMNS) return [];
    return [computeColumnStats(examples, name, axes[0])];
  });
}

/**
 * Finds the scores of a box that starts at `columns[boxStart]`: in its own row, or in `siblings`, the columns of the
 * other outputs.
 */
function findScoreColumns(
  columns: readonly OutputColumn[],
  boxStart: number,
  siblings: readonly OutputColumn[][],
): OutputColumn[] | undefined {
  const beforeBox = columns.slice(0, boxStart);
  const afterBox = columns.slice(boxStart + BOX_COLUMN_COUNT);
  // Two other orders of columns are known for a single score: (box, class index, score), and the score before the box.
  const singleScore = [...afterBox.slice(1, 2), ...beforeBox].filter(isScoreColumn).slice(0, 1);
  const looksLikeLogits = (sibling: OutputColumn[]): boolean =>
    sibling.some(({ allIntegers }) => !allIntegers) && sibling.some(({ mean }) => mean < 0);
  const siblingLogits = columns.length === BOX_COLUMN_COUNT ? siblings.filter(looksLikeLogits) : [];
  const scoreCandidates = [
    takeLeadingScores(afterBox),
    singleScore,
    ...siblings.map(takeLeadingScores),
    ...siblingLogits,
  ];
  return scoreCandidates.find((candidate) => candidate.length > 0);
}

/** Returns the layout in which the box starts at `allColumns[boxStart]`, if the values support it. */
function tryBoxAtColumn(
  examples: readonly ExampleOutputs[],
  allColumns: OutputColumn[],
  boxStart: number,
  constraints: RowConstraints,
): BoxLayout | undefined {
  const columns = allColumns.slice(0, allColumns.length - constraints.trailingColumnCount);
  const boxColumns = columns.slice(boxStart, boxStart + BOX_COLUMN_COUNT);
  if (boxColumns.length !== BOX_COLUMN_COUNT) return undefined;
  // A column of integers is more likely an index than a coordinate, unless a config describes the model.
  if (boxColumns[0].allIntegers && !constraints.classCount) return undefined;
  const format = inferBoxFormat(examples, boxColumns);
  if (!format) return undefined;

  const siblings = findSiblingOutputs(examples, boxColumns);
  const scores = findScoreColumns(columns, boxStart, siblings);
  if (!scores) return undefined;
  // The pixel columns of an image in 0..1 can pass for a box and its scores, but are not mostly near zero.
  const looksLikeImage =
    scores.length > MANY_CLASSES_THRESHOLD &&
    scores.every((score) => isInUnitRange(score) && score.mean > MAX_SPARSE_MEAN_SCORE);
  if (looksLikeImage && !constraints.classCount) return undefined;

  const singleColumnSiblings = siblings.filter((sibling) => sibling.length === 1).flat();
  const indexColumns = [...columns, ...singleColumnSiblings].filter(
    (column) => column.allIntegers && !boxColumns.includes(column),
  );
  // The class index reaches higher values than a batch index does.
  const classColumn = scores.length === 1 ? indexColumns.toSorted((a, b) => b.high - a.high)[0] : undefined;
  return {
    boxColumns,
    isCenterFormat: constraints.isCenterFormat || format === 'center',
    scores: inferScoreLayout(examples, scores, constraints.classCount),
    classColumn,
    otherColumns: allColumns.filter((column) => ![...boxColumns, ...scores, classColumn].includes(column)),
  };
}

/** Returns the most plausible layout that has its boxes in this output. */
function findBoxesInOutput(
  examples: readonly ExampleOutputs[],
  name: string,
  constraints: RowConstraints,
): BoxLayout | undefined {
  const { dims, isInteger } = examples[0][name];
  const isTable = dims.length >= 2 && dims.slice(0, -2).every((size) => size === 1);
  if (isInteger || !isTable) return undefined;
  const maxColumns = dims.length > 3 ? MAX_HIGH_RANK_COLUMNS : MAX_COLUMNS;
  const sizeOf = (axis: number): number => dims.at(axis) ?? 0;
  // There are usually fewer columns than rows, so the shorter axis is tried first.
  const axes = [-1, -2].filter((axis) => sizeOf(axis) <= maxColumns).sort((a, b) => sizeOf(a) - sizeOf(b));
  const layouts = axes.flatMap((axis) => {
    const columns = computeColumnStats(examples, name, axis);
    const mayBeAfterNms = columns.length - constraints.trailingColumnCount <= MAX_NMS_COLUMNS;
    const boxStarts = mayBeAfterNms ? BOX_START_COLUMNS : [0];
    return boxStarts.flatMap((boxStart) => tryBoxAtColumn(examples, columns, boxStart, constraints) ?? []);
  });
  // Any four positive columns pass for the center format, so the corner format is preferred along the same axis.
  const cornerLayout = layouts.find(
    ({ isCenterFormat, boxColumns }) => !isCenterFormat && boxColumns[0].axis === layouts[0].boxColumns[0].axis,
  );
  return cornerLayout ?? layouts.at(0);
}

/**
 * Finds the boxes of a detector. Returns undefined unless exactly one output holds boxes: several such outputs are
 * taken for the raw predictions at each level of a feature pyramid.
 */
export function findBoxLayout(examples: readonly ExampleOutputs[], constraints: RowConstraints): BoxLayout | undefined {
  const layouts = Object.keys(examples[0]).flatMap((name) => findBoxesInOutput(examples, name, constraints) ?? []);
  return layouts.length === 1 ? layouts[0] : undefined;
}
