/** Reads the keypoints of one pose, and compares two poses. */

import { sigmoid } from '../columns.js';
import type { Point } from '../task.js';

export interface Keypoint {
  /** The keypoint's coordinates. */
  position: Point;
  /** The probability that the keypoint is visible. */
  score: number;
}

/**
 * How far a keypoint may move, as a fraction of the square root of its object's area. At COCO's median tolerance for a joint,
 * this is an object keypoint similarity (OKS) of about 0.75.
 */
const MAX_RELATIVE_DISTANCE = 0.11;
const VISIBILITY_THRESHOLD = 0.5;
/**
 * How far a visibility score may drop while the keypoint still matches. It is generous, since the score is noisy and
 * only decides whether the keypoint is drawn.
 */
const VISIBILITY_TOLERANCE = 0.25;

export const isVisible = ({ score }: Keypoint): boolean => score >= VISIBILITY_THRESHOLD;

/** Returns whether two positions count as the same keypoint of an object with this area. */
export function isSameKeypointPosition(a: Point, b: Point, objectArea: number): boolean {
  return Math.hypot(a[0] - b[0], a[1] - b[1]) <= MAX_RELATIVE_DISTANCE * Math.sqrt(objectArea);
}

/** Returns whether `other` has every visible keypoint of `pose`, with a similar score and position. */
export function isPosePreserved(pose: readonly Keypoint[], other: readonly Keypoint[], objectArea: number): boolean {
  return pose.every((keypoint, i) => {
    if (!isVisible(keypoint)) return true;
    const keepsScore = other[i]?.score >= keypoint.score - VISIBILITY_TOLERANCE;
    return keepsScore && isSameKeypointPosition(keypoint.position, other[i].position, objectArea);
  });
}

/**
 * Reads keypoints from a flat list. Each has `valuesPerKeypoint` values: x, y and, if there are more, a final
 * visibility score.
 */
export function readKeypoints(
  readValue: (index: number) => number,
  keypointCount: number,
  valuesPerKeypoint: number,
  scoresAreLogits: boolean,
): Keypoint[] {
  return Array.from({ length: keypointCount }, (_, keypoint) => {
    const start = keypoint * valuesPerKeypoint;
    const score = valuesPerKeypoint > 2 ? readValue(start + valuesPerKeypoint - 1) : 1;
    return { position: [readValue(start), readValue(start + 1)], score: scoresAreLogits ? sigmoid(score) : score };
  });
}
