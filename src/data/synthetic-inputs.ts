/**
 * Synthetic inputs, for running or timing a model when the user gives no samples. "Side inputs" are those whose values
 * the user sets with `--input`, or that a quantized model's metadata records. A "feed" holds the input tensors of one
 * model run. An input's `declared` shape is the one in the ONNX file, where a dimension that is not a number is
 * dynamic.
 */

import type { NamedTensors } from '../backends/runtime/session.js';
import type { Preprocessing } from '../common/api/measures.js';
import type { ShapeOptions } from '../common/api/options.js';
import { KenosisError } from '../common/errors.js';
import { allNumbers } from '../ir/graph/dims.js';
import type { Graph } from '../ir/graph/graph.js';
import type { Value } from '../ir/graph/node.js';
import { castValues, product, type TensorData } from '../ir/graph/tensor.js';
import { readKenosisMetadata } from '../ir/onnx/record.js';
import { TRIAL_SIZE_DEFAULTS } from './defaults.js';
import { findImageAxes, resolveSize } from './images/preprocessing.js';
import { checkInputNames, createSideInputFeed, describeInput, fitsShape, inputType } from './inputs.js';
import { isGatherIndex } from './text/padding.js';

/** The most elements of one synthetic tensor, which is 2 GiB of float32. */
const MAX_ELEMENTS = 2 ** 29;

/** Formats the `--shape` flag that an error message suggests for an input. */
function suggestShapeFlag(input: Value): string {
  const dims = (input.declared?.dims ?? ['N', 'C', 'H', 'W']).map((dim, axis) => {
    if (typeof dim === 'number') return dim;
    return axis === 0 ? 1 : 'N';
  });
  return `--shape ${input.name}=${dims.join('x')}`;
}

/**
 * Resolves an input's shape from `--shape`, or else from its declaration and the image size. A dynamic batch axis gets
 * size 1.
 *
 * @throws KenosisError if the requested shape does not fit, or another axis remains dynamic.
 */
function resolveShape(
  input: Value,
  requested: number[] | undefined,
  { size, channels }: Partial<Preprocessing>,
): number[] {
  const remedy = suggestShapeFlag(input);
  if (requested && !fitsShape(input, requested)) {
    throw new KenosisError(
      'invalid-option',
      `Shape ${requested.join('x')} does not fit input ${describeInput(input)}. Pass ${remedy}.`,
    );
  }
  const dims = [...(requested ?? input.declared?.dims ?? [null, null, null, null])];
  const imageAxes = findImageAxes(input, channels);
  if (!requested && size && imageAxes) {
    dims.splice(imageAxes.heightAxis, 2, ...resolveSize(input, imageAxes.heightAxis, size));
    const channelAxis = imageAxes.layout === 'NCHW' ? -3 : -1;
    dims.splice(channelAxis, 1, imageAxes.channels);
  }
  return dims.map((dim, axis) => {
    if (typeof dim === 'number') return dim;
    if (axis === 0) return 1;
    throw new KenosisError(
      'invalid-option',
      `Input ${describeInput(input)} has no fixed size. Pass ${imageAxes ? '--size HxW or ' : ''}${remedy}.`,
    );
  });
}

/**
 * Creates deterministic values for an input. Floats are spread over [0, 1), and uint8 over [0, 256). A signed integer
 * that is not a Gather index is 1, since it may be a mask or a length. Anything else is 0, a valid index.
 */
function createSyntheticTensor(input: Value, dims: number[]): TensorData {
  if (product(dims) > MAX_ELEMENTS) {
    throw new KenosisError(
      'invalid-option',
      `Input "${input.name}" would have over ${MAX_ELEMENTS.toLocaleString('en')} values. Give a smaller shape.`,
    );
  }
  const type = inputType(input);
  const minimum = Number(type.startsWith('int') && !isGatherIndex(input));
  const valueRange = type === 'uint8' ? 256 : Number(type.startsWith('float'));
  // The fractional parts of multiples of an irrational number are spread evenly over [0, 1).
  const values = new Float32Array(product(dims)).map((_, i) => minimum + ((i * Math.SQRT2 + 0.5) % 1) * valueRange);
  return { type, dims, data: castValues(type, values) };
}

/** Returns the size of a dynamic axis if the weight of a Conv or MatMul that reads the input dictates it. */
function findSizeRequiredByWeight({ consumers, declared }: Value, axis: number): number | undefined {
  for (const node of consumers) {
    const weightDims = node.inputs[1]?.constant?.dims;
    if (weightDims && node.type === 'Conv' && axis === 1) return weightDims[1] * node.number('group', 1);
    if (weightDims && node.type === 'MatMul' && axis + 1 === declared?.dims?.length) return weightDims.at(-2);
  }
  return undefined;
}

/** Yields synthetic feeds with different sizes for the dynamic axes, to be tried until the model accepts one. */
export function* generateTrialFeeds(graph: Graph, { size, inputs }: ShapeOptions): Generator<NamedTensors> {
  const sideInputs = createSideInputFeed(graph, inputs);
  // The sizes to try: for an image's height and width, and for the dynamic axes of any other input.
  const { imageSides, waveformLength } = TRIAL_SIZE_DEFAULTS;
  const takesTokens = graph.inputs.some(isGatherIndex);
  const otherLengths = [...TRIAL_SIZE_DEFAULTS.otherLengths, ...(takesTokens ? [] : [waveformLength])];
  for (const attempt of otherLengths.keys()) {
    const entries = graph.inputs.map((input) => {
      const imageAxes = input.declared?.dims?.length === 4 ? findImageAxes(input) : undefined;
      const trialSizes = imageAxes ? imageSides : otherLengths;
      const trialSize = trialSizes[attempt % trialSizes.length];
      const dims = (input.declared?.dims ?? [1, trialSize]).map((dim, axis) => {
        if (typeof dim === 'number') return dim;
        return axis === 0 ? 1 : (findSizeRequiredByWeight(input, axis) ?? trialSize);
      });
      if (imageAxes) {
        if (size) dims.splice(imageAxes.heightAxis, 2, ...resolveSize(input, imageAxes.heightAxis, size));
        const channelAxis = imageAxes.layout === 'NCHW' ? -3 : -1;
        dims.splice(channelAxis, 1, imageAxes.channels);
      }
      return [input.name, sideInputs[input.name] ?? createSyntheticTensor(input, dims)];
    });
    yield Object.fromEntries(entries);
  }
}

/**
 * Returns the shape that `--shape` gives an input, directly or through other inputs with the same named axes. Returns
 * undefined if an axis remains dynamic.
 */
export function resolveRequestedShape(
  { inputs }: Graph,
  input: Value,
  shapes: ShapeOptions['shapes'] = {},
): number[] | undefined {
  if (Object.hasOwn(shapes, input.name)) return shapes[input.name];
  const sizeByAxisName = new Map<unknown, number>();
  for (const { name, declared } of inputs.filter((other) => Object.hasOwn(shapes, other.name)))
    for (const [axis, dim] of declared?.dims?.entries() ?? [])
      if (typeof dim === 'string') sizeByAxisName.set(dim, shapes[name][axis]);
  const dims = input.declared?.dims?.map((dim) => sizeByAxisName.get(dim) ?? dim);
  return allNumbers(dims) ? [...dims] : undefined;
}

/**
 * Creates one synthetic feed for each model, for timing them. An image size or side input that one quantized model
 * records in its metadata applies to all the models.
 */
export function createTimingFeeds(
  models: readonly { graph: Graph; name: string }[],
  options: ShapeOptions,
): NamedTensors[] {
  const metadataByModel = models.map(({ graph, name }) => readKenosisMetadata(graph, name));
  const hasInput = (graph: Graph, name: string): boolean => graph.inputs.some((input) => input.name === name);
  checkInputNames(
    models.map(({ graph }) => graph),
    options,
  );
  const recordedPreprocessing = metadataByModel.find((metadata) => metadata?.preprocessing)?.preprocessing;
  const imageShape = { size: options.size ?? recordedPreprocessing?.size, channels: recordedPreprocessing?.channels };
  const sideInputValues = Object.entries({
    ...metadataByModel.find((metadata) => metadata)?.inputs,
    ...options.inputs,
  });
  return models.map(({ graph }) => {
    const sideInputs = createSideInputFeed(
      graph,
      Object.fromEntries(sideInputValues.filter(([name]) => hasInput(graph, name))),
    );
    const entries = graph.inputs.map((input) => {
      const hasDynamicSize = input.declared?.dims?.slice(1).some((dim) => typeof dim !== 'number') ?? true;
      return [
        input.name,
        sideInputs[input.name] ??
          createSyntheticTensor(
            input,
            resolveShape(input, resolveRequestedShape(graph, input, options.shapes), hasDynamicSize ? imageShape : {}),
          ),
      ];
    });
    return Object.fromEntries(entries);
  });
}
