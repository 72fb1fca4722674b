import type { Sample } from '../../data/dataset.js';
import { asFloats, type ElementType } from '../../graph/tensor.js';
import type { Feed } from '../../runtime/session.js';
import { sum } from '../../support/math.js';
import type { Example } from '../answers/task.js';

const INDEX_TYPES: readonly ElementType[] = ['int32', 'int64', 'uint32', 'uint64', 'bool'];

export function asExample(outputs: Feed): Example {
  const entries = Object.entries(outputs).map(([name, tensor]) => [
    name,
    { dims: tensor.dims, values: asFloats(tensor), integer: INDEX_TYPES.includes(tensor.type) },
  ]);
  return Object.fromEntries(entries);
}

/** One run's outputs for each example in it. Where some output has no row for each, the run is one example. */
export function examplesOf({ names, feed }: Sample, outputs: Feed): Example[] {
  const batch = Math.max(...Object.values(feed).map(({ dims }) => (dims.length > 1 ? dims[0] : 1)));
  const whole = Object.entries(asExample(outputs));
  const byRow = whole.some(([, { dims }]) => dims.length > 1) && whole.every(([, { dims }]) => dims[0] === batch);
  if (!byRow || batch < 2) return [Object.fromEntries(whole)];
  // One name may stand for a whole batch. With several, any rows past them are repeats.
  return Array.from({ length: names.length > 1 ? names.length : batch }, (_, row) => {
    const entries = whole.map(([name, { dims, values, integer }]) => {
      const size = values.length / batch;
      return [name, { dims: dims.with(0, 1), values: values.subarray(row * size, (row + 1) * size), integer }];
    });
    return Object.fromEntries(entries);
  });
}

export function valueCount(outputs: Feed): number {
  return sum(Object.values(outputs).map(({ data }) => data.length));
}
