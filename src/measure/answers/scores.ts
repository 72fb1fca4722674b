import { type ClassScores, classScoresFrom, confidentRows } from './class-scores.js';
import { type Column, columnsOf, featureAxis, isProbability, Rows, readerOf } from './columns.js';
import { looksEmbedded } from './embeddings.js';
import { type Clues, type Example, type Recognizer, SCORE_SLACK, verdictOf } from './task.js';

/** The cells of one level of a raw detection head, or of one heat map. */
interface Level {
  scoresOf(example: Example): ClassScores;
  /** A raw box: offsets in cells, and logarithms of sizes. */
  box: Column[];
}

/** A logit that is this low on average belongs to a score that is rarely high. */
const RARE_LOGIT = -3;
const RARE_SCORE = 0.1;
/** The root mean square by which a raw box may move, and still overlap itself by about three quarters. */
const BOX_SLACK = 0.25;

const LEAST_CELLS = 16;

/** A heat map is trained toward 0..1, and is not bound to it. */
export const isHeat = ({ low, high, mean }: Column): boolean =>
  low > -0.25 && high < 1.5 && Math.abs(mean) < RARE_SCORE;

function levelOf(columns: Column[], forced: boolean): Level | undefined {
  const probabilities = columns.filter(isProbability);
  const rare = probabilities.some(({ mean, whole }) => mean < RARE_SCORE && !whole);
  const logits = columns.filter(({ mean }) => mean < RARE_LOGIT);
  if (!rare && columns.every(isHeat))
    return { scoresOf: classScoresFrom(columns.map((column) => ({ ...column, low: 0, high: 1 }))), box: [] };
  // Features that a Relu has mostly silenced look like rare scores too.
  const fewOthers = columns.length - probabilities.length <= MOST_OTHER_FIELDS;
  const scores =
    probabilities.length && (forced || (rare && fewOthers))
      ? probabilities
      : logits.length || !forced
        ? logits
        : columns;
  if (!scores.length) return undefined;
  const others = columns.filter((column) => !scores.includes(column));
  const ownOutput = others.filter(({ output }) => others.filter((other) => other.output === output).length === 4);
  return { scoresOf: classScoresFrom(scores), box: ownOutput.length === 4 ? ownOutput : [] };
}

/** A box as four distributions over 17 steps, and landmarks. */
const MOST_OTHER_FIELDS = 96;

/** Outputs with the same cells are one level. */
function levelsOf({ examples, forced }: Clues): Level[] {
  const byCells = new Map<number, Column[]>();
  for (const [name, output] of Object.entries(examples[0])) {
    if (output.integer || output.dims.length < 3 || (!forced && looksEmbedded(examples, name))) continue;
    const axis = featureAxis(output);
    const { count } = new Rows(output, axis);
    if (count >= LEAST_CELLS) byCells.set(count, [...(byCells.get(count) ?? []), ...columnsOf(examples, name, axis)]);
  }
  return [...byCells.values()].flatMap((columns) => (columns.length ? (levelOf(columns, forced) ?? []) : []));
}

function keptIn(from: Example, other: Example, { scoresOf, box }: Level): boolean[] {
  const theirs = scoresOf(other);
  const [before, after] = [from, other].map((example) => readerOf(example, box));
  return confidentRows(scoresOf(from)).map(({ row, label, score }) => {
    const moved = Math.hypot(
      ...box.map((_, c) => (after.at(row, c) - before.at(row, c)) / Math.max(1, Math.abs(before.at(row, c)) / 2)),
    );
    return theirs.of(row, label) >= score - SCORE_SLACK && moved / 2 <= BOX_SLACK;
  });
}

/** A raw detection head or a heat map: each model's confident cells must be about as confident in the other. */
export const recognizeScores: Recognizer = (clues) => {
  const levels = levelsOf(clues);
  if (!levels.length) return undefined;
  return {
    kind: 'scores',
    judge: (want, got) => [
      verdictOf(levels.flatMap((level) => [...keptIn(want, got, level), ...keptIn(got, want, level)])),
    ],
    show: (example) => ({
      scores: levels.flatMap(({ scoresOf }) => confidentRows(scoresOf(example))).sort((a, b) => b.score - a.score),
    }),
  };
};
