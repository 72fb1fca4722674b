import { expect, test } from 'vitest';
import { fitImage } from '../../src/data/images/resize.js';

const image = { width: 2, height: 1, channels: 3, pixels: new Uint8Array(6).fill(9) };
const mean = [0.485, 0.456, 0.406];

test.each([
  ['the nearest to the mean is exactly the mean', [124, 116, 104], mean.map((value) => Math.fround(255 * value))],
  ['any other stays as it is', [124, 116, 105], [124, 116, 105]],
])('as a padding colour, %s', (_, fill, expected) => {
  const { pixels } = fitImage(image, { size: [2, 2], resize: 'corner', fill, mean });
  expect([...pixels]).toEqual([...image.pixels, ...expected, ...expected]);
});
