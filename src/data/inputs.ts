/**
 * Describes, checks and fills a model's inputs. "Side inputs" are those that have the same value in every sample, which
 * the user sets with `--input NAME=VALUE`. A "feed" holds the input tensors of one model run. An input's `declared`
 * type and shape are those in the ONNX file, where a dimension that is not a number is dynamic.
 */

import type { NamedTensors } from '../backends/runtime/session.js';
import type { ShapeOptions } from '../common/api/options.js';
import { KenosisError } from '../common/errors.js';
import type { Graph } from '../ir/graph/graph.js';
import type { Value } from '../ir/graph/node.js';
import { asFloats, castValues, type ElementType, product, type TensorData } from '../ir/graph/tensor.js';

/** Formats an input for a message, as in `"x" (float32[batch, 3, ?, ?])`. */
export function describeInput({ name, declared }: Value): string {
  const type = declared?.type ?? 'not a tensor';
  const shape = declared?.dims?.map((dim) => dim ?? '?').join(', ') ?? '...';
  return `"${name}" (${type}[${shape}])`;
}

/** Returns an input's element type, and throws if the input is not a numeric tensor. */
export function inputType(input: Value): ElementType {
  const type = input.declared?.type;
  if (type) return type;
  const remedy = 'Export the model with float or integer tensors as its inputs';
  throw new KenosisError('unsupported-model', `Input ${describeInput(input)} cannot be fed. ${remedy}.`);
}

/**
 * Returns the graph input with this name. If there is none, it throws an error that cites `flag`, the command-line flag
 * that gave the name.
 */
export function findInput(graph: Graph, name: string, flag: string): Value {
  const input = graph.inputs.find((value) => value.name === name);
  if (input) return input;
  const known = graph.inputs.map(describeInput).join(', ');
  throw new KenosisError(
    'invalid-option',
    `${flag} names "${name}", but the model has no input of that name. Use one of: ${known}.`,
  );
}

/** Throws if `--input` or `--shape` names an input that none of these graphs has. */
export function checkInputNames(graphs: readonly Graph[], { inputs, shapes }: ShapeOptions): void {
  const known = new Set(graphs.flatMap((graph) => graph.inputs.map(({ name }) => name)));
  // For an unknown name, `findInput` is called only to throw its error.
  for (const [flag, byName] of Object.entries({ '--shape': shapes, '--input': inputs }))
    for (const name of Object.keys(byName ?? {})) if (!known.has(name)) findInput(graphs[0], name, flag);
}

/** Whether a shape agrees with the input's declared rank and with each of its fixed sizes. */
export function fitsShape(input: Value, dims: readonly number[]): boolean {
  const declaredDims = input.declared?.dims;
  return (
    !declaredDims ||
    (declaredDims.length === dims.length && declaredDims.every((dim, i) => typeof dim !== 'number' || dim === dims[i]))
  );
}

/**
 * Converts floats to another float type, or integers to an integer type that holds them exactly. Returns undefined
 * between floats and integers, or if an integer would change, which is probably a mistake in the data.
 */
export function convertTensor(tensor: TensorData, type: ElementType): TensorData | undefined {
  if (tensor.type === type) return tensor;
  if (tensor.type.startsWith('float') !== type.startsWith('float')) return undefined;
  const source = tensor.type === 'float16' ? asFloats(tensor) : tensor.data;
  const data = castValues(type, source);
  if (!type.startsWith('float')) {
    for (let i = 0; i < data.length; i++) if (Number(data[i]) !== Number(source[i])) return undefined;
  }
  return { type, dims: tensor.dims, data };
}

/**
 * Builds an input's tensor by repeating the user's values. Dynamic axes get size 1, except that the last of them grows
 * to hold all the values.
 */
function createSideInputTensor(input: Value, values: number[]): TensorData {
  const declared = input.declared?.dims ?? [values.length];
  const dims = declared.map((dim) => (typeof dim === 'number' ? dim : 1));
  const lastDynamicAxis = declared.findLastIndex((dim) => typeof dim !== 'number');
  if (lastDynamicAxis >= 0) dims[lastDynamicAxis] = Math.max(1, Math.floor(values.length / product(dims)));
  const type = inputType(input);
  if (product(dims) % values.length || (!type.startsWith('float') && !values.every(Number.isInteger))) {
    const problem = `--input ${input.name}=${values.join(',')} does not fit ${describeInput(input)}`;
    throw new KenosisError('invalid-option', `${problem}. Give one value of its type, or one for each element.`);
  }
  const repeated = Array.from({ length: product(dims) }, (_, i) => values[i % values.length]);
  return { type, dims, data: castValues(type, repeated) };
}

/** Builds the tensors of the side inputs from their values. */
export function createSideInputFeed(graph: Graph, valuesByName: Record<string, number | number[]> = {}): NamedTensors {
  const entries = Object.entries(valuesByName).map(([name, value]) => [
    name,
    createSideInputTensor(findInput(graph, name, '--input'), [value].flat()),
  ]);
  return Object.fromEntries(entries);
}

/** Whether a feed has a tensor for every input of the graph. */
export const coversAllInputs = (feed: NamedTensors, { inputs }: Graph): boolean =>
  inputs.every(({ name }) => Object.hasOwn(feed, name));
