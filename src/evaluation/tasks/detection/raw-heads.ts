import { sum } from '../../../common/math.js';
import { takesTokens } from '../../../data/text/texts.js';
import { product } from '../../../ir/graph/tensor.js';
import {
  type ColumnStats,
  columnsToFields,
  computeColumnStats,
  createColumnReader,
  guessFeatureAxis,
  isProbability,
  RowView,
} from '../columns.js';
import type { OutputTensor, Point, Task, Visualization } from '../task.js';
import { countAgreements, type Example, SCORE_TOLERANCE, type TaskContext } from '../task.js';
import { findConfidentRows, inferScoreLayout, readClassScores, type ScoreLayout } from './class-scores.js';

/** The cells of one level of a raw detection head, or of one heat map. */
export interface HeadLevel {
  scores: ScoreLayout;
  /** A raw box: offsets in cells, and logarithms of sizes. */
  box: ColumnStats[];
}

/** A logit that is this low on average belongs to a score that is rarely high. */
const RARE_LOGIT = -3;
/** A column that is low on average and yet reaches this holds a quantity, such as a forecast. */
const MAX_LOGIT = 100;
const RARE_SCORE = 0.1;
/** The root mean square by which a raw box may move, and still overlap itself by about three quarters. */
const BOX_SLACK = 0.25;

const LEAST_CELLS = 16;

/** A heat map is trained toward 0..1, and is not bound to it. */
export const looksLikeHeatMap = ({ low, high, mean }: ColumnStats): boolean =>
  low > -0.25 && high < 1.5 && Math.abs(mean) < RARE_SCORE;

function levelOf({ examples, hasEvidence }: TaskContext, columns: ColumnStats[]): HeadLevel | undefined {
  const probabilities = columns.filter(isProbability);
  const rare = probabilities.some(({ mean, allIntegers }) => mean < RARE_SCORE && !allIntegers);
  const negative = columns.filter(({ mean }) => mean < RARE_LOGIT);
  const logits = hasEvidence || negative.every(({ high }) => high < MAX_LOGIT) ? negative : [];
  if (!rare && columns.every(looksLikeHeatMap)) {
    const shares = columns.map((column) => ({ ...column, low: 0, high: 1 }));
    return { scores: inferScoreLayout(examples, shares), box: [] };
  }
  // Features that a Relu has mostly silenced look like rare scores too.
  const fewOthers = columns.length - probabilities.length <= MOST_OTHER_FIELDS;
  const scores =
    probabilities.length && (hasEvidence || (rare && fewOthers))
      ? probabilities
      : logits.length || !hasEvidence
        ? logits
        : columns;
  if (!scores.length) return undefined;
  const others = columns.filter((column) => !scores.includes(column));
  const ownOutput = others.filter(({ output }) => others.filter((other) => other.output === output).length === 4);
  return { scores: inferScoreLayout(examples, scores), box: ownOutput.length === 4 ? ownOutput : [] };
}

/** A box as four distributions over 17 steps, and landmarks. */
const MOST_OTHER_FIELDS = 96;

/** Outputs with the same cells are one level. */
function levelsOf(clues: TaskContext): HeadLevel[] {
  const { graph, examples, hasEvidence } = clues;
  if (!hasEvidence && takesTokens(graph.inputs)) return [];
  const byCells = new Map<number, ColumnStats[]>();
  for (const [name, output] of Object.entries(examples[0])) {
    if (output.integer || output.dims.length < 3) continue;
    const axis = guessFeatureAxis(output);
    const { count } = new RowView(output, axis);
    if (count >= LEAST_CELLS)
      byCells.set(count, [...(byCells.get(count) ?? []), ...computeColumnStats(examples, name, axis)]);
  }
  return [...byCells.values()].flatMap((columns) => (columns.length ? (levelOf(clues, columns) ?? []) : []));
}

function keptIn(from: Example, other: Example, { scores, box }: HeadLevel): boolean[] {
  const theirs = readClassScores(other, scores);
  const [before, after] = [from, other].map((example) => createColumnReader(example, box));
  return findConfidentRows(readClassScores(from, scores)).map(({ row, label, score }) => {
    const moved = Math.hypot(
      ...box.map((_, c) => (after.at(row, c) - before.at(row, c)) / Math.max(1, Math.abs(before.at(row, c)) / 2)),
    );
    return theirs.scoreAt(row, label) >= score - SCORE_TOLERANCE && moved / 2 <= BOX_SLACK;
  });
}

/** The strides of the grids that a head may lay end to end, the finest first. */
const STRIDES = [[8, 16, 32], [8, 16, 32, 64], [4, 8, 16, 32], [16, 32], [4], [8], [16], [32], [64]];

/** The height and width of each grid in a level. For a flat list of cells, those that add up to its length. */
function gridsOf(
  { dims }: OutputTensor,
  { axis }: ColumnStats,
  count: number,
  size: readonly number[] = [],
): number[][] {
  if (dims.length === 4) return [axis === -1 ? dims.slice(1, 3) : dims.slice(2)];
  const candidates = STRIDES.map((strides) => strides.map((stride) => size.map((side) => Math.ceil(side / stride))));
  return (size.length && candidates.find((grids) => sum(grids.map(product)) === count)) || [];
}

function placeOf(cell: number, grids: readonly number[][]): Point | undefined {
  let otherColumns = cell;
  for (const [height, width] of grids) {
    if (otherColumns < height * width)
      return [((otherColumns % width) + 0.5) / width, (Math.floor(otherColumns / width) + 0.5) / height];
    otherColumns -= height * width;
  }
  return undefined;
}

function cellsOf(
  example: Example,
  { scores: layout }: HeadLevel,
  size?: readonly number[],
): NonNullable<Visualization['cells']> {
  const found = readClassScores(example, layout);
  const [column] = layout.columns;
  const grids = gridsOf(example[column.output], column, found.count, size);
  return findConfidentRows(found).map(({ row, label, score }) => ({ label, score, place: placeOf(row, grids) }));
}

/** A raw detection head or a heat map: each model's confident cells must be about as confident in the other. */
export const scoresTask: Task<HeadLevel[]> = {
  findHeads(clues) {
    const levels = levelsOf(clues);
    const fields = levels.flatMap((level) => [
      ...columnsToFields('scores', level.scores.columns),
      ...columnsToFields('raw box', level.box),
    ]);
    return levels.length ? [{ layout: levels, fields }] : [];
  },
  createEvaluator: (levels) => ({
    evaluate: (want, got) =>
      countAgreements(levels.flatMap((level) => [...keptIn(want, got, level), ...keptIn(got, want, level)])),
    visualize: (example, size) => ({
      cells: levels.flatMap((level) => cellsOf(example, level, size)).sort((a, b) => b.score - a.score),
    }),
  }),
};
