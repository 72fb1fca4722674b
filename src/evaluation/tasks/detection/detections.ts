import { type Column, fieldsFor, Rows, readerOf } from '../columns.js';
import type { Box, Example, Found, Judging, Point, Task } from '../task.js';
import { CONFIDENT, SCORE_SLACK, verdictOf } from '../task.js';
import { bestOf, type ClassScores, classScoresIn, confidentRows } from './class-scores.js';
import { type BoxLayout, findBoxes } from './find-boxes.js';
import { findMasks, keepsMask, type MaskLayout, paintMasks } from './instance-masks.js';
import { overlap, turned, turnedOverlap } from './overlap.js';
import { isVisible, type Keypoint, keepsPose, keypointsFrom } from './pose.js';

/** Rows that each hold a box and its scores, and perhaps more. */
export interface ObjectLayout extends BoxLayout {
  /** In radians. */
  angle?: Column;
  keypoints?: { columns: Column[]; stride: number; logits: boolean };
  masks?: MaskLayout;
}

/** Two boxes that overlap this much are one object, of which the surer counts. */
const SAME_OBJECT = 0.45;
/** The other model has a detection too if one of its boxes overlaps it this much. */
const SAME_BOX = 0.75;
/** A column of larger whole numbers holds something else. */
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
  const found = classScoresIn(example, scores);
  if (!label) return found;
  const labels = readerOf(example, [label]);
  let classes = 0;
  for (let row = 0; row < labels.count; row++) classes = Math.max(classes, labels.at(row, 0) + 1);
  // Another tool may have rounded the class numbers to a grid.
  const of = (row: number, wanted: number): number => (Math.round(labels.at(row, 0)) === wanted ? found.of(row, 0) : 0);
  return { count: found.count, classes: Math.min(Math.round(classes), MOST_CLASSES), of };
}

function candidatesIn(example: Example, layout: ObjectLayout): Candidates {
  const { box, centred, angle, keypoints } = layout;
  const { at } = readerOf(example, angle ? [...box, angle] : box);
  const points = readerOf(example, keypoints?.columns ?? []);
  return {
    example,
    scores: scoresIn(example, layout),
    shapeOf(row) {
      const [x, y, a, b] = [0, 1, 2, 3].map((column) => at(row, column));
      const corners = centred ? [x - a / 2, y - b / 2, x + a / 2, y + b / 2] : [x, y, a, b];
      return angle ? { corners, outline: turned(corners, at(row, 4)) } : { corners };
    },
    poseOf(row) {
      if (!keypoints) return [];
      const { columns, stride, logits } = keypoints;
      return keypointsFrom((index) => points.at(row, index), columns.length / stride, stride, logits);
    },
  };
}

function overlapOf(a: Shape, b: Shape): number {
  return a.outline && b.outline ? turnedOverlap(a.outline, b.outline) : overlap(a.corners, b.corners);
}

function detectionsIn({ scores, shapeOf }: Candidates): Detection[] {
  const kept: Detection[] = [];
  for (const best of confidentRows(scores)) {
    const shape = shapeOf(best.row);
    if (kept.every((other) => overlapOf(shape, other) < SAME_OBJECT)) kept.push({ ...best, ...shape });
  }
  return kept;
}

/** Whether some row of the other model has all of a detection: its class, its box, its keypoints and its mask. */
function isAmong(detection: Detection, ours: Candidates, theirs: Candidates, { masks }: ObjectLayout): boolean {
  const { corners, label, score } = detection;
  const area = (corners[2] - corners[0]) * (corners[3] - corners[1]);
  for (let row = 0; row < theirs.scores.count; row++) {
    if (!(theirs.scores.of(row, label) >= score - SCORE_SLACK && overlapOf(detection, theirs.shapeOf(row)) >= SAME_BOX))
      continue;
    if (!keepsPose(ours.poseOf(detection.row), theirs.poseOf(row), area)) continue;
    if (
      !masks ||
      keepsMask(masks, corners, { example: ours.example, row: detection.row }, { example: theirs.example, row })
    )
      return true;
  }
  return false;
}

function extrasOf({ angle, keypoints, masks }: ObjectLayout): Column[] {
  return [...(angle ? [angle] : []), ...(keypoints?.columns ?? []), ...(masks?.coefficients ?? [])];
}

/** A box counts as far as its row comes near to being a detection. So does all that goes with it, and a lone score. */
function relevanceOf(example: Example, layout: ObjectLayout): Record<string, Float32Array> {
  const scores = scoresIn(example, layout);
  const nearness = new Float32Array(scores.count).map(
    (_, row) => Math.min(1, bestOf(scores, row).score / CONFIDENT) ** 4,
  );
  const relevance: Record<string, Float32Array> = {};
  for (const { output, axis, index } of [
    ...layout.box,
    ...extrasOf(layout),
    ...(layout.label ? layout.scores.columns : []),
  ]) {
    const rows = new Rows(example[output], axis);
    relevance[output] ??= new Float32Array(example[output].values.length).fill(1);
    for (const [row, share] of nearness.entries()) relevance[output][rows.indexOf(row, index)] = share;
  }
  return relevance;
}

export function foundObjects(layout: ObjectLayout | undefined): Found<ObjectLayout>[] {
  if (!layout) return [];
  const { box, scores, label, angle, keypoints, masks } = layout;
  const isScore = (_: Column, index: number): boolean => index % (keypoints?.stride ?? 1) === 2;
  const fields = [
    ...fieldsFor('box', box),
    ...fieldsFor('scores', scores.columns),
    ...fieldsFor('class', label ? [label] : []),
    ...fieldsFor('angle', angle ? [angle] : []),
    ...fieldsFor('keypoints', keypoints?.columns.filter((column, index) => !isScore(column, index)) ?? []),
    ...fieldsFor('keypoint scores', keypoints?.columns.filter(isScore) ?? []),
    ...fieldsFor('mask coefficients', masks?.coefficients ?? []),
    ...(masks ? [{ output: masks.output, role: masks.coefficients ? 'mask prototypes' : 'masks' }] : []),
  ];
  return [{ layout, fields }];
}

/** Each model's confident detections are looked for among all of the other's rows, in any order. */
export function openObjects(layout: ObjectLayout): Judging {
  return {
    judge(want, got) {
      const [ours, theirs] = [want, got].map((example) => candidatesIn(example, layout));
      const kept = detectionsIn(ours).map((found) => isAmong(found, ours, theirs, layout));
      const founded = detectionsIn(theirs).map((found) => isAmong(found, theirs, ours, layout));
      return verdictOf([...kept, ...founded]);
    },
    show(example) {
      const candidates = candidatesIn(example, layout);
      const pointsOf = (row: number): Point[] =>
        candidates
          .poseOf(row)
          .filter(isVisible)
          .map(({ place }) => place);
      const boxes = detectionsIn(candidates).map((found) => ({ ...found, points: pointsOf(found.row) }));
      return { boxes, mask: layout.masks && paintMasks(example, layout.masks, boxes) };
    },
    relevance: (example) => relevanceOf(example, layout),
  };
}

export const detections: Task<ObjectLayout> = {
  find: ({ examples, facts }) => foundObjects(findBoxes(examples, { extras: 0, classes: facts.classes?.length })),
  open: openObjects,
};

/** The angle ends a row, and only evidence tells it from any other number. */
export const oriented: Task<ObjectLayout> = {
  find({ examples, facts, forced }) {
    const rows = forced ? findBoxes(examples, { extras: 1, classes: facts.classes?.length, centred: true }) : undefined;
    return foundObjects(rows && { ...rows, angle: rows.rest.at(-1) });
  },
  open: openObjects,
};

export const instances: Task<ObjectLayout> = {
  find(clues) {
    const classes = clues.facts.classes?.length;
    return foundObjects(findMasks(clues, (extras, examples) => findBoxes(examples, { extras, classes })));
  },
  open: openObjects,
};
