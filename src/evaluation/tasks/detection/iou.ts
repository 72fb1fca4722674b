import { sum } from '../../../common/math.js';
import type { Point } from '../task.js';

/** Intersection over union, of boxes given as left, top, right and bottom. */
export function boxIou(a: readonly number[], b: readonly number[]): number {
  const area = ([left, top, right, bottom]: readonly number[]): number =>
    Math.max(0, right - left) * Math.max(0, bottom - top);
  const shared = area([Math.max(a[0], b[0]), Math.max(a[1], b[1]), Math.min(a[2], b[2]), Math.min(a[3], b[3])]);
  const either = area(a) + area(b) - shared;
  return either > 0 ? shared / either : Number(String(a) === String(b));
}

/** The corners of a box that is turned about its centre by this many radians. */
export function rotateBox([left, top, right, bottom]: readonly number[], angle: number): Point[] {
  const [x, y] = [(left + right) / 2, (top + bottom) / 2];
  const [cos, sin] = [Math.cos(angle), Math.sin(angle)];
  const corners = [
    [left, top],
    [right, top],
    [right, bottom],
    [left, bottom],
  ];
  return corners.map(([a, b]) => [x + (a - x) * cos - (b - y) * sin, y + (a - x) * sin + (b - y) * cos]);
}

const edgesOf = (polygon: readonly Point[]): [Point, Point][] =>
  polygon.map((from, at) => [from, polygon[(at + 1) % polygon.length]]);

const areaOf = (polygon: readonly Point[]): number =>
  Math.abs(sum(edgesOf(polygon).map(([a, b]) => a[0] * b[1] - b[0] * a[1]))) / 2;

/** The part of a polygon on the inner side of an edge: one step of Sutherland and Hodgman's method. */
function cutBy(polygon: readonly Point[], [from, to]: [Point, Point]): Point[] {
  const depth = ([x, y]: Point): number => (to[0] - from[0]) * (y - from[1]) - (to[1] - from[1]) * (x - from[0]);
  return edgesOf(polygon).flatMap(([a, b]): Point[] => {
    const inside = depth(a) >= 0;
    const kept = inside ? [a] : [];
    if (inside === depth(b) >= 0) return kept;
    const share = depth(a) / (depth(a) - depth(b));
    return [...kept, [a[0] + share * (b[0] - a[0]), a[1] + share * (b[1] - a[1])]];
  });
}

/** Intersection over union, of two outlines from `turned`. */
export function rotatedBoxIou(a: readonly Point[], b: readonly Point[]): number {
  const shared = areaOf(edgesOf(b).reduce(cutBy, a));
  const either = areaOf(a) + areaOf(b) - shared;
  return either > 0 ? Math.min(areaOf(a), areaOf(b), shared) / either : Number(String(a) === String(b));
}
