/** Intersection over union (IoU) of upright and of rotated boxes. */

import { sum } from '../../../common/math.js';
import type { Point } from '../task.js';

type Edge = [from: Point, to: Point];

/** Returns the IoU of two boxes given as left, top, right and bottom. Boxes without area have an IoU of 1 if they are equal. */
export function boxIou(a: readonly number[], b: readonly number[]): number {
  const area = ([left, top, right, bottom]: readonly number[]): number =>
    Math.max(0, right - left) * Math.max(0, bottom - top);
  const intersection = area([Math.max(a[0], b[0]), Math.max(a[1], b[1]), Math.min(a[2], b[2]), Math.min(a[3], b[3])]);
  const union = area(a) + area(b) - intersection;
  return union > 0 ? intersection / union : Number(String(a) === String(b));
}

/** Returns the vertices of a box that is rotated about its center. */
export function rotateBox([left, top, right, bottom]: readonly number[], radians: number): Point[] {
  const centerX = (left + right) / 2;
  const centerY = (top + bottom) / 2;
  const cos = Math.cos(radians);
  const sin = Math.sin(radians);
  const vertices = [
    [left, top],
    [right, top],
    [right, bottom],
    [left, bottom],
  ];
  return vertices.map(([x, y]) => {
    const dx = x - centerX;
    const dy = y - centerY;
    return [centerX + dx * cos - dy * sin, centerY + dx * sin + dy * cos];
  });
}

const listEdges = (polygon: readonly Point[]): Edge[] =>
  polygon.map((from, i) => [from, polygon[(i + 1) % polygon.length]]);

/** Returns a polygon's area, by the shoelace formula. */
const computePolygonArea = (polygon: readonly Point[]): number =>
  Math.abs(sum(listEdges(polygon).map(([[x1, y1], [x2, y2]]) => x1 * y2 - x2 * y1))) / 2;

/** Returns the part of a polygon on the inner side of an edge. This is one step of Sutherland-Hodgman clipping. */
function clipPolygon(polygon: readonly Point[], [[fromX, fromY], [toX, toY]]: Edge): Point[] {
  // The cross product is proportional to the distance from the edge, and positive on its inner side.
  const signedDistance = ([x, y]: Point): number => (toX - fromX) * (y - fromY) - (toY - fromY) * (x - fromX);
  return listEdges(polygon).flatMap(([start, end]): Point[] => {
    const isStartInside = signedDistance(start) >= 0;
    const isEndInside = signedDistance(end) >= 0;
    const vertices = isStartInside ? [start] : [];
    if (isStartInside === isEndInside) return vertices;
    const fraction = signedDistance(start) / (signedDistance(start) - signedDistance(end));
    const crossing: Point = [start[0] + fraction * (end[0] - start[0]), start[1] + fraction * (end[1] - start[1])];
    return [...vertices, crossing];
  });
}

/** Returns the IoU of two polygons from `rotateBox`. */
export function rotatedBoxIou(a: readonly Point[], b: readonly Point[]): number {
  const areaA = computePolygonArea(a);
  const areaB = computePolygonArea(b);
  const intersection = computePolygonArea(listEdges(b).reduce(clipPolygon, a));
  const union = areaA + areaB - intersection;
  // The edges of a box that has collapsed to a point clip nothing, so the intersection is capped by both areas.
  return union > 0 ? Math.min(areaA, areaB, intersection) / union : Number(String(a) === String(b));
}
