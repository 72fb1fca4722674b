import type { Feed } from '../backends/runtime/session.js';
import type { ShapeOptions } from '../common/api/options.js';
import { KenosisError } from '../common/errors.js';
import type { Graph } from '../ir/graph/graph.js';
import type { Value } from '../ir/graph/node.js';
import { asFloats, castValues, type ElementType, product, type TensorData } from '../ir/graph/tensor.js';

export function describeInput({ name, declared }: Value): string {
  return `"${name}" (${declared?.type ?? 'not a tensor'}[${declared?.dims?.map((dim) => dim ?? '?').join(', ') ?? '...'}])`;
}

export function inputType(input: Value): ElementType {
  const type = input.declared?.type;
  if (type) return type;
  const remedy = 'Export the model with float or integer tensors as its inputs';
  throw new KenosisError('unsupported-model', `Input ${describeInput(input)} cannot be fed. ${remedy}.`);
}

export function findInput(graph: Graph, name: string, flag: string): Value {
  const input = graph.inputs.find((value) => value.name === name);
  if (input) return input;
  const known = graph.inputs.map(describeInput).join(', ');
  throw new KenosisError(
    'invalid-option',
    `${flag} names "${name}", which is no input of the model. Use one of: ${known}.`,
  );
}

/** Throws if `inputs` or `shapes` has a key that is an input of none of these graphs. */
export function checkInputNames(graphs: readonly Graph[], { inputs, shapes }: ShapeOptions): void {
  const known = new Set(graphs.flatMap((graph) => graph.inputs.map(({ name }) => name)));
  for (const [flag, byName] of Object.entries({ '--shape': shapes, '--input': inputs }))
    for (const name of Object.keys(byName ?? {})) if (!known.has(name)) findInput(graphs[0], name, flag);
}

export function fitsShape(input: Value, dims: readonly number[]): boolean {
  const wanted = input.declared?.dims;
  return (
    !wanted || (wanted.length === dims.length && wanted.every((dim, i) => typeof dim !== 'number' || dim === dims[i]))
  );
}

/** Floats convert to floats and integers to integers that can hold them. Anything else is likely a mistake. */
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

function fill(input: Value, values: number[]): TensorData {
  const declared = input.declared?.dims ?? [values.length];
  const dims = declared.map((dim) => (typeof dim === 'number' ? dim : 1));
  const open = declared.findLastIndex((dim) => typeof dim !== 'number');
  if (open >= 0) dims[open] = Math.max(1, Math.floor(values.length / product(dims)));
  const type = inputType(input);
  if (product(dims) % values.length || (!type.startsWith('float') && !values.every(Number.isInteger))) {
    const problem = `--input ${input.name}=${values.join(',')} does not fit ${describeInput(input)}`;
    throw new KenosisError('invalid-option', `${problem}. Give one value of its type, or one for each element.`);
  }
  const repeated = Array.from({ length: product(dims) }, (_, i) => values[i % values.length]);
  return { type, dims, data: castValues(type, repeated) };
}

/** The inputs that have the same value in every sample. */
export function createSideInputFeed(graph: Graph, given: Record<string, number | number[]> = {}): Feed {
  const entries = Object.entries(given).map(([name, value]) => [
    name,
    fill(findInput(graph, name, '--input'), [value].flat()),
  ]);
  return Object.fromEntries(entries);
}

/** Whether a sample has all of a graph's inputs. */
export const feedsAllInputs = (feed: Feed, { inputs }: Graph): boolean =>
  inputs.every(({ name }) => Object.hasOwn(feed, name));
