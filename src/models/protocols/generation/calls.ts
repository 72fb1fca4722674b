/**
 * Builds the inputs of one call to a text generator's encoder or decoder: token ids, masks, positions and the KV cache.
 * A *merged decoder* is Optimum's single graph for both the prefill and the decode steps.
 */

import type { NamedTensors } from '../../../backends/runtime/session.js';
import { KenosisError } from '../../../common/errors.js';
import { describeInput, inputType } from '../../../data/inputs.js';
import { isMaskName } from '../../../data/text/texts.js';
import type { Graph } from '../../../ir/graph/graph.js';
import type { Value } from '../../../ir/graph/node.js';
import { kvCacheSuffix } from '../../../ir/graph/states.js';
import { castValues, product, type TensorData } from '../../../ir/graph/tensor.js';
import { tileOrCrop } from '../../../passes/resize-feeds.js';
import type { GenerationConfig } from './generation-config.js';

/** The state from which the inputs of one call are built. */
export interface GenerationCall {
  /** The tokens that this call reads. */
  tokens: readonly number[];
  /** The number of earlier tokens, which the KV cache holds. */
  pastLength: number;
  /**
   * The KV cache, keyed by the suffix that a cache input's name shares with its output's, as in `past_key_values.0.key`
   * and `present.0.key`.
   */
  cache: ReadonlyMap<string, TensorData>;
  /** The encoder's result, as [1][positions][channels]. */
  encoderOutput?: TensorData;
  /**
   * The attention mask that the encoder got, if any. Only its length is used: the decoder's cross-attention mask is
   * that many ones.
   */
  encoderMask?: TensorData;
  /** Whether to ask for the last position's logits only, where the model has a `logits_to_keep` input. */
  lastLogitsOnly?: boolean;
  /** The inputs that the user fixed with `--input`, and the number and size of the KV cache's attention heads. */
  config: Pick<GenerationConfig, 'constantInputs' | 'cacheSizes'>;
}

/**
 * Creates the initial value of a cache input. A dynamic batch axis gets size 1, and a dynamic sequence axis gets size
 * 0. A state of fixed size has no sequence axis, and starts as zeros.
 *
 * @throws KenosisError `unsupported-model` if several axes are dynamic and the config does not give their sizes.
 */
function createEmptyCache(input: Value, { headCount, headSize }: GenerationConfig['cacheSizes']): TensorData {
  const type = inputType(input);
  const declaredDims = input.declared?.dims ?? [];
  // The standard layout is [batch][heads][sequence][head size].
  const hasStandardLayout = declaredDims.length === 4 && typeof declaredDims[2] !== 'number';
  const dynamicAxisSizes = hasStandardLayout ? [1, headCount, 0, headSize] : [1];
  const dims = declaredDims.map((size, axis) => (typeof size === 'number' ? size : (dynamicAxisSizes[axis] ?? 0)));
  if (dims.length && dims.filter((size) => size === 0).length <= 1)
    return { type, dims, data: castValues(type, new Float32Array(product(dims))) };
  const problem = `The KV cache ${describeInput(input)} has several open axes after its batch, and no config gives their sizes`;
  throw new KenosisError(
    'unsupported-model',
    `${problem}. Put its config.json beside it, or give the samples as .npz files.`,
  );
}

/** Packs values in an input's type and rank: as [1][length], as [length], or as a scalar. */
function toInputTensor(input: Value, values: readonly number[]): TensorData {
  const type = inputType(input);
  const rank = Math.min(2, input.declared?.dims?.length ?? 2);
  const dims = [1, values.length].slice(2 - rank);
  return { type, dims, data: castValues(type, values) };
}

/**
 * Returns the value of one input, or undefined if its role is unknown. The role is read from the input's name, which
 * exporters take from the PyTorch argument, since nothing else tells these inputs apart.
 */
function createInputValue(input: Value, call: GenerationCall): TensorData | undefined {
  const { tokens, pastLength, cache, encoderOutput, encoderMask } = call;
  const { name, declared } = input;
  const cacheKey = kvCacheSuffix(name);
  if (cacheKey !== undefined) return cache.get(cacheKey) ?? createEmptyCache(input, call.config.cacheSizes);
  // A value of 0 keeps the logits of all positions.
  if (/logits_to_keep/i.test(name)) return toInputTensor(input, [call.lastLogitsOnly ? 1 : 0]);
  if (/type_ids|segment/i.test(name)) return toInputTensor(input, Array(tokens.length).fill(0));
  if (isMaskName(name)) {
    const length =
      encoderOutput && /encoder/i.test(name) ? (encoderMask ?? encoderOutput).dims[1] : pastLength + tokens.length;
    return toInputTensor(input, Array<number>(length).fill(1));
  }
  // A boolean input is a merged decoder's `use_cache_branch`.
  if (declared?.type === 'bool') return toInputTensor(input, [pastLength > 0 ? 1 : 0]);
  // A float input that is not a cache is `encoder_hidden_states`.
  if (declared?.type?.startsWith('float')) return encoderOutput;
  const positions = tokens.map((_, index) => pastLength + index);
  if (/position/i.test(name)) return toInputTensor(input, positions);
  return /ids|tokens/i.test(name) ? toInputTensor(input, tokens) : undefined;
}

/**
 * Builds all of a graph's inputs for one call. The user's `--input` values take precedence.
 *
 * @throws KenosisError `invalid-option` if an input's role is unknown.
 */
export function buildGenerationFeed({ inputs }: Graph, call: GenerationCall): NamedTensors {
  const { constantInputs } = call.config;
  const entries = inputs.map((input): [string, TensorData] => {
    const value = Object.hasOwn(constantInputs, input.name)
      ? constantInputs[input.name]
      : createInputValue(input, call);
    if (value) return [input.name, value];
    const remedy = `Pass --input ${input.name}=VALUE, or quantize that file by itself on .npz files`;
    throw new KenosisError('invalid-option', `Text cannot fill the model's input ${describeInput(input)}. ${remedy}.`);
  });
  return Object.fromEntries(entries);
}

/** Returns the KV cache after a call. A merged decoder outputs an empty tensor for each entry that it leaves unchanged. */
export function updateKvCache({ cache }: GenerationCall, outputs: NamedTensors): Map<string, TensorData> {
  const updated = new Map(cache);
  for (const [name, tensor] of Object.entries(outputs)) {
    const cacheKey = kvCacheSuffix(name);
    if (cacheKey !== undefined && tensor.data.length) updated.set(cacheKey, tensor);
  }
  return updated;
}

/** Whether a decoder's inputs can all be built from tokens, and from the encoder's output if there is an encoder. */
export function canFeedDecoder(graph: Graph, config: GenerationConfig, hasEncoder: boolean): boolean {
  const placeholder: TensorData = { type: 'float32', dims: [1, 1, 1], data: new Float32Array(1) };
  const encoderOutput = hasEncoder ? placeholder : undefined;
  try {
    buildGenerationFeed(graph, { tokens: [0], pastLength: 0, cache: new Map(), config, encoderOutput });
    return true;
  } catch (error) {
    if (error instanceof KenosisError) return false;
    throw error;
  }
}

/**
 * Returns the call with its KV cache tiled to `pastLength` tokens, for timing. The tiled cache is not a real one, so
 * the call's outputs are meaningless.
 */
export function extendKvCache(
  call: Omit<GenerationCall, 'tokens'>,
  pastLength: number,
): Omit<GenerationCall, 'tokens'> {
  const extend = ({ type, dims, data }: TensorData): TensorData => {
    const hasSequenceAxis = dims.at(-2) === call.pastLength;
    return hasSequenceAxis ? tileOrCrop({ type, dims, data }, dims.with(-2, pastLength)) : { type, dims, data };
  };
  return { ...call, pastLength, cache: new Map([...call.cache].map(([key, tensor]) => [key, extend(tensor)])) };
}
