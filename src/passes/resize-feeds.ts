/**
 * Derives inputs of other shapes from a sample, to test a graph at other sizes of its dynamic axes. A *feed* is the set
 * of input tensors for one run, by name.
 */

import type { NamedTensors } from '../backends/runtime/session.js';
import { sum } from '../common/math.js';
import type { Value } from '../ir/graph/node.js';
import { ARRAY_TYPES, product, type TensorData } from '../ir/graph/tensor.js';

/**
 * Returns a tensor of shape `newDims`, made by repeating or cropping each axis. `starts` gives the index at which each
 * axis of the source starts to be read, and defaults to 0.
 */
export function tileOrCrop(
  { type, dims, data }: TensorData,
  newDims: readonly number[],
  starts: readonly number[] = [],
): TensorData {
  if (String(dims) === String(newDims)) return { type, dims, data };
  const result = new ARRAY_TYPES[type](product(newDims));
  // `sourceIndex` and `resultIndex` are row-major positions within the axes before `axis`.
  const fill = (axis: number, sourceIndex: number, resultIndex: number): void => {
    if (axis === dims.length) {
      result[resultIndex] = data[sourceIndex];
      return;
    }
    const start = starts[axis] ?? 0;
    for (let i = 0; i < newDims[axis]; i++) {
      fill(axis + 1, sourceIndex * dims[axis] + ((start + i) % dims[axis]), resultIndex * newDims[axis] + i);
    }
  };
  if (data.length) fill(0, 0, 0);
  return { type, dims: newDims, data: result };
}

/** Maps the size of an axis in the sample to another size to try. */
type SizeChange = (size: number) => number;

/** Most convolutional networks accept only multiples of their total stride, which is typically this many pixels. */
const TYPICAL_STRIDE = 32;
/** An axis up to this size counts as small, and every entry of `SIZE_CHANGES` grows it. */
const MAX_SMALL_AXIS_SIZE = 2 * TYPICAL_STRIDE;

/**
 * The changes to try on the axes other than the batch. Those that give smaller inputs come first, as they run faster.
 */
const SIZE_CHANGES: SizeChange[] = [
  // Halve the size and round it up to a multiple of the stride, or add 1 to a small size.
  (size) => (size > MAX_SMALL_AXIS_SIZE ? TYPICAL_STRIDE * Math.ceil(size / (2 * TYPICAL_STRIDE)) : size + 1),
  // Subtract one stride, or add one stride to a small size.
  (size) => (size > MAX_SMALL_AXIS_SIZE ? size - TYPICAL_STRIDE : size + TYPICAL_STRIDE),
  // Halve the size exactly, or double a small or odd size.
  (size) => (size % 2 || size <= MAX_SMALL_AXIS_SIZE ? 2 * size : size / 2),
];

const keepSize: SizeChange = (size) => size;
const growBatch: SizeChange = (size) => (size === 1 ? 3 : 2 * size);

/**
 * The most elements in a resized feed, unless the sample has more. Testing a larger feed could take more memory than
 * the quantization itself.
 */
const MAX_FEED_ELEMENTS = 2 ** 21;

const countElements = (feed: NamedTensors): number => sum(Object.values(feed).map(({ data }) => data.length));

/**
 * Yields the sample at other sizes of the inputs' dynamic axes. Variants that change both the batch and the other axes
 * come first. The model may reject any of them.
 */
export function* generateResizedFeeds(inputs: readonly Value[], feed: NamedTensors): Generator<NamedTensors> {
  const variants = [growBatch, keepSize].flatMap((changeBatch) =>
    [...SIZE_CHANGES, keepSize].map((changeSize) => ({ changeBatch, changeSize })),
  );
  const maxElements = Math.max(MAX_FEED_ELEMENTS, countElements(feed));
  const triedShapes = new Set([String(inputs.map(({ name }) => feed[name].dims))]);
  for (const { changeBatch, changeSize } of variants) {
    const shapes = inputs.map(({ name, declared }) =>
      feed[name].dims.map((size, axis) => {
        const isStatic = typeof declared?.dims?.[axis] === 'number';
        if (isStatic) return size;
        return axis === 0 ? changeBatch(size) : changeSize(size);
      }),
    );
    if (triedShapes.has(String(shapes)) || sum(shapes.map(product)) > maxElements) continue;
    triedShapes.add(String(shapes));
    yield Object.fromEntries(inputs.map(({ name }, index) => [name, tileOrCrop(feed[name], shapes[index])]));
  }
}
