import type { Feed } from '../backends/runtime/session.js';
import type { Preprocessing } from '../common/api/measures.js';
import type { ShapeOptions } from '../common/api/options.js';
import { KenosisError } from '../common/errors.js';
import { allNumbers } from '../ir/graph/dims.js';
import type { Graph } from '../ir/graph/graph.js';
import type { Value } from '../ir/graph/node.js';
import { castValues, product, type TensorData } from '../ir/graph/tensor.js';
import { readRecord } from '../ir/onnx/record.js';
import { findImageAxes, resolveSize } from './images/preprocessing.js';
import { checkInputNames, createSideInputFeed, describeInput, fitsShape, inputType } from './inputs.js';
import { isGatherIndex } from './text/padding.js';

const MAX_ELEMENTS = 2 ** 29;

function shapeOf(input: Value, given: number[] | undefined, { size, channels }: Partial<Preprocessing>): number[] {
  const remedy = `--shape ${input.name}=${(input.declared?.dims ?? ['N', 'C', 'H', 'W']).map((dim, axis) => (typeof dim === 'number' ? dim : axis ? 'N' : 1)).join('x')}`;
  if (given && !fitsShape(input, given)) {
    throw new KenosisError(
      'invalid-option',
      `Shape ${given.join('x')} does not fit input ${describeInput(input)}. Pass ${remedy}.`,
    );
  }
  const dims = [...(given ?? input.declared?.dims ?? [null, null, null, null])];
  const axes = findImageAxes(input, channels);
  if (!given && size && axes) {
    dims.splice(axes.sizeAt, 2, ...resolveSize(input, axes.sizeAt, size));
    dims.splice(axes.layout === 'NCHW' ? -3 : -1, 1, axes.channels);
  }
  return dims.map((dim, axis) => {
    if (typeof dim === 'number' || axis === 0) return typeof dim === 'number' ? dim : 1;
    throw new KenosisError(
      'invalid-option',
      `Input ${describeInput(input)} has no fixed size. Pass ${axes ? '--size HxW or ' : ''}${remedy}.`,
    );
  });
}

function madeUp(input: Value, dims: number[]): TensorData {
  if (product(dims) > MAX_ELEMENTS) {
    throw new KenosisError(
      'invalid-option',
      `Input "${input.name}" would have over ${MAX_ELEMENTS.toLocaleString('en')} values. Give a smaller shape.`,
    );
  }
  const type = inputType(input);
  // Other integers are 0, which is a valid index into anything, or 1 where they may be a mask or a length.
  const least = Number(type.startsWith('int') && !isGatherIndex(input));
  const reach = type === 'uint8' ? 256 : Number(type.startsWith('float'));
  const values = new Float32Array(product(dims)).map((_, i) => least + ((i * Math.SQRT2 + 0.5) % 1) * reach);
  return { type, dims, data: castValues(type, values) };
}

/** Sides of pictures, and lengths of anything else, that most models with open sizes take. */
const LIKELY_SIZES = { picture: [224, 256, 640], other: [16, 1, 256, 16000] };

/** The size of an open axis that the layer which reads it needs. */
function widthWanted({ consumers, declared }: Value, axis: number): number | undefined {
  for (const node of consumers) {
    const dims = node.inputs[1]?.constant?.dims;
    if (dims && node.type === 'Conv' && axis === 1) return dims[1] * node.number('group', 1);
    if (dims && node.type === 'MatMul' && axis + 1 === declared?.dims?.length) return dims.at(-2);
  }
  return undefined;
}

/** Feeds to try one after another, for a model that came with no samples. */
export function* generateTrialFeeds(graph: Graph, { size, inputs }: ShapeOptions): Generator<Feed> {
  const side = createSideInputFeed(graph, inputs);
  for (const attempt of LIKELY_SIZES.other.keys()) {
    const entries = graph.inputs.map((input) => {
      const axes = input.declared?.dims?.length === 4 ? findImageAxes(input) : undefined;
      const likely = axes ? LIKELY_SIZES.picture : LIKELY_SIZES.other;
      const open = likely[attempt % likely.length];
      const dims = (input.declared?.dims ?? [1, open]).map((dim, axis) =>
        typeof dim === 'number' ? dim : axis ? (widthWanted(input, axis) ?? open) : 1,
      );
      if (axes && size) dims.splice(axes.sizeAt, 2, ...resolveSize(input, axes.sizeAt, size));
      if (axes) dims.splice(axes.layout === 'NCHW' ? -3 : -1, 1, axes.channels);
      return [input.name, side[input.name] ?? madeUp(input, dims)];
    });
    yield Object.fromEntries(entries);
  }
}

/** The shape that was given for an input, or that follows from those given for others with the same names for sizes. */
export function resolveRequestedShape(
  { inputs }: Graph,
  input: Value,
  shapes: ShapeOptions['shapes'] = {},
): number[] | undefined {
  if (Object.hasOwn(shapes, input.name)) return shapes[input.name];
  const named = new Map<unknown, number>();
  for (const { name, declared } of inputs.filter((other) => Object.hasOwn(shapes, other.name)))
    for (const [axis, dim] of declared?.dims?.entries() ?? [])
      if (typeof dim === 'string') named.set(dim, shapes[name][axis]);
  const dims = input.declared?.dims?.map((dim) => named.get(dim) ?? dim);
  return allNumbers(dims) ? [...dims] : undefined;
}

/** Inputs to time models with, when there are no samples. Sizes that one of them records serve them all. */
export function syntheticFeeds(models: readonly { graph: Graph; name: string }[], options: ShapeOptions): Feed[] {
  const records = models.map(({ graph, name }) => readRecord(graph, name));
  const has = (graph: Graph, name: string): boolean => graph.inputs.some((input) => input.name === name);
  checkInputNames(
    models.map(({ graph }) => graph),
    options,
  );
  const recorded = records.find((record) => record?.preprocessing)?.preprocessing;
  const picture = { size: options.size ?? recorded?.size, channels: recorded?.channels };
  const values = Object.entries({ ...records.find((record) => record)?.inputs, ...options.inputs });
  return models.map(({ graph }) => {
    const side = createSideInputFeed(graph, Object.fromEntries(values.filter(([name]) => has(graph, name))));
    const entries = graph.inputs.map((input) => {
      const open = input.declared?.dims?.slice(1).some((dim) => typeof dim !== 'number') ?? true;
      return [
        input.name,
        side[input.name] ??
          madeUp(input, shapeOf(input, resolveRequestedShape(graph, input, options.shapes), open ? picture : {})),
      ];
    });
    return Object.fromEntries(entries);
  });
}
