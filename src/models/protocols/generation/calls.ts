import type { Feed } from '../../../backends/runtime/session.js';
import { KenosisError } from '../../../common/errors.js';
import { describeInput, inputType } from '../../../data/inputs.js';
import { isMaskName } from '../../../data/text/texts.js';
import type { Graph } from '../../../ir/graph/graph.js';
import type { Value } from '../../../ir/graph/node.js';
import { kvCacheSuffix } from '../../../ir/graph/states.js';
import { castValues, product, type TensorData } from '../../../ir/graph/tensor.js';
import { tileOrCrop } from '../../../passes/resize-feeds.js';
import type { GenerationConfig } from './generation-config.js';

/** All that one call of an encoder or a decoder is made from. */
export interface GenerationCall {
  tokens: readonly number[];
  /** How many came before them. */
  pastLength: number;
  /** By `cacheKey`. */
  cache: ReadonlyMap<string, TensorData>;
  /** The encoder's result, as [1][positions][channels]. */
  encoderOutput?: TensorData;
  /** The mask that the encoder got, if it took one. Clients give the decoder the same. */
  encoderMask?: TensorData;
  /** A client that only generates asks for the last position's logits alone, where the model lets it. */
  lastLogitsOnly?: boolean;
  config: Pick<GenerationConfig, 'constantInputs' | 'cacheSizes'>;
}

/** The first open axis is the batch, and one more counts the past. A state of a fixed size has none, and starts at zero. */
function emptyCache(input: Value, { heads, headSize }: GenerationConfig['cacheSizes']): TensorData {
  const type = inputType(input);
  const declared = input.declared?.dims ?? [];
  const stated = declared.length === 4 && typeof declared[2] !== 'number' ? [1, heads, 0, headSize] : [1];
  const dims = declared.map((size, axis) => (typeof size === 'number' ? size : (stated[axis] ?? 0)));
  if (dims.length && dims.filter((size) => size === 0).length <= 1)
    return { type, dims, data: castValues(type, new Float32Array(product(dims))) };
  const problem = `The KV cache ${describeInput(input)} has several open axes after its batch, and no config gives their sizes`;
  throw new KenosisError(
    'unsupported-model',
    `${problem}. Put its config.json beside it, or give the samples as .npz files.`,
  );
}

function sequence(input: Value, values: readonly number[]): TensorData {
  const type = inputType(input);
  const dims = [1, values.length].slice(2 - Math.min(2, input.declared?.dims?.length ?? 2));
  return { type, dims, data: castValues(type, values) };
}

/** Exporters name these inputs after the arguments that they came from. Nothing else tells them apart. */
function valueFor(input: Value, call: GenerationCall): TensorData | undefined {
  const { tokens, pastLength: past, cache, encoderOutput: encoded, encoderMask: sourceMask } = call;
  const { name, declared } = input;
  const key = kvCacheSuffix(name);
  if (key !== undefined) return cache.get(key) ?? emptyCache(input, call.config.cacheSizes);
  if (/logits_to_keep/i.test(name)) return sequence(input, [Number(call.lastLogitsOnly ?? false)]);
  if (/type_ids|segment/i.test(name)) return sequence(input, Array(tokens.length).fill(0));
  if (isMaskName(name)) {
    const length = encoded && /encoder/i.test(name) ? (sourceMask ?? encoded).dims[1] : past + tokens.length;
    return sequence(input, Array<number>(length).fill(1));
  }
  if (declared?.type === 'bool') return sequence(input, [Number(past > 0)]);
  if (declared?.type?.startsWith('float')) return encoded;
  const positions = tokens.map((_, at) => past + at);
  if (/position/i.test(name)) return sequence(input, positions);
  return /ids|tokens/i.test(name) ? sequence(input, tokens) : undefined;
}

export function buildGenerationFeed({ inputs }: Graph, call: GenerationCall): Feed {
  const { constantInputs: side } = call.config;
  const entries = inputs.map((input): [string, TensorData] => {
    const value = Object.hasOwn(side, input.name) ? side[input.name] : valueFor(input, call);
    if (value) return [input.name, value];
    const remedy = `Pass --input ${input.name}=VALUE, or quantize that file by itself on .npz files`;
    throw new KenosisError('invalid-option', `Text cannot fill the model's input ${describeInput(input)}. ${remedy}.`);
  });
  return Object.fromEntries(entries);
}

/** A merged decoder gives an empty tensor for each cache that a later call leaves as it was. */
export function updateKvCache({ cache }: GenerationCall, results: Feed): Map<string, TensorData> {
  const next = new Map(cache);
  for (const [name, tensor] of Object.entries(results)) {
    const key = kvCacheSuffix(name);
    if (key !== undefined && tensor.data.length) next.set(key, tensor);
  }
  return next;
}

/** Whether a decoder's inputs can all be filled from tokens, and from an encoder's result if it has one. */
export function canFeedDecoder(graph: Graph, conventions: GenerationConfig, hasEncoder: boolean): boolean {
  const encoded: TensorData = { type: 'float32', dims: [1, 1, 1], data: new Float32Array(1) };
  try {
    buildGenerationFeed(graph, {
      tokens: [0],
      pastLength: 0,
      cache: new Map(),
      config: conventions,
      encoderOutput: hasEncoder ? encoded : undefined,
    });
    return true;
  } catch (error) {
    if (error instanceof KenosisError) return false;
    throw error;
  }
}

/** The same call with its KV cache repeated to this length. Its numbers mean nothing, and it takes as long as a real one. */
export function extendKvCache(call: Omit<GenerationCall, 'tokens'>, past: number): Omit<GenerationCall, 'tokens'> {
  const longer = ({ type, dims, data }: TensorData): TensorData =>
    dims.at(-2) === call.pastLength ? tileOrCrop({ type, dims, data }, dims.with(-2, past)) : { type, dims, data };
  return { ...call, pastLength: past, cache: new Map([...call.cache].map(([key, tensor]) => [key, longer(tensor)])) };
}
