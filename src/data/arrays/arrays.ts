/**
 * Reads samples from NumPy .npy and .npz files. An array may hold one sample or a stack of them, with or without a
 * batch axis, so its shape is matched against the model's input to tell which.
 *
 * A "sample" here is one data set item. A "stack" is an array whose first axis enumerates samples. A `Value` is a graph
 * input, and its `declared` type and shape are those in the ONNX file, where a dimension that is not a number is
 * dynamic.
 */

import { statSync } from 'node:fs';
import {
  createOutOfMemoryError,
  describeError,
  KenosisError,
  OUT_OF_MEMORY_PATTERN,
  required,
} from '../../common/errors.js';
import { readRange } from '../../common/files.js';
import type { Value } from '../../ir/graph/node.js';
import { product, type TensorData } from '../../ir/graph/tensor.js';
import type { DatasetItem } from '../dataset.js';
import { convertTensor, describeInput, fitsShape, inputType } from '../inputs.js';
import { type NpyArray, openNpy } from './npy.js';
import { openNpz } from './npz.js';

/**
 * The most samples that a file may claim for each byte of its size. A sample with a zero-length axis takes no space, so
 * a tiny file could otherwise claim billions of them.
 */
const MAX_SAMPLES_PER_FILE_BYTE = 1000;

/** One way to divide an array into samples: their number, and the shape of each. */
interface SampleLayout {
  sampleCount: number;
  dims: number[];
}

/** Runs `read`, and turns a failure into an error that names the file. */
async function withFileErrors<T>(path: string, read: () => Promise<T>): Promise<T> {
  try {
    return await read();
  } catch (error) {
    if (error instanceof KenosisError) throw error;
    if (OUT_OF_MEMORY_PATTERN.test(describeError(error))) throw createOutOfMemoryError(error);
    throw new KenosisError(
      'invalid-data',
      `Cannot read ${path}: ${describeError(error)}. Remove it, or save it again with NumPy.`,
      error,
    );
  }
}

/** Returns a lazy opener for each array of a file, by name. The single array of a .npy file has the empty name. */
async function openArrayFile(path: string): Promise<Map<string, () => NpyArray>> {
  const { size } = statSync(path);
  // A .npz file is a ZIP archive, which starts with "PK".
  if (Buffer.from(readRange(path, 0, 2)).toString() === 'PK') return openNpz(path);
  return new Map([['', () => openNpy(size, (offset, length) => readRange(path, offset, length))]]);
}

/** Lists the names of the arrays in a file. */
export function listArrayNames(path: string): Promise<string[]> {
  return withFileErrors(path, async () => [...(await openArrayFile(path)).keys()]);
}

function createMismatchError(name: string, array: Pick<TensorData, 'type' | 'dims'>, input: Value): KenosisError {
  const problem = `${name} holds ${array.type}[${array.dims.join(', ')}], and the model wants ${describeInput(input)}`;
  return new KenosisError('invalid-data', `${problem}. Give the samples that type and shape.`);
}

/**
 * How to read an array's first axis when the model's first axis is dynamic: as a 'stack' of samples, or as part of one
 * 'sample'. If 'unsure', the array is a stack only if its rank is 4 or more, since at a lower rank the first axis may
 * be time.
 */
type FirstAxisMeaning = 'stack' | 'sample' | 'unsure';

/** Lists the ways to divide an array of this shape into samples that fit the input, the most likely first. */
function listSampleLayouts(dims: readonly number[], input: Value, firstAxis: FirstAxisMeaning): SampleLayout[] {
  const [firstSize, ...innerDims] = dims;
  const declaredBatch = input.declared?.dims?.[0];
  const hasFixedBatch = typeof declaredBatch === 'number';
  const batchSize = hasFixedBatch ? declaredBatch : 1;
  const layouts: SampleLayout[] = [];

  // An extra leading axis stacks complete inputs.
  if (firstSize && input.declared?.dims && fitsShape(input, innerDims))
    layouts.push({ sampleCount: firstSize, dims: innerDims });

  // The first axis is the batch axis. Each sample takes one batch of it, or one entry if batches do not divide it.
  if (innerDims.length && fitsShape(input, [batchSize, ...innerDims])) {
    const isStack = hasFixedBatch || (firstAxis !== 'sample' && (dims.length >= 4 || firstAxis === 'stack'));
    const sampleBatchSize = firstSize % batchSize ? 1 : batchSize;
    if (isStack && firstSize)
      layouts.push({ sampleCount: firstSize / sampleBatchSize, dims: [sampleBatchSize, ...innerDims] });
  }

  // The array is exactly one input.
  if (fitsShape(input, dims)) layouts.push({ sampleCount: 1, dims: [...dims] });

  // The array is one sample without its batch axis. If the model fixes a batch size, `Dataset` batches such samples.
  if (!layouts.length && fitsShape(input, [batchSize, ...dims])) layouts.push({ sampleCount: 1, dims: [1, ...dims] });

  // The array is a vector with one number for each sample.
  if (dims.length === 1 && firstSize && fitsShape(input, [1])) layouts.push({ sampleCount: firstSize, dims: [1] });
  return layouts;
}

/** Converts a tensor to the input's element type. Throws if that mixes floats and integers, or changes an integer. */
function convertToInputType(name: string, tensor: TensorData, input: Value): TensorData {
  const converted = convertTensor(tensor, inputType(input));
  if (!converted) throw createMismatchError(name, tensor, input);
  return converted;
}

/** Converts a tensor that holds exactly one sample to the input's type and rank, and throws if it does not fit. */
export function conformSample(name: string, tensor: TensorData, input: Value): TensorData {
  const layout = listSampleLayouts(tensor.dims, input, 'sample').find(({ sampleCount }) => sampleCount === 1);
  if (!layout || product(tensor.dims) !== tensor.data.length) throw createMismatchError(name, tensor, input);
  return convertToInputType(name, { ...tensor, dims: layout.dims }, input);
}

/** Opens the array that is named after the input. A model's only input also takes a file's only array. */
function selectArrayForInput(
  path: string,
  arrays: Map<string, () => NpyArray>,
  input: Value,
  isOnlyInput: boolean,
): NpyArray {
  const openArray = arrays.get(input.name) ?? (isOnlyInput && arrays.size === 1 ? [...arrays.values()][0] : undefined);
  if (openArray) return openArray();
  const contents = arrays.has('')
    ? 'one unnamed array'
    : `the arrays ${[...arrays.keys()].map((key) => `"${key}"`).join(', ')}`;
  const remedy = `Use .npz files keyed by input name, or pass --input ${input.name}=VALUE`;
  throw new KenosisError(
    'invalid-data',
    `${path} has ${contents}, and nothing for input ${describeInput(input)}. ${remedy}.`,
  );
}

/** Returns a function that opens a file's array for each input. Only the most recent file stays in memory. */
function createCachedOpener(inputs: readonly Value[]): (path: string) => Promise<NpyArray[]> {
  let cachedFile: { path: string; arrays: Promise<NpyArray[]> } | undefined;
  const read = async (path: string): Promise<NpyArray[]> => {
    const file = await openArrayFile(path);
    return inputs.map((input) => selectArrayForInput(path, file, input, inputs.length === 1));
  };
  return (path) => {
    if (cachedFile?.path !== path) cachedFile = { path, arrays: withFileErrors(path, () => read(path)) };
    return cachedFile.arrays;
  };
}

/**
 * Chooses a layout for each input's array, so that all of them hold the same number of samples. Returns that number,
 * and the shape of one sample of each input.
 */
function chooseSampleShapes(
  path: string,
  arrays: readonly NpyArray[],
  inputs: readonly Value[],
  firstAxis: FirstAxisMeaning,
): { sampleCount: number; shapes: number[][] } {
  const layoutsByInput = arrays.map((array, index) => {
    const layouts = listSampleLayouts(array.dims, inputs[index], firstAxis);
    const mixesFloatAndInteger = array.type.startsWith('float') !== inputType(inputs[index]).startsWith('float');
    if (!layouts.length || mixesFloatAndInteger) throw createMismatchError(path, array, inputs[index]);
    return layouts;
  });
  const suitsEveryInput = (sampleCount: number): boolean =>
    layoutsByInput.every((layouts) => layouts.some((layout) => layout.sampleCount === sampleCount));
  const sampleCount = layoutsByInput[0].map((layout) => layout.sampleCount).find(suitsEveryInput);
  if (sampleCount === undefined) {
    const counts = inputs.map(({ name }, index) => `${layoutsByInput[index][0].sampleCount} for "${name}"`).join(', ');
    throw new KenosisError('invalid-data', `${path} stacks unequal numbers of samples: ${counts}. Make them equal.`);
  }
  if (sampleCount > statSync(path).size * MAX_SAMPLES_PER_FILE_BYTE)
    throw createMismatchError(path, arrays[0], inputs[0]);
  const chosen = layoutsByInput.map((layouts) => layouts.find((layout) => layout.sampleCount === sampleCount));
  return { sampleCount, shapes: chosen.map((layout) => required(layout, 'sample layout').dims) };
}

/** Creates a lazily loaded item for each sample in these files. The items of a stack are named "PATH[index]". */
export async function openArrayItems(
  paths: readonly string[],
  inputs: readonly Value[],
  firstAxis: FirstAxisMeaning = paths.length === 1 ? 'stack' : 'unsure',
): Promise<DatasetItem[]> {
  const openArrays = createCachedOpener(inputs);
  const items: DatasetItem[] = [];
  for (const path of paths) {
    const { sampleCount, shapes } = chooseSampleShapes(path, await openArrays(path), inputs, firstAxis);
    for (let sampleIndex = 0; sampleIndex < sampleCount; sampleIndex++) {
      const name = sampleCount > 1 ? `${path}[${sampleIndex}]` : path;
      const readInput = (array: NpyArray, inputIndex: number): [string, TensorData] => {
        const input = inputs[inputIndex];
        const dims = shapes[inputIndex];
        const size = product(dims);
        const tensor = { type: array.type, dims, data: array.read(sampleIndex * size, size) };
        return [input.name, convertToInputType(name, tensor, input)];
      };
      items.push({ name, load: async () => Object.fromEntries((await openArrays(path)).map(readInput)) });
    }
  }
  return items;
}
