import { describeInput, inputType } from '../../data/inputs.js';
import { isMaskName } from '../../data/texts/texts.js';
import type { Graph } from '../../graph/graph.js';
import type { Value } from '../../graph/node.js';
import { cacheKey } from '../../graph/states.js';
import { type TensorData, valuesAs } from '../../graph/tensor.js';
import type { Feed } from '../../runtime/session.js';
import { KenosisError } from '../../support/errors.js';

/** All that one call of an encoder or a decoder is made from. */
export interface Call {
  tokens: readonly number[];
  /** How many came before them. */
  past: number;
  /** By `cacheKey`. */
  cache: ReadonlyMap<string, TensorData>;
  /** The encoder's result, as [1][positions][channels]. */
  encoded?: TensorData;
  side: Feed;
}

/** The first open axis is the batch, and any later one counts the past. */
function emptyCache(input: Value): TensorData {
  const type = inputType(input);
  const dims = (input.declared?.dims ?? []).map((size, axis) => (typeof size === 'number' ? size : Number(axis === 0)));
  if (dims.filter((size) => size === 0).length === 1) return { type, dims, data: valuesAs(type, []) };
  const problem = `The cache ${describeInput(input)} does not have exactly one open axis after its batch`;
  throw new KenosisError('unsupported-model', `${problem}. Export it with Optimum, or give the samples as .npz files.`);
}

function sequence(input: Value, values: readonly number[]): TensorData {
  const type = inputType(input);
  const dims = input.declared?.dims?.length === 1 ? [values.length] : [1, values.length];
  return { type, dims, data: valuesAs(type, values) };
}

/** Exporters name these inputs after the arguments that they came from. Nothing else tells them apart. */
function valueFor(input: Value, { tokens, past, cache, encoded }: Call): TensorData | undefined {
  const { name, declared } = input;
  const key = cacheKey(name);
  if (key !== undefined) return cache.get(key) ?? emptyCache(input);
  if (isMaskName(name)) {
    const length = encoded && /encoder/i.test(name) ? encoded.dims[1] : past + tokens.length;
    return sequence(input, Array<number>(length).fill(1));
  }
  if (declared?.type === 'bool') return sequence(input, [Number(past > 0)]);
  if (declared?.type?.startsWith('float')) return encoded;
  if (/position/i.test(name))
    return sequence(
      input,
      tokens.map((_, at) => past + at),
    );
  return /ids|tokens/i.test(name) ? sequence(input, tokens) : undefined;
}

export function feedFor({ inputs }: Graph, call: Call): Feed {
  const entries = inputs.map((input): [string, TensorData] => {
    const value = Object.hasOwn(call.side, input.name) ? call.side[input.name] : valueFor(input, call);
    if (value) return [input.name, value];
    const remedy = `Pass --input ${input.name}=VALUE, or quantize that file by itself on .npz files`;
    throw new KenosisError('invalid-option', `Text cannot fill the model's input ${describeInput(input)}. ${remedy}.`);
  });
  return Object.fromEntries(entries);
}

/** A merged decoder gives an empty tensor for each cache that a later call leaves as it was. */
export function cacheAfter({ cache }: Call, results: Feed): Map<string, TensorData> {
  const next = new Map(cache);
  for (const [name, tensor] of Object.entries(results)) {
    const key = cacheKey(name);
    if (key !== undefined && tensor.data.length) next.set(key, tensor);
  }
  return next;
}

/** Whether a decoder's inputs can all be filled from tokens, and from an encoder's result if it has one. */
export function canBeFed(graph: Graph, side: Feed, hasEncoder: boolean): boolean {
  const encoded: TensorData = { type: 'float32', dims: [1, 1, 1], data: new Float32Array(1) };
  try {
    feedFor(graph, { tokens: [0], past: 0, cache: new Map(), side, encoded: hasEncoder ? encoded : undefined });
    return true;
  } catch (error) {
    if (error instanceof KenosisError) return false;
    throw error;
  }
}
