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

/** Empty samples take no room, so a small file could claim any number of them. */
const MOST_SAMPLES_A_BYTE = 1000;

/** How an array holds samples: how many, and the shape of each. */
interface Reading {
  count: number;
  dims: number[];
}

async function blamingFile<T>(path: string, read: () => Promise<T>): Promise<T> {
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

async function openFile(path: string): Promise<Map<string, () => NpyArray>> {
  const { size } = statSync(path);
  if (Buffer.from(readRange(path, 0, 2)).toString() === 'PK') return openNpz(path);
  return new Map([['', () => openNpy(size, (offset, length) => readRange(path, offset, length))]]);
}

export function listArrayNames(path: string): Promise<string[]> {
  return blamingFile(path, async () => [...(await openFile(path)).keys()]);
}

function mismatch(name: string, array: Pick<TensorData, 'type' | 'dims'>, input: Value): KenosisError {
  const problem = `${name} holds ${array.type}[${array.dims.join(', ')}], and the model wants ${describeInput(input)}`;
  return new KenosisError('invalid-data', `${problem}. Give the samples that type and shape.`);
}

/** What an open first axis holds. Where that is unsure, it is a batch only from four axes: on fewer it may be time. */
type FirstAxis = 'stack' | 'sample' | 'unsure';

/** From the likeliest to the least. */
function readingsOf(dims: readonly number[], input: Value, firstAxis: FirstAxis): Reading[] {
  const [length, ...rest] = dims;
  const first = input.declared?.dims?.[0];
  const batch = typeof first === 'number' ? first : 1;
  const readings: Reading[] = [];
  if (length && input.declared?.dims && fitsShape(input, rest)) readings.push({ count: length, dims: rest });
  if (rest.length && fitsShape(input, [batch, ...rest])) {
    const stacked =
      typeof first === 'number' || (firstAxis !== 'sample' && (dims.length >= 4 || firstAxis === 'stack'));
    const size = length % batch ? 1 : batch;
    if (stacked && length) readings.push({ count: length / size, dims: [size, ...rest] });
  }
  if (fitsShape(input, dims)) readings.push({ count: 1, dims: [...dims] });
  // Single examples: the data set joins them into a fixed batch.
  if (!readings.length && fitsShape(input, [batch, ...dims])) readings.push({ count: 1, dims: [1, ...dims] });
  if (dims.length === 1 && length && fitsShape(input, [1])) readings.push({ count: length, dims: [1] });
  return readings;
}

/** Checks a tensor against an input's type, converting where that is safe. */
function conform(name: string, tensor: TensorData, input: Value): TensorData {
  const converted = convertTensor(tensor, inputType(input));
  if (!converted) throw mismatch(name, tensor, input);
  return converted;
}

/** As `conform`, for a tensor that must be exactly one sample. */
export function conformSample(name: string, tensor: TensorData, input: Value): TensorData {
  const reading = readingsOf(tensor.dims, input, 'sample').find(({ count }) => count === 1);
  if (!reading || product(tensor.dims) !== tensor.data.length) throw mismatch(name, tensor, input);
  return conform(name, { ...tensor, dims: reading.dims }, input);
}

function arrayFor(path: string, arrays: Map<string, () => NpyArray>, input: Value, alone: boolean): NpyArray {
  const array = arrays.get(input.name) ?? (alone && arrays.size === 1 ? [...arrays.values()][0] : undefined);
  if (array) return array();
  const has = arrays.has('')
    ? 'one unnamed array'
    : `the arrays ${[...arrays.keys()].map((key) => `"${key}"`).join(', ')}`;
  const remedy = `Use .npz files keyed by input name, or pass --input ${input.name}=VALUE`;
  throw new KenosisError(
    'invalid-data',
    `${path} has ${has}, and nothing for input ${describeInput(input)}. ${remedy}.`,
  );
}

/** Opens a file's array for each input. One file at a time is open. */
function opener(inputs: readonly Value[]): (path: string) => Promise<NpyArray[]> {
  let current: { path: string; arrays: Promise<NpyArray[]> } | undefined;
  const read = async (path: string): Promise<NpyArray[]> => {
    const file = await openFile(path);
    return inputs.map((input) => arrayFor(path, file, input, inputs.length === 1));
  };
  return (path) => {
    if (current?.path !== path) current = { path, arrays: blamingFile(path, () => read(path)) };
    return current.arrays;
  };
}

/** The samples in these files. */
export async function openArrayItems(
  paths: readonly string[],
  inputs: readonly Value[],
  firstAxis: FirstAxis = paths.length === 1 ? 'stack' : 'unsure',
): Promise<DatasetItem[]> {
  const open = opener(inputs);
  const itemsIn = async (path: string): Promise<DatasetItem[]> => {
    const arrays = await open(path);
    const options = arrays.map((array, index) => {
      const readings = readingsOf(array.dims, inputs[index], firstAxis);
      const floats = [array.type, inputType(inputs[index])].map((type) => type.startsWith('float'));
      if (!readings.length || floats[0] !== floats[1]) throw mismatch(path, array, inputs[index]);
      return readings;
    });
    const count = options[0]
      .map((r) => r.count)
      .find((n) => options.every((readings) => readings.some((r) => r.count === n)));
    if (count !== undefined && count > statSync(path).size * MOST_SAMPLES_A_BYTE)
      throw mismatch(path, arrays[0], inputs[0]);
    if (count === undefined) {
      const counts = inputs.map(({ name }, index) => `${options[index][0].count} for "${name}"`).join(', ');
      throw new KenosisError('invalid-data', `${path} stacks unequal numbers of samples: ${counts}. Make them equal.`);
    }
    const withCount = options.map((readings) => readings.find((reading) => reading.count === count));
    const shapes = withCount.map((reading) => required(reading, 'reading').dims);
    return Array.from({ length: count }, (_, sample): DatasetItem => {
      const name = count > 1 ? `${path}[${sample}]` : path;
      const entry = (array: NpyArray, index: number): [string, TensorData] => {
        const dims = shapes[index];
        const size = product(shapes[index]);
        const tensor = { type: array.type, dims, data: array.read(sample * size, size) };
        return [inputs[index].name, conform(name, tensor, inputs[index])];
      };
      return { name, load: async () => Object.fromEntries((await open(path)).map(entry)) };
    });
  };
  const items: DatasetItem[][] = [];
  for (const path of paths) items.push(await itemsIn(path));
  return items.flat();
}
