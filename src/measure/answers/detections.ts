import { bestOf, type ClassScores, classScoresFrom, confidentRows } from './class-scores.js';
import { Rows, readerOf } from './columns.js';
import { type BoxLayout, findBoxes } from './find-boxes.js';
import { type Box, CONFIDENT, type Example, type Recognizer, SCORE_SLACK, verdictOf } from './task.js';

/** Two boxes that overlap this much are one object, of which the surer counts. */
const SAME_OBJECT = 0.45;
/** The other model has a detection too if one of its boxes overlaps it this much. */
const SAME_BOX = 0.75;

interface Candidates {
  scores: ClassScores;
  cornersOf(row: number): number[];
}

function overlap(a: readonly number[], b: readonly number[]): number {
  const area = ([left, top, right, bottom]: readonly number[]): number =>
    Math.max(0, right - left) * Math.max(0, bottom - top);
  const shared = area([Math.max(a[0], b[0]), Math.max(a[1], b[1]), Math.min(a[2], b[2]), Math.min(a[3], b[3])]);
  const either = area(a) + area(b) - shared;
  return either > 0 ? shared / either : Number(String(a) === String(b));
}

function decoderFor({ box, centred, scores, label }: BoxLayout): (example: Example) => Candidates {
  const scoresOf = classScoresFrom(scores);
  return (example) => {
    const { at } = readerOf(example, box);
    const cornersOf = (row: number): number[] => {
      const [x, y, a, b] = [0, 1, 2, 3].map((column) => at(row, column));
      return centred ? [x - a / 2, y - b / 2, x + a / 2, y + b / 2] : [x, y, a, b];
    };
    const found = scoresOf(example);
    if (!label) return { scores: found, cornersOf };
    const labels = readerOf(example, [label]);
    let classes = 0;
    for (let row = 0; row < labels.count; row++) classes = Math.max(classes, labels.at(row, 0) + 1);
    const of = (row: number, wanted: number): number => (labels.at(row, 0) === wanted ? found.of(row, 0) : 0);
    return { scores: { count: found.count, classes: Math.min(classes, MOST_CLASSES), of }, cornersOf };
  };
}

/** A column of larger whole numbers holds something else. */
const MOST_CLASSES = 2 ** 15;

function detectionsIn({ scores, cornersOf }: Candidates): Box[] {
  const kept: Box[] = [];
  for (const { row, label, score } of confidentRows(scores)) {
    const corners = cornersOf(row);
    if (kept.every((other) => overlap(corners, other.corners) < SAME_OBJECT)) kept.push({ corners, label, score });
  }
  return kept;
}

function isAmong({ corners, label, score }: Box, { scores, cornersOf }: Candidates): boolean {
  for (let row = 0; row < scores.count; row++) {
    if (scores.of(row, label) >= score - SCORE_SLACK && overlap(corners, cornersOf(row)) >= SAME_BOX) return true;
  }
  return false;
}

/** A box counts as far as its row comes near to being a detection. A lone score, as after a TopK, does likewise. */
function relevanceOf(example: Example, layout: BoxLayout, scores: ClassScores): Record<string, Float32Array> {
  const nearness = new Float32Array(scores.count).map(
    (_, row) => Math.min(1, bestOf(scores, row).score / CONFIDENT) ** 4,
  );
  const relevance: Record<string, Float32Array> = {};
  for (const { output, axis, index } of [...layout.box, ...(layout.label ? layout.scores : [])]) {
    const rows = new Rows(example[output], axis);
    relevance[output] ??= new Float32Array(example[output].values.length).fill(1);
    for (const [row, share] of nearness.entries()) relevance[output][rows.indexOf(row, index)] = share;
  }
  return relevance;
}

/** Each model's confident detections are looked for among all of the other's boxes, in any order. */
export const recognizeDetections: Recognizer = ({ examples }) => {
  const layout = findBoxes(examples);
  if (!layout) return undefined;
  const decode = decoderFor(layout);
  return {
    kind: 'detections',
    judge(want, got) {
      const [ours, theirs] = [want, got].map(decode);
      const kept = detectionsIn(ours).map((box) => isAmong(box, theirs));
      const founded = detectionsIn(theirs).map((box) => isAmong(box, ours));
      return [verdictOf([...kept, ...founded])];
    },
    show: (example) => ({ boxes: detectionsIn(decode(example)) }),
    relevance: (example) => relevanceOf(example, layout, decode(example).scores),
  };
};
