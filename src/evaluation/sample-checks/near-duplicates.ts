import type { Dataset } from '../../data/dataset.js';
import { asFloats, type TensorData } from '../../ir/graph/tensor.js';

const COMPARED = 12;
/** In values. It is a few pixels in either layout, and stays in one channel. */
const NEARBY = 24;
/** Unlike samples differ from each other more than nearby values within one do. */
const ALIKE = 0.05;
/** Enough values of each to tell. */
const MOST_VALUES = 2 ** 14;

function distance(a: Float32Array, b: Float32Array, offset: number): number {
  const step = 1 + 2 * Math.floor(a.length / MOST_VALUES);
  let total = 0;
  for (let i = 0; i + offset < a.length; i += step) total += (a[i] - b[i + offset]) ** 2;
  return total;
}

function isAlike(first: TensorData, other: TensorData): boolean {
  if (String(first.dims) !== String(other.dims)) return false;
  const [a, b] = [first, other].map(asFloats);
  return distance(a, b, 0) <= (first.type.startsWith('int') ? 0 : ALIKE * distance(a, a, NEARBY));
}

/** Whether the samples are copies of one, or all but so, as the frames of a still scene are. */
export async function areSamplesNearDuplicates(data: Dataset): Promise<boolean> {
  let first: Record<string, TensorData> | undefined;
  let compared = 0;
  for await (const { feed } of data.take(COMPARED).stream('Reading samples')) {
    first ??= feed;
    if (!Object.entries(first).every(([name, tensor]) => isAlike(tensor, feed[name]))) return false;
    compared++;
  }
  return compared > 1;
}
