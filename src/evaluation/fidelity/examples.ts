import type { Feed } from '../../backends/runtime/session.js';
import { sum } from '../../common/math.js';
import type { Sample } from '../../data/dataset.js';
import { isMaskName } from '../../data/text/texts.js';
import { asFloats, type ElementType, type TensorData } from '../../ir/graph/tensor.js';
import type { Example } from '../tasks/task.js';

const INDEX_TYPES: readonly ElementType[] = ['int32', 'int64', 'uint32', 'uint64', 'bool'];

/** The mask of a text that has padding. */
export function findPaddingMask(feed: Feed): TensorData | undefined {
  const [, mask] = Object.entries(feed).find(([name, { dims }]) => isMaskName(name) && dims.length === 2) ?? [];
  return mask && asFloats(mask).includes(0) ? mask : undefined;
}

export function toExample(outputs: Feed, feed: Feed = {}): Example {
  const mask = findPaddingMask(feed);
  const entries = Object.entries(outputs).map(([name, tensor]) => {
    const { dims, type } = tensor;
    const hasTokens = mask && String(dims.slice(0, 2)) === String(mask.dims);
    const output = { dims, values: asFloats(tensor), integer: INDEX_TYPES.includes(type) };
    return [name, hasTokens ? { ...output, mask: asFloats(mask) } : output];
  });
  return Object.fromEntries(entries);
}

/** One run's outputs for each example in it. Where some output has no row for each, the run is one example. */
export function splitIntoExamples({ names, feed }: Omit<Sample, 'id'>, outputs: Feed): Example[] {
  const batch = Math.max(...Object.values(feed).map(({ dims }) => (dims.length > 1 ? dims[0] : 1)));
  const whole = Object.entries(toExample(outputs, feed));
  const byRow = whole.some(([, { dims }]) => dims.length > 1) && whole.every(([, { dims }]) => dims[0] === batch);
  if (!byRow || batch < 2) return [Object.fromEntries(whole)];
  // One name may stand for a whole batch. With several, any rows past them are repeats.
  return Array.from({ length: names.length > 1 ? names.length : batch }, (_, row) => {
    const own = (all: Float32Array): Float32Array =>
      all.subarray((row * all.length) / batch, ((row + 1) * all.length) / batch);
    const entries = whole.map(([name, { dims, values, integer, mask }]) => [
      name,
      { dims: dims.with(0, 1), values: own(values), integer, mask: mask && own(mask) },
    ]);
    return Object.fromEntries(entries);
  });
}

export function countValues(outputs: Feed): number {
  return sum(Object.values(outputs).map(({ data }) => data.length));
}
