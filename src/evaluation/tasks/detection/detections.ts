import { type ColumnStats, columnsToFields, createColumnReader, RowView } from '../columns.js';
import type { Box, Example, HeadEvaluator, HeadMatch, Point, Task } from '../task.js';
import { CONFIDENCE_THRESHOLD, countAgreements, SCORE_TOLERANCE } from '../task.js';
import { type ClassScores, findConfidentRows, findTopClass, readClassScores } from './class-scores.js';
import { type BoxLayout, findBoxLayout } from './find-boxes.js';
import {
  findInstanceMaskLayout,
  type InstanceMaskLayout,
  isMaskPreserved,
  renderInstanceMasks,
} from './instance-masks.js';
import { boxIou, rotateBox, rotatedBoxIou } from './iou.js';
import { isPosePreserved, isVisible, type Keypoint, readKeypoints } from './pose.js';

/** Rows that each hold a box and its scores, and perhaps more. */
export interface DetectionLayout extends BoxLayout {
  /** In radians. */
  angle?: ColumnStats;
  keypoints?: { columns: ColumnStats[]; stride: number; logits: boolean };
  masks?: InstanceMaskLayout;
}

/** Two boxes that overlap this much are one object, of which the surer counts. */
const SAME_OBJECT = 0.45;
/** The other model has a detection too if one of its boxes overlaps it this much. */
const SAME_BOX = 0.75;
/** A column of larger allIntegers numbers holds something else. */
const MOST_CLASSES = 2 ** 15;

type Shape = Pick<Box, 'corners' | 'outline'>;
type Detection = Box & { row: number };

/** One model's rows on one example. */
interface Candidates {
  example: Example;
  scores: ClassScores;
  shapeOf(row: number): Shape;
  poseOf(row: number): Keypoint[];
}

function scoresIn(example: Example, { scores, label }: BoxLayout): ClassScores {
  const found = readClassScores(example, scores);
  if (!label) return found;
  const labels = createColumnReader(example, [label]);
  let classes = 0;
  for (let row = 0; row < labels.count; row++) classes = Math.max(classes, labels.at(row, 0) + 1);
  // Another tool may have rounded the class numbers to a grid.
  const scoreAt = (row: number, wanted: number): number =>
    Math.round(labels.at(row, 0)) === wanted ? found.scoreAt(row, 0) : 0;
  return { count: found.count, classes: Math.min(Math.round(classes), MOST_CLASSES), scoreAt };
}

function candidatesIn(example: Example, layout: DetectionLayout): Candidates {
  const { box, isCenterFormat, angle, keypoints } = layout;
  const { at } = createColumnReader(example, angle ? [...box, angle] : box);
  const points = createColumnReader(example, keypoints?.columns ?? []);
  return {
    example,
    scores: scoresIn(example, layout),
    shapeOf(row) {
      const [x, y, a, b] = [0, 1, 2, 3].map((column) => at(row, column));
      const corners = isCenterFormat ? [x - a / 2, y - b / 2, x + a / 2, y + b / 2] : [x, y, a, b];
      return angle ? { corners, outline: rotateBox(corners, at(row, 4)) } : { corners };
    },
    poseOf(row) {
      if (!keypoints) return [];
      const { columns, stride, logits } = keypoints;
      return readKeypoints((index) => points.at(row, index), columns.length / stride, stride, logits);
    },
  };
}

function overlapOf(a: Shape, b: Shape): number {
  return a.outline && b.outline ? rotatedBoxIou(a.outline, b.outline) : boxIou(a.corners, b.corners);
}

function detectionsIn({ scores, shapeOf }: Candidates): Detection[] {
  const kept: Detection[] = [];
  for (const best of findConfidentRows(scores)) {
    const shape = shapeOf(best.row);
    if (kept.every((other) => overlapOf(shape, other) < SAME_OBJECT)) kept.push({ ...best, ...shape });
  }
  return kept;
}

/** Whether some row of the other model has all of a detection: its class, its box, its keypoints and its mask. */
function isAmong(detection: Detection, ours: Candidates, theirs: Candidates, { masks }: DetectionLayout): boolean {
  const { corners, label, score } = detection;
  const area = (corners[2] - corners[0]) * (corners[3] - corners[1]);
  for (let row = 0; row < theirs.scores.count; row++) {
    if (
      !(
        theirs.scores.scoreAt(row, label) >= score - SCORE_TOLERANCE &&
        overlapOf(detection, theirs.shapeOf(row)) >= SAME_BOX
      )
    )
      continue;
    if (!isPosePreserved(ours.poseOf(detection.row), theirs.poseOf(row), area)) continue;
    if (
      !masks ||
      isMaskPreserved(masks, corners, { example: ours.example, row: detection.row }, { example: theirs.example, row })
    )
      return true;
  }
  return false;
}

function extrasOf({ angle, keypoints, masks }: DetectionLayout): ColumnStats[] {
  return [...(angle ? [angle] : []), ...(keypoints?.columns ?? []), ...(masks?.coefficients ?? [])];
}

/** A box counts as far as its row comes near to being a detection. So does all that goes with it, and a lone score. */
function relevanceOf(example: Example, layout: DetectionLayout): Record<string, Float32Array> {
  const scores = scoresIn(example, layout);
  const nearness = new Float32Array(scores.count).map(
    (_, row) => Math.min(1, findTopClass(scores, row).score / CONFIDENCE_THRESHOLD) ** 4,
  );
  const relevance: Record<string, Float32Array> = {};
  for (const { output, axis, index } of [
    ...layout.box,
    ...extrasOf(layout),
    ...(layout.label ? layout.scores.columns : []),
  ]) {
    const rows = new RowView(example[output], axis);
    relevance[output] ??= new Float32Array(example[output].values.length).fill(1);
    for (const [row, share] of nearness.entries()) relevance[output][rows.indexOf(row, index)] = share;
  }
  return relevance;
}

export function toDetectionMatches(layout: DetectionLayout | undefined): HeadMatch<DetectionLayout>[] {
  if (!layout) return [];
  const { box, scores, label, angle, keypoints, masks } = layout;
  const isScore = (_: ColumnStats, index: number): boolean => index % (keypoints?.stride ?? 1) === 2;
  const fields = [
    ...columnsToFields('box', box),
    ...columnsToFields('scores', scores.columns),
    ...columnsToFields('class', label ? [label] : []),
    ...columnsToFields('angle', angle ? [angle] : []),
    ...columnsToFields('keypoints', keypoints?.columns.filter((column, index) => !isScore(column, index)) ?? []),
    ...columnsToFields('keypoint scores', keypoints?.columns.filter(isScore) ?? []),
    ...columnsToFields('mask coefficients', masks?.coefficients ?? []),
    ...(masks ? [{ output: masks.output, role: masks.coefficients ? 'mask prototypes' : 'masks' }] : []),
  ];
  return [{ layout, fields }];
}

/** Each model's confident detections are looked for among all of the other's rows, in any order. */
export function createDetectionEvaluator(layout: DetectionLayout): HeadEvaluator {
  return {
    evaluate(want, got) {
      const [ours, theirs] = [want, got].map((example) => candidatesIn(example, layout));
      const kept = detectionsIn(ours).map((found) => isAmong(found, ours, theirs, layout));
      const founded = detectionsIn(theirs).map((found) => isAmong(found, theirs, ours, layout));
      return countAgreements([...kept, ...founded]);
    },
    visualize(example) {
      const candidates = candidatesIn(example, layout);
      const pointsOf = (row: number): Point[] =>
        candidates
          .poseOf(row)
          .filter(isVisible)
          .map(({ place }) => place);
      const boxes = detectionsIn(candidates).map((found) => ({ ...found, points: pointsOf(found.row) }));
      return { boxes, mask: layout.masks && renderInstanceMasks(example, layout.masks, boxes) };
    },
    relevance: (example) => relevanceOf(example, layout),
  };
}

export const detectionsTask: Task<DetectionLayout> = {
  findHeads: ({ examples, facts }) =>
    toDetectionMatches(findBoxLayout(examples, { trailingColumns: 0, classes: facts.classes?.length })),
  createEvaluator: createDetectionEvaluator,
};

/** The angle ends a row, and only evidence tells it from any other number. */
export const orientedTask: Task<DetectionLayout> = {
  findHeads({ examples, facts, hasEvidence }) {
    const rows = hasEvidence
      ? findBoxLayout(examples, { trailingColumns: 1, classes: facts.classes?.length, isCenterFormat: true })
      : undefined;
    return toDetectionMatches(rows && { ...rows, angle: rows.otherColumns.at(-1) });
  },
  createEvaluator: createDetectionEvaluator,
};

export const instancesTask: Task<DetectionLayout> = {
  findHeads(clues) {
    const classes = clues.facts.classes?.length;
    return toDetectionMatches(
      findInstanceMaskLayout(clues, (trailingColumns, examples) =>
        findBoxLayout(examples, { trailingColumns, classes }),
      ),
    );
  },
  createEvaluator: createDetectionEvaluator,
};
