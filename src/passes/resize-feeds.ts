import type { Feed } from '../backends/runtime/session.js';
import { sum } from '../common/math.js';
import type { Value } from '../ir/graph/node.js';
import { ARRAY_TYPES, product, type TensorData } from '../ir/graph/tensor.js';

/** Repeats or crops each axis, from its place in `starts` on. */
export function tileOrCrop(
  { type, dims, data }: TensorData,
  to: readonly number[],
  starts: readonly number[] = [],
): TensorData {
  if (String(dims) === String(to)) return { type, dims, data };
  const result = new ARRAY_TYPES[type](product(to));
  const fill = (axis: number, from: number, at: number): void => {
    if (axis === dims.length) {
      result[at] = data[from];
      return;
    }
    const start = starts[axis] ?? 0;
    for (let i = 0; i < to[axis]; i++)
      fill(axis + 1, from * dims[axis] + ((start + i) % dims[axis]), at * to[axis] + i);
  };
  if (data.length) fill(0, 0, 0);
  return { type, dims: to, data: result };
}

type Change = (size: number) => number;

/** Most networks take only multiples of their total stride. Smaller sizes come first, since they cost less to run. */
const SIZE_CHANGES: Change[] = [
  (size) => (size > 64 ? 32 * Math.ceil(size / 64) : size + 1),
  (size) => (size > 64 ? size - 32 : size + 32),
  (size) => (size % 2 || size <= 64 ? 2 * size : size / 2),
];

const unchanged: Change = (size) => size;
const otherBatch: Change = (size) => (size === 1 ? 3 : 2 * size);

/** A larger trial would set the peak memory of the whole run. */
const MOST_VALUES = 2 ** 21;

const valuesIn = (feed: Feed): number => sum(Object.values(feed).map(({ data }) => data.length));

/** The sample at other sizes of the model's open axes, from the most unlike. The model may refuse any of them. */
export function* generateResizedFeeds(inputs: readonly Value[], feed: Feed): Generator<Feed> {
  const changes = [otherBatch, unchanged].flatMap((batch) =>
    [...SIZE_CHANGES, unchanged].map((size) => ({ batch, size })),
  );
  const tried = new Set([String(inputs.map(({ name }) => feed[name].dims))]);
  for (const { batch, size } of changes) {
    const shapes = inputs.map(({ name, declared }) =>
      feed[name].dims.map((now, axis) =>
        typeof declared?.dims?.[axis] === 'number' ? now : (axis ? size : batch)(now),
      ),
    );
    if (tried.has(String(shapes)) || sum(shapes.map(product)) > Math.max(MOST_VALUES, valuesIn(feed))) continue;
    tried.add(String(shapes));
    yield Object.fromEntries(inputs.map(({ name }, index) => [name, tileOrCrop(feed[name], shapes[index])]));
  }
}
