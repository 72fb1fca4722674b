/** Detects a calibration set without variety, such as copies of one file or video frames of a still scene. */

import type { Dataset } from '../../data/dataset.js';
import { asFloats, type TensorData } from '../../ir/graph/tensor.js';

const SAMPLES_TO_COMPARE = 12;
/**
 * A shift of the flat data, in elements, that moves an image by a few pixels. It is a multiple of 3 and 4, so in NHWC
 * too each value is compared with one of the same channel.
 */
const SMALL_SHIFT_ELEMENTS = 24;
/**
 * Samples a and b are near-duplicates if ‖a - b‖² ≤ this × ‖a - shifted a‖², that is, if they differ much less than a
 * sample differs from a slightly shifted copy of itself.
 */
const MAX_SQUARED_DISTANCE_RATIO = 0.05;
/** A tensor with at least this many elements is subsampled. */
const SUBSAMPLING_THRESHOLD_ELEMENTS = 2 ** 14;

/**
 * Returns the squared distance between `a` and `b` shifted by `shift` elements, over a regular subset of the elements
 * if `a` is large.
 */
function computeSquaredDistance(a: Float32Array, b: Float32Array, shift: number): number {
  // The step is odd, so that in an image of even width it does not keep hitting the same columns.
  const step = 1 + 2 * Math.floor(a.length / SUBSAMPLING_THRESHOLD_ELEMENTS);
  let total = 0;
  for (let i = 0; i + shift < a.length; i += step) total += (a[i] - b[i + shift]) ** 2;
  return total;
}

function isNearDuplicate(first: TensorData, other: TensorData): boolean {
  if (String(first.dims) !== String(other.dims)) return false;
  const firstValues = asFloats(first);
  // Signed integers are usually token ids, for which only equality means anything.
  const tolerance = first.type.startsWith('int')
    ? 0
    : MAX_SQUARED_DISTANCE_RATIO * computeSquaredDistance(firstValues, firstValues, SMALL_SHIFT_ELEMENTS);
  return computeSquaredDistance(firstValues, asFloats(other), 0) <= tolerance;
}

/** Returns whether there are at least two samples, and all that are compared are nearly the same as the first. */
export async function areSamplesNearDuplicates(data: Dataset): Promise<boolean> {
  let firstFeed: Record<string, TensorData> | undefined;
  let sampleCount = 0;
  for await (const { feed } of data.subsample(SAMPLES_TO_COMPARE).stream('Reading samples')) {
    firstFeed ??= feed;
    if (!Object.entries(firstFeed).every(([name, tensor]) => isNearDuplicate(tensor, feed[name]))) return false;
    sampleCount++;
  }
  return sampleCount > 1;
}
