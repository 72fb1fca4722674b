/** Converts a box from its centre, width and height to its left, top, right and bottom. */
export function centerToCorners([x, y, width, height]: readonly number[]): number[] {
  return [x - width / 2, y - height / 2, x + width / 2, y + height / 2];
}
