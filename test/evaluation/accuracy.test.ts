/** Tests the arithmetic of mAP, of the paired intervals, and of the limit on a drop. */

import { expect, test } from 'vitest';
import { checkAccuracyDrop, createAccuracy } from '../../src/evaluation/accuracy/accuracy.js';
import { createMapCalculator, matchDetections } from '../../src/evaluation/accuracy/average-precision.js';
import {
  bootstrapDropInterval,
  computeProportionDropInterval,
} from '../../src/evaluation/accuracy/paired-intervals.js';
import { noisyDetections } from '../support/detections.js';

const matchAll = (images) => images.map(({ detections, truth }) => matchDetections(detections, truth));

// pycocotools' COCOeval gave these figures for the same boxes.
test.each([
  [1, 25.726869, 40.169393],
  [2, 21.447084, 33.994347],
  [3, 25.18905, 41.279994],
])('mAP with seed %i is that of pycocotools', (seed, map, map50) =>
  expect(createMapCalculator(matchAll(noisyDetections(60, seed)))()).toEqual({
    map: expect.closeTo(map, 4),
    map50: expect.closeTo(map50, 4),
  }),
);

test('counting an image several times is the same as repeating it', () => {
  const images = matchAll(noisyDetections(30));
  const counts = images.map((_, index) => index % 3);
  const repeated = images.flatMap((image, index) => Array(counts[index]).fill(image));
  expect(createMapCalculator(images)(counts).map).toBeCloseTo(createMapCalculator(repeated)().map, 9);
});

test('the bootstrap and the closed form agree on a proportion', () => {
  const changes = [...Array(60).fill(1), ...Array(20).fill(-1), ...Array(920).fill(0)];
  const [low, high] = bootstrapDropInterval(
    1000,
    (counts) => changes.reduce((total, change, i) => total + change * counts[i], 0) / 10,
  );
  // 4 ± 1.96 · √(80 - 40² / 1000) / 10
  expect(computeProportionDropInterval(60, 20, 1000)).toEqual([expect.closeTo(2.25, 1), expect.closeTo(5.74, 1)]);
  expect(Math.max(Math.abs(low - 2.26), Math.abs(high - 5.74))).toBeLessThan(0.2);
});

test('models that never differ on few samples still have a wide interval', () =>
  expect(computeProportionDropInterval(0, 0, 48)).toEqual([expect.closeTo(-3.92, 2), expect.closeTo(3.92, 2)]));

test('a drop of exactly the limit passes, whatever the rounding', () => {
  for (let right = 3; right <= 600; right++)
    expect(checkAccuracyDrop(createAccuracy('top-1', (100 * right) / 600, (100 * (right - 3)) / 600), 0.5).passed).toBe(
      true,
    );
});

test.each([
  [0.1, false, undefined],
  [0.5, false, 'as small as 0.20'],
  [1.5, true, 'as large as 1.80'],
  [2, true, undefined],
])('a limit of %f on a drop of 1 ± 0.8 says whether more labels could overturn it', (limit, passed, note) => {
  const check = checkAccuracyDrop({ ...createAccuracy('top-1', 80, 79), interval: [0.2, 1.8], samples: 500 }, limit);
  expect([check.passed, check.note?.replace(/.*could be /, '')]).toEqual([passed, note]);
});
