/**
 * The `scores` task: a detection head whose boxes are not decoded, or a heat map of object centers. Its outputs have
 * scores for each *cell* of one or more grids. Agreement is the percentage of either model's confident cells in which
 * the other model's score is at most `SCORE_TOLERANCE` lower, and its box regression is about the same.
 *
 * Each output is viewed as a table with a *row* for each cell and a *column* for each channel. `isTaskKnown` means that
 * a flag, a config, a name or an operator indicates the task. Without that, the values must look like a detector's.
 *
 * The *candidate* is the model under test, the *reference* is the FP32 model, and an *example* is one input.
 */

import { sum } from '../../../common/math.js';
import { takesTokens } from '../../../data/text/texts.js';
import { product } from '../../../ir/graph/tensor.js';
import {
  columnsToSlices,
  computeColumnStats,
  createColumnReader,
  guessFeatureAxis,
  isInUnitRange,
  type OutputColumn,
  TableView,
} from '../columns.js';
import type { ExampleOutputs, OutputTensor, Point, Task, TaskContext, Visualization } from '../task.js';
import { countAgreements, SCORE_TOLERANCE } from '../task.js';
import { findConfidentRows, inferScoreLayout, readClassScores, type ScoreLayout } from './class-scores.js';

/** One level of a feature pyramid, or one heat map: the columns of all outputs that have the same number of cells. */
export interface PyramidLevel {
  scores: ScoreLayout;
  /** The four box regression columns, typically offsets in cells and logarithms of sizes. Empty if they were not found. */
  boxColumns: OutputColumn[];
}

/**
 * A column of probabilities can hold detection scores only if its mean is below this, since most cells are background.
 * The same limit applies to a heat map's mean.
 */
const MAX_MEAN_SCORE = 0.1;
/** A column of logits can hold detection scores only if its mean is below this. */
const MAX_MEAN_LOGIT = -3;
/** A column that reaches this value is not a logit, but a quantity such as a forecast. */
const MAX_LOGIT = 100;
/** The range of a heat map, which is trained toward 0..1 but is not confined to it. */
const HEAT_MAP_RANGE = { low: -0.25, high: 1.5 };
/**
 * The largest RMS difference between two models' four box regression values at which a cell still agrees. The decoded
 * boxes then have an IoU of about 0.75.
 */
const MAX_BOX_RMS_DIFFERENCE = 0.25;
/** An output with fewer cells than this is not taken for a grid. */
const MIN_CELLS = 16;
/**
 * The most columns outside 0..1 that a level may have for its columns within 0..1 to be taken as scores, unless the
 * task is known. It allows for four box distributions of 17 bins each, and for landmarks.
 */
const MAX_NON_PROBABILITY_COLUMNS = 96;
const BOX_COLUMN_COUNT = 4;

/** Returns whether a column lies roughly within 0..1 and is mostly near zero. */
export const looksLikeHeatMap = ({ low, high, mean }: OutputColumn): boolean =>
  low > HEAT_MAP_RANGE.low && high < HEAT_MAP_RANGE.high && Math.abs(mean) < MAX_MEAN_SCORE;

const isSparseProbability = (column: OutputColumn): boolean =>
  isInUnitRange(column) && column.mean < MAX_MEAN_SCORE && !column.allIntegers;

/** Selects a level's score columns: its probabilities, or else its logits, or else all columns if the task is known. */
function selectScoreColumns(columns: OutputColumn[], isTaskKnown: boolean): OutputColumn[] {
  const probabilities = columns.filter(isInUnitRange);
  // A ReLU feature map also has a few channels that look like scores. It is told apart by its many other channels.
  const hasFewOtherColumns = columns.length - probabilities.length <= MAX_NON_PROBABILITY_COLUMNS;
  const looksLikeHead = columns.some(isSparseProbability) && hasFewOtherColumns;
  if (probabilities.length && (isTaskKnown || looksLikeHead)) return probabilities;
  const logits = columns.filter(({ mean }) => mean < MAX_MEAN_LOGIT);
  if (isTaskKnown) return logits.length ? logits : columns;
  return logits.every(({ high }) => high < MAX_LOGIT) ? logits : [];
}

/** Splits one level's columns into scores and box regression. Returns undefined if it has no scores. */
function inferLevel({ examples, isTaskKnown }: TaskContext, columns: OutputColumn[]): PyramidLevel | undefined {
  if (!columns.some(isSparseProbability) && columns.every(looksLikeHeatMap)) {
    // These columns are heat maps. Their ranges are set to 0..1 so that `inferScoreLayout` reads them as probabilities,
    // with no Sigmoid.
    const asProbabilities = columns.map((column) => ({ ...column, low: 0, high: 1 }));
    return { scores: inferScoreLayout(examples, asProbabilities), boxColumns: [] };
  }
  const scores = selectScoreColumns(columns, isTaskKnown);
  if (!scores.length) return undefined;
  // The box is in the output that has exactly four other columns, if there is just one such output.
  const others = columns.filter((column) => !scores.includes(column));
  const boxColumns = others.filter(
    ({ output }) => others.filter((other) => other.output === output).length === BOX_COLUMN_COUNT,
  );
  return {
    scores: inferScoreLayout(examples, scores),
    boxColumns: boxColumns.length === BOX_COLUMN_COUNT ? boxColumns : [],
  };
}

/** Groups the outputs by their number of cells, and returns the groups that have scores. */
function findLevels(context: TaskContext): PyramidLevel[] {
  const { graph, examples, isTaskKnown } = context;
  if (!isTaskKnown && takesTokens(graph.inputs)) return [];
  const columnsByCellCount = new Map<number, OutputColumn[]>();
  for (const [name, tensor] of Object.entries(examples[0])) {
    if (tensor.isInteger || tensor.dims.length < 3) continue;
    const axis = guessFeatureAxis(tensor);
    const cellCount = new TableView(tensor, axis).rowCount;
    if (cellCount < MIN_CELLS) continue;
    const earlierColumns = columnsByCellCount.get(cellCount) ?? [];
    columnsByCellCount.set(cellCount, [...earlierColumns, ...computeColumnStats(examples, name, axis)]);
  }
  return [...columnsByCellCount.values()].flatMap((columns) =>
    columns.length ? (inferLevel(context, columns) ?? []) : [],
  );
}

/**
 * Returns, for each confident cell of `source`, whether `other` has a score there that is not much lower, and about the
 * same box.
 */
function matchConfidentCells(
  source: ExampleOutputs,
  other: ExampleOutputs,
  { scores, boxColumns }: PyramidLevel,
): boolean[] {
  const otherScores = readClassScores(other, scores);
  const sourceBoxes = createColumnReader(source, boxColumns);
  const otherBoxes = createColumnReader(other, boxColumns);
  return findConfidentRows(readClassScores(source, scores)).map(({ row, label, score }) => {
    const changes = boxColumns.map((_, column) => {
      const value = sourceBoxes.at(row, column);
      // The change is absolute for small values, and relative for those above 2.
      return (otherBoxes.at(row, column) - value) / Math.max(1, Math.abs(value) / 2);
    });
    const rmsChange = Math.hypot(...changes) / Math.sqrt(BOX_COLUMN_COUNT);
    return otherScores.scoreAt(row, label) >= score - SCORE_TOLERANCE && rmsChange <= MAX_BOX_RMS_DIFFERENCE;
  });
}

/** The common sets of strides, in pixels, of the grids that a head concatenates into one list of cells. */
const PYRAMID_STRIDES = [[8, 16, 32], [8, 16, 32, 64], [4, 8, 16, 32], [16, 32], [4], [8], [16], [32], [64]];

/** Returns the height and width of each grid in a level. For a flat list of cells, it looks for strides that give that many. */
function inferGridSizes(
  { dims }: OutputTensor,
  { axis }: OutputColumn,
  cellCount: number,
  imageSize: readonly number[] = [],
): number[][] {
  if (dims.length === 4) return [axis === -1 ? dims.slice(1, 3) : dims.slice(2)];
  if (!imageSize.length) return [];
  const pyramids = PYRAMID_STRIDES.map((strides) =>
    strides.map((stride) => imageSize.map((side) => Math.ceil(side / stride))),
  );
  return pyramids.find((gridSizes) => sum(gridSizes.map(product)) === cellCount) ?? [];
}

/** Returns the center of a cell, as fractions of the image's size. `cell` indexes the concatenated grids. */
function findCellCenter(cell: number, gridSizes: readonly number[][]): Point | undefined {
  let index = cell;
  for (const [height, width] of gridSizes) {
    if (index < height * width) return [((index % width) + 0.5) / width, (Math.floor(index / width) + 0.5) / height];
    index -= height * width;
  }
  return undefined;
}

/** Lists a level's confident cells for display. `place` is a cell's center, if the grid's shape can be inferred. */
function listConfidentCells(
  example: ExampleOutputs,
  level: PyramidLevel,
  imageSize?: readonly number[],
): NonNullable<Visualization['cells']> {
  const scores = readClassScores(example, level.scores);
  const [column] = level.scores.columns;
  const gridSizes = inferGridSizes(example[column.output], column, scores.rowCount, imageSize);
  return findConfidentRows(scores).map(({ row, label, score }) => ({
    label,
    score,
    place: findCellCenter(row, gridSizes),
  }));
}

export const scoresTask: Task<PyramidLevel[]> = {
  findHeads(context) {
    const levels = findLevels(context);
    const outputSlices = levels.flatMap((level) => [
      ...columnsToSlices('scores', level.scores.columns),
      ...columnsToSlices('raw box', level.boxColumns),
    ]);
    // All levels form one head, which here means one set of predictions. Its `layout` is passed to `createEvaluator`.
    return levels.length ? [{ layout: levels, outputSlices }] : [];
  },
  createEvaluator: (levels) => ({
    evaluate: (reference, candidate) =>
      countAgreements(
        levels.flatMap((level) => [
          ...matchConfidentCells(reference, candidate, level),
          ...matchConfidentCells(candidate, reference, level),
        ]),
      ),
    visualize: (example, imageSize) => ({
      cells: levels.flatMap((level) => listConfidentCells(example, level, imageSize)).sort((a, b) => b.score - a.score),
    }),
  }),
};
