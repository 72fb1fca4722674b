/**
 * The tasks of detectors with decoded boxes: `detections`, `oriented` (rotated boxes) and `instances` (with masks).
 *
 * A detector's outputs have one *row* for each possible object. Each model's confident rows go through non-maximum suppression
 * (NMS), and each remaining detection is looked for among all rows of the other model, in any order. Agreement is the fraction
 * that are found, so it falls both with missed detections and with new false ones.
 *
 * A *head* is the set of outputs that hold one task's predictions, and its *layout* says which columns hold what. An
 * *example* is one model's outputs for one image. The *reference* is the FP32 model, and the *candidate* is the
 * quantized one. A *label* is a class index.
 */

import { centerToCorners } from '../../../common/boxes.js';
import { columnsToSlices, createColumnReader, type OutputColumn, TableView } from '../columns.js';
import { DETECTION_DEFAULTS } from '../defaults.js';
import type { Box, ExampleOutputs, FoundHead, HeadEvaluator, Point, Task } from '../task.js';
import { CONFIDENCE_THRESHOLD, countAgreements, SCORE_TOLERANCE } from '../task.js';
import { type ClassScores, findConfidentRows, findTopClass, readClassScores } from './class-scores.js';
import { type BoxLayout, findBoxLayout, hasNormalizedCoordinates } from './find-boxes.js';
import {
  findInstanceMaskLayout,
  type InstanceMaskLayout,
  isMaskPreserved,
  renderInstanceMasks,
} from './instance-masks.js';
import { boxIou, rotateBox, rotatedBoxIou } from './iou.js';
import { isPosePreserved, isVisible, type Keypoint, readKeypoints } from './pose.js';

/** Where a detector keeps its boxes and scores, and whatever else it predicts for each object. */
export interface DetectionLayout extends BoxLayout {
  /** The column of rotation angles, in radians. */
  angle?: OutputColumn;
  /** The keypoint columns. `scoresAreLogits` says whether their visibility scores need a Sigmoid. */
  keypoints?: { columns: OutputColumn[]; valuesPerKeypoint: number; scoresAreLogits: boolean };
  masks?: InstanceMaskLayout;
}

/** The intersection over union (IoU) from which NMS drops the box with the lower score. */
const NMS_IOU_THRESHOLD = 0.45;
/** The IoU from which a box of the other model matches a detection. */
const MATCH_IOU_THRESHOLD = 0.75;
/** The settings with which Ultralytics validates a detector. `maxCandidates` is the most boxes that enter NMS. */
const VALIDATION = { minScore: 0.001, nmsIouThreshold: 0.7, maxCandidates: 30_000, maxDetections: 300 };
/** A cap on the number of classes, in case the class column holds other, larger integers. */
const MAX_CLASSES = 2 ** 15;
/** The position of the visibility score among a keypoint's values. */
const KEYPOINT_SCORE_OFFSET = 2;

/** `corners` is [left, top, right, bottom] before any rotation. `outline` is the four vertices of a rotated box. */
type BoxGeometry = Pick<Box, 'corners' | 'outline'>;
type Detection = Box & { row: number };

/** Decoded access to one model's rows for one image. */
interface DetectorRows {
  example: ExampleOutputs;
  scores: ClassScores;
  readGeometry(row: number): BoxGeometry;
  readPose(row: number): Keypoint[];
}

/** Reads the score of each class. If rows hold one score and a class index, all other classes score 0. */
function readDetectionScores(example: ExampleOutputs, layout: BoxLayout): ClassScores {
  const scores = readClassScores(example, layout.scores);
  if (!layout.classColumn) return scores;
  const labels = createColumnReader(example, [layout.classColumn]);
  let classCount = 0;
  for (let row = 0; row < labels.rowCount; row++) classCount = Math.max(classCount, labels.at(row, 0) + 1);
  // The indices are rounded, because another tool may have quantized them along with the rest of the output.
  return {
    rowCount: scores.rowCount,
    classCount: Math.min(Math.round(classCount), MAX_CLASSES),
    scoreAt: (row, label) => (Math.round(labels.at(row, 0)) === label ? scores.scoreAt(row, 0) : 0),
  };
}

function readDetectorRows(example: ExampleOutputs, layout: DetectionLayout): DetectorRows {
  const { boxColumns, isCenterFormat, angle, keypoints } = layout;
  const geometry = createColumnReader(example, angle ? [...boxColumns, angle] : boxColumns);
  const keypointValues = createColumnReader(example, keypoints?.columns ?? []);
  return {
    example,
    scores: readDetectionScores(example, layout),
    readGeometry(row) {
      const coordinates = boxColumns.map((_, column) => geometry.at(row, column));
      const corners = isCenterFormat ? centerToCorners(coordinates) : coordinates;
      return angle ? { corners, outline: rotateBox(corners, geometry.at(row, boxColumns.length)) } : { corners };
    },
    readPose(row) {
      if (!keypoints) return [];
      const { columns, valuesPerKeypoint, scoresAreLogits } = keypoints;
      return readKeypoints(
        (index) => keypointValues.at(row, index),
        columns.length / valuesPerKeypoint,
        valuesPerKeypoint,
        scoresAreLogits,
      );
    },
  };
}

function computeIou(a: BoxGeometry, b: BoxGeometry): number {
  return a.outline && b.outline ? rotatedBoxIou(a.outline, b.outline) : boxIou(a.corners, b.corners);
}

/** Returns the confident rows that survive class-agnostic NMS, with the highest score first. */
function selectDetections({ scores, readGeometry }: DetectorRows): Detection[] {
  const detections: Detection[] = [];
  for (const prediction of findConfidentRows(scores)) {
    const geometry = readGeometry(prediction.row);
    if (detections.every((earlier) => computeIou(geometry, earlier) < NMS_IOU_THRESHOLD))
      detections.push({ ...prediction, ...geometry });
  }
  return detections;
}

/**
 * Returns the detections on which mAP is measured: every class of every row above a low score, after NMS within each
 * class. A model that outputs a short list of labelled boxes has already chosen them, and gets no NMS.
 */
function selectValidationDetections({ scores, readGeometry }: DetectorRows, { classColumn }: BoxLayout): Box[] {
  const candidates: Omit<Detection, 'corners'>[] = [];
  for (let row = 0; row < scores.rowCount; row++) {
    if ((scores.upperBound?.(row) ?? 1) <= VALIDATION.minScore) continue;
    for (let label = 0; label < scores.classCount; label++) {
      const score = scores.scoreAt(row, label);
      if (score > VALIDATION.minScore) candidates.push({ row, label, score });
    }
  }

  const needsNms = !classColumn || scores.rowCount > VALIDATION.maxDetections;
  const detections: Box[] = [];
  for (const { row, label, score } of candidates.sort((a, b) => b.score - a.score).slice(0, VALIDATION.maxCandidates)) {
    const { corners } = readGeometry(row);
    const suppresses = (earlier: Box): boolean =>
      earlier.label === label && boxIou(corners, earlier.corners) > VALIDATION.nmsIouThreshold;
    if (!needsNms || !detections.some(suppresses)) detections.push({ corners, label, score });
    if (detections.length === VALIDATION.maxDetections) break;
  }
  return detections;
}

/**
 * Returns whether some row of `other` matches a detection of `source` in its class, box, keypoints and mask. The row's
 * score for that class may be at most `SCORE_TOLERANCE` lower.
 */
function hasMatchingRow(
  detection: Detection,
  source: DetectorRows,
  other: DetectorRows,
  { masks }: DetectionLayout,
): boolean {
  const { corners, label, score } = detection;
  const [left, top, right, bottom] = corners;
  const area = (right - left) * (bottom - top);
  const instance = { example: source.example, row: detection.row };
  for (let row = 0; row < other.scores.rowCount; row++) {
    const isMatch =
      other.scores.scoreAt(row, label) >= score - SCORE_TOLERANCE &&
      computeIou(detection, other.readGeometry(row)) >= MATCH_IOU_THRESHOLD &&
      isPosePreserved(source.readPose(detection.row), other.readPose(row), area) &&
      (!masks || isMaskPreserved(masks, corners, instance, { example: other.example, row }));
    if (isMatch) return true;
  }
  return false;
}

/**
 * Returns, by output name, a weight from 0 to 1 for each value: how much its error counts when layer sensitivities are
 * estimated. A row's box, angle, keypoints and mask coefficients get min(1, top score / threshold) ^
 * `relevanceExponent`, so background rows hardly count. If rows hold a class index and a single score, that score gets
 * the same weight. All other values get 1.
 */
function computeRelevance(example: ExampleOutputs, layout: DetectionLayout): Record<string, Float32Array> {
  const { boxColumns, angle, keypoints, masks, classColumn } = layout;
  const scores = readDetectionScores(example, layout);
  const rowWeights = new Float32Array(scores.rowCount).map(
    (_, row) =>
      Math.min(1, findTopClass(scores, row).score / CONFIDENCE_THRESHOLD) ** DETECTION_DEFAULTS.relevanceExponent,
  );
  const weightedColumns = [
    ...boxColumns,
    ...(angle ? [angle] : []),
    ...(keypoints?.columns ?? []),
    ...(masks?.coefficients ?? []),
    ...(classColumn ? layout.scores.columns : []),
  ];
  const relevance: Record<string, Float32Array> = {};
  for (const { output, axis, index } of weightedColumns) {
    const rows = new TableView(example[output], axis);
    relevance[output] ??= new Float32Array(example[output].values.length).fill(1);
    for (const [row, weight] of rowWeights.entries()) relevance[output][rows.indexOf(row, index)] = weight;
  }
  return relevance;
}

/** Turns a layout into the result of `findHeads`: one head with the role of each column, or no head without a layout. */
export function toDetectionHeads(layout: DetectionLayout | undefined): FoundHead<DetectionLayout>[] {
  if (!layout) return [];
  const { boxColumns, scores, classColumn, angle, keypoints, masks } = layout;
  const keypointColumns = keypoints?.columns ?? [];
  const isKeypointScore = (index: number): boolean =>
    index % (keypoints?.valuesPerKeypoint ?? 1) === KEYPOINT_SCORE_OFFSET;
  const keypointCoordinates = keypointColumns.filter((_, index) => !isKeypointScore(index));
  const keypointScores = keypointColumns.filter((_, index) => isKeypointScore(index));
  const outputSlices = [
    ...columnsToSlices('box', boxColumns),
    ...columnsToSlices('scores', scores.columns),
    ...columnsToSlices('class', classColumn ? [classColumn] : []),
    ...columnsToSlices('angle', angle ? [angle] : []),
    ...columnsToSlices('keypoints', keypointCoordinates),
    ...columnsToSlices('keypoint scores', keypointScores),
    ...columnsToSlices('mask coefficients', masks?.coefficients ?? []),
    ...(masks ? [{ output: masks.output, role: masks.coefficients ? 'mask prototypes' : 'masks' }] : []),
  ];
  return [{ layout, outputSlices }];
}

/** Creates the evaluator that all detector tasks share. */
export function createDetectionEvaluator(layout: DetectionLayout): HeadEvaluator {
  const matchDetections = (source: DetectorRows, other: DetectorRows): boolean[] =>
    selectDetections(source).map((detection) => hasMatchingRow(detection, source, other, layout));
  const detect: HeadEvaluator['detect'] = (example, [height, width]) => {
    const sides = hasNormalizedCoordinates(layout.boxColumns) ? [1, 1] : [width, height];
    return selectValidationDetections(readDetectorRows(example, layout), layout).map((box) => ({
      ...box,
      corners: box.corners.map((coordinate, index) => coordinate / sides[index % 2]),
    }));
  };
  return {
    evaluate(reference, candidate) {
      const referenceRows = readDetectorRows(reference, layout);
      const candidateRows = readDetectorRows(candidate, layout);
      return countAgreements([
        ...matchDetections(referenceRows, candidateRows),
        ...matchDetections(candidateRows, referenceRows),
      ]);
    },
    visualize(example) {
      const rows = readDetectorRows(example, layout);
      const readVisiblePoints = (row: number): Point[] =>
        rows
          .readPose(row)
          .filter(isVisible)
          .map(({ position }) => position);
      const boxes = selectDetections(rows).map((detection) => ({
        ...detection,
        points: readVisiblePoints(detection.row),
      }));
      return { boxes, mask: layout.masks && renderInstanceMasks(example, layout.masks, boxes) };
    },
    // mAP is defined here for upright boxes only.
    detect: layout.angle ? undefined : detect,
    relevance: (example) => computeRelevance(example, layout),
  };
}

/**
 * Object detection with upright boxes. A row has no trailing columns, such as an angle or keypoints, after its box and
 * scores.
 */
export const detectionsTask: Task<DetectionLayout> = {
  findHeads: ({ examples, metadata }) =>
    toDetectionHeads(findBoxLayout(examples, { trailingColumnCount: 0, classCount: metadata.classes?.length })),
  createEvaluator: createDetectionEvaluator,
};

/**
 * Object detection with rotated boxes, whose angle is the last column. The task must be known from a flag or a config,
 * since any number could be an angle.
 */
export const orientedTask: Task<DetectionLayout> = {
  findHeads({ examples, metadata, isTaskKnown }) {
    if (!isTaskKnown) return [];
    const boxes = findBoxLayout(examples, {
      trailingColumnCount: 1,
      classCount: metadata.classes?.length,
      isCenterFormat: true,
    });
    return toDetectionHeads(boxes && { ...boxes, angle: boxes.otherColumns.at(-1) });
  },
  createEvaluator: createDetectionEvaluator,
};

/** Instance segmentation: a box and a mask for each object. */
export const instancesTask: Task<DetectionLayout> = {
  findHeads(context) {
    const classCount = context.metadata.classes?.length;
    return toDetectionHeads(
      findInstanceMaskLayout(context, (trailingColumnCount, examples) =>
        findBoxLayout(examples, { trailingColumnCount, classCount }),
      ),
    );
  },
  createEvaluator: createDetectionEvaluator,
};
