import { sum } from '../../common/math.js';
import { boxIou } from '../tasks/detection/iou.js';
import type { Box } from '../tasks/task.js';

/**
 * Mean average precision (mAP) as COCO defines it (Lin et al., "Microsoft COCO: Common Objects in Context", 2014).
 *
 * At each of ten IoU thresholds, an image's detections claim its ground-truth boxes in order of score. A class's
 * average precision is then the mean of its interpolated precision at 101 levels of recall. Matching happens image by
 * image, and keeps ten bytes for each detection, so no boxes or tensors pile up.
 */

/** 0.5, 0.55, … 0.95. */
const IOU_THRESHOLDS = Array.from({ length: 10 }, (_, index) => 0.5 + 0.05 * index);
const RECALL_LEVEL_COUNT = 101;
const RECALL_STEP = 0.01;
/** The most detections of one class that count in one image. */
const MAX_DETECTIONS_PER_CLASS = 100;

/** A ground-truth box, whose `label` is the model's class index. */
export type GroundTruthBox = Pick<Box, 'corners' | 'label'> & { isCrowd?: boolean };

/** The outcome of one image's detections. Bit t of a mask stands for IoU threshold t. */
export interface ImageMatches {
  /** The class of each object, without crowds. */
  objectLabels: readonly number[];
  labels: Uint16Array;
  scores: Float32Array;
  /** Where each detection is a true positive. */
  correctMasks: Uint16Array;
  /** Where each detection fell on a crowd, and so does not count. */
  ignoredMasks: Uint16Array;
}

/** Returns the IoU, or for a crowd the fraction of the detection that lies inside it. */
function computeOverlap([left, top, right, bottom]: readonly number[], { corners, isCrowd }: GroundTruthBox): number {
  const width = Math.min(right, corners[2]) - Math.max(left, corners[0]);
  const height = Math.min(bottom, corners[3]) - Math.max(top, corners[1]);
  if (!(width > 0 && height > 0)) return 0;
  return isCrowd ? (width * height) / ((right - left) * (bottom - top)) : boxIou([left, top, right, bottom], corners);
}

/** Matches one image's detections, which must be in order of falling score, to its ground truth. */
export function matchDetections(allDetections: readonly Box[], groundTruth: readonly GroundTruthBox[]): ImageMatches {
  const countsByLabel = new Map<number, number>();
  const detections = allDetections.filter(({ label }) => {
    const count = (countsByLabel.get(label) ?? 0) + 1;
    countsByLabel.set(label, count);
    return count <= MAX_DETECTIONS_PER_CLASS;
  });

  const correctMasks = new Uint16Array(detections.length);
  const ignoredMasks = new Uint16Array(detections.length);
  const objects = groundTruth.map((box) => ({ box, claimedMask: 0 }));
  for (const [index, { corners, label }] of detections.entries()) {
    const overlaps = objects
      .filter(({ box }) => box.label === label)
      .map((object) => ({ object, overlap: computeOverlap(corners, object.box) }))
      .filter(({ overlap }) => overlap >= IOU_THRESHOLDS[0])
      .sort((a, b) => a.overlap - b.overlap);
    for (const [thresholdIndex, threshold] of IOU_THRESHOLDS.entries()) {
      const bit = 1 << thresholdIndex;
      const reachable = overlaps.filter(({ object, overlap }) => overlap >= threshold && !(object.claimedMask & bit));
      const best = reachable.findLast(({ object }) => !object.box.isCrowd);
      if (best) {
        best.object.claimedMask |= bit;
        correctMasks[index] |= bit;
      } else if (reachable.length) {
        ignoredMasks[index] |= bit;
      }
    }
  }
  return {
    objectLabels: groundTruth.filter(({ isCrowd }) => !isCrowd).map(({ label }) => label),
    labels: Uint16Array.from(detections, ({ label }) => label),
    scores: Float32Array.from(detections, ({ score }) => score),
    correctMasks,
    ignoredMasks,
  };
}

/** One class's objects and detections over all images. */
interface ClassRanking {
  /** The image of each object. */
  objectImages: number[];
  /** The image of each detection, in order of falling score. */
  detectionImages: Uint32Array;
  /** The detections that are not false positives at every threshold, with their positions in that order. */
  matches: { rank: number; correctMask: number; ignoredMask: number }[];
}

function rankClass(label: number, objectImages: number[], images: readonly ImageMatches[]): ClassRanking {
  const detections: { image: number; index: number; score: number }[] = [];
  for (const [image, { labels, scores }] of images.entries())
    for (let index = labels.indexOf(label); index >= 0; index = labels.indexOf(label, index + 1))
      detections.push({ image, index, score: scores[index] });
  detections.sort((a, b) => b.score - a.score);

  const matches = detections.flatMap(({ image, index }, rank) => {
    const [correctMask, ignoredMask] = [images[image].correctMasks[index], images[image].ignoredMasks[index]];
    return correctMask || ignoredMask ? { rank, correctMask, ignoredMask } : [];
  });
  return { objectImages, detectionImages: Uint32Array.from(detections, ({ image }) => image), matches };
}

/** Returns the mean, over the recall levels, of the best precision at that recall or above. The recalls must rise. */
function integratePrecision(recalls: readonly number[], precisions: readonly number[]): number {
  let total = 0;
  let bestPrecision = 0;
  let point = recalls.length - 1;
  for (let level = RECALL_LEVEL_COUNT - 1; level >= 0; level--) {
    for (; point >= 0 && recalls[point] >= level * RECALL_STEP; point--)
      bestPrecision = Math.max(bestPrecision, precisions[point]);
    total += bestPrecision;
  }
  return total / RECALL_LEVEL_COUNT;
}

/** Returns a class's average precision at each threshold, or undefined if it has no objects. */
function computeAveragePrecisions(ranking: ClassRanking, imageCounts: ArrayLike<number>): number[] | undefined {
  const { objectImages, detectionImages, matches } = ranking;
  const objectCount = sum(objectImages.map((image) => imageCounts[image]));
  if (!objectCount) return undefined;

  let nextRank = 0;
  let detectionCount = 0;
  const countsUpToMatch = matches.map(({ rank }) => {
    for (; nextRank <= rank; nextRank++) detectionCount += imageCounts[detectionImages[nextRank]];
    return detectionCount;
  });
  return IOU_THRESHOLDS.map((_, thresholdIndex) => {
    const bit = 1 << thresholdIndex;
    const recalls: number[] = [];
    const precisions: number[] = [];
    let correctCount = 0;
    let ignoredCount = 0;
    for (let index = 0; index < matches.length; index++) {
      const { rank, correctMask, ignoredMask } = matches[index];
      const count = imageCounts[detectionImages[rank]];
      if (ignoredMask & bit) ignoredCount += count;
      if (!(correctMask & bit) || !count) continue;
      correctCount += count;
      recalls.push(correctCount / objectCount);
      precisions.push(correctCount / (countsUpToMatch[index] - ignoredCount));
    }
    return integratePrecision(recalls, precisions);
  });
}

/** Percentages: the mean over the classes that have objects, at all ten thresholds and at the first. */
export interface MeanAveragePrecision {
  map: number;
  map50: number;
}

/**
 * Ranks the detections of a data set, and returns a function that computes its mAP. That function's argument says how
 * many times each image counts, as in a bootstrap sample. The default is once.
 */
export function createMapCalculator(
  images: readonly ImageMatches[],
): (imageCounts?: ArrayLike<number>) => MeanAveragePrecision {
  const objectImagesByLabel = new Map<number, number[]>();
  for (const [image, { objectLabels }] of images.entries()) {
    for (const label of objectLabels) {
      const objectImages = objectImagesByLabel.get(label) ?? [];
      objectImages.push(image);
      objectImagesByLabel.set(label, objectImages);
    }
  }
  const rankings = [...objectImagesByLabel].map(([label, objectImages]) => rankClass(label, objectImages, images));

  return (imageCounts = images.map(() => 1)) => {
    const byClass = rankings
      .map((ranking) => computeAveragePrecisions(ranking, imageCounts))
      .filter((precisions) => precisions !== undefined);
    const toMeanPercent = (values: number[]): number => (100 * sum(values)) / (values.length || 1);
    return { map: toMeanPercent(byClass.flat()), map50: toMeanPercent(byClass.map(([first]) => first)) };
  };
}
