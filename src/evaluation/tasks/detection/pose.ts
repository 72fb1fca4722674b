import { sigmoid } from '../columns.js';
import type { Point } from '../task.js';

export interface Keypoint {
  place: Point;
  /** How sure the model is that the point can be seen. */
  score: number;
}

/**
 * How far a point may move, as a share of the root of its object's area. At COCO's median tolerance for a joint, that is
 * a keypoint similarity (OKS) of about 0.75.
 */
const REACH = 0.11;
const VISIBLE = 0.5;
/** A point's score swings more than a box's, and only decides whether it is drawn. */
const SLACK = 0.25;

export const isVisible = ({ score }: Keypoint): boolean => score >= VISIBLE;

export function isWithinTolerance(a: Point, b: Point, area: number): boolean {
  return Math.hypot(a[0] - b[0], a[1] - b[1]) <= REACH * Math.sqrt(area);
}

/** Whether the other pose has every point that this one shows. */
export function isPosePreserved(ours: readonly Keypoint[], theirs: readonly Keypoint[], area: number): boolean {
  return ours.every(
    (point, at) =>
      !isVisible(point) ||
      (theirs[at]?.score >= point.score - SLACK && isWithinTolerance(point.place, theirs[at].place, area)),
  );
}

/** Runs of two or three columns, or of their like in one example: x, y and perhaps a score. */
export function readKeypoints(at: (i: number) => number, count: number, stride: number, logits: boolean): Keypoint[] {
  return Array.from({ length: count }, (_, point) => {
    const score = stride > 2 ? at((point + 1) * stride - 1) : 1;
    return { place: [at(point * stride), at(point * stride + 1)], score: logits ? sigmoid(score) : score };
  });
}
