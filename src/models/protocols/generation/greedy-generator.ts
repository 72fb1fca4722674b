/** Greedy decoding with a KV cache, for decoder-only and encoder-decoder models. A *part* is one graph of a model. */

import type { NamedTensors } from '../../../backends/runtime/session.js';
import { required } from '../../../common/errors.js';
import { isMaskName } from '../../../data/text/texts.js';
import type { LoadedPart } from '../../../evaluation/fidelity/baseline.js';
import { argmax } from '../../../evaluation/tasks/columns.js';
import type { Graph } from '../../../ir/graph/graph.js';
import { findStatesByName, kvCacheSuffix } from '../../../ir/graph/states.js';
import { asFloats, type TensorData } from '../../../ir/graph/tensor.js';
import { buildGenerationFeed, type GenerationCall, updateKvCache } from './calls.js';
import { GENERATOR_EVALUATION } from './defaults.js';
import type { GenerationConfig } from './generation-config.js';

/** The input that generation starts from. */
export interface Prompt {
  /** The tokens of a text prompt. Empty where `features` is set. */
  tokens: number[];
  /** The inputs of an encoder that reads audio or an image. */
  features?: NamedTensors;
}

/** The result of generating from one prompt. */
export interface GeneratedSequence {
  /** The tokens that the decoder read in its first call. */
  prefillTokens: readonly number[];
  /** The generated tokens. */
  tokens: number[];
  /** The logits of the prefill's last positions and then of each decode step, as [1][positions][vocabulary]. */
  logits: TensorData;
}

const getVocabularySize = (logits: TensorData): number => logits.dims.at(-1) ?? 1;

/** Returns a view of the logits at the last position. */
const getLastLogits = (logits: TensorData): Float32Array => asFloats(logits).subarray(-getVocabularySize(logits));

/** Joins the logits of several calls along their positions. Each call but the first has one position. */
function concatenateLogits([prefillLogits, ...stepLogits]: Float32Array[], vocabularySize: number): TensorData {
  const data = new Float32Array(prefillLogits.length + stepLogits.length * vocabularySize);
  data.set(prefillLogits);
  for (const [step, logits] of stepLogits.entries()) data.set(logits, prefillLogits.length + step * vocabularySize);
  return { type: 'float32', dims: [1, data.length / vocabularySize, vocabularySize], data };
}

/** Whether a graph reads and outputs a KV cache, as the names of its inputs and outputs show. */
export function hasKvCache(graph: Graph): boolean {
  return findStatesByName(graph).some(({ isKvCache }) => isKvCache);
}

/**
 * Finds the part that plays each role. The encoder is the part that outputs no KV cache. Of those that do, the first
 * runs the prefill and the last runs the decode steps. They are the same part unless the export has a graph for each.
 */
export function assignGenerationRoles<T extends { graph: Graph }>(
  parts: readonly T[],
): { encoder?: T; prefill: T; decode: T } {
  const outputsCache = ({ graph }: T): boolean => graph.outputs.some(({ name }) => kvCacheSuffix(name) !== undefined);
  const decoders = parts.filter(outputsCache);
  const encoder = parts.find((part) => !outputsCache(part));
  return { encoder, prefill: decoders[0], decode: decoders[decoders.length - 1] };
}

/** Returns the name of a decoder's logits, which are its first output that is not a KV cache. */
export function findLogitsName({ outputs }: Graph): string {
  const logits = outputs.find(({ name }) => kvCacheSuffix(name) === undefined);
  return required(logits, 'logits').name;
}

/** Generates text as transformers does: a prefill on the whole prompt, and then one decode step for each token. */
export class GreedyGenerator {
  readonly #roles: ReturnType<typeof assignGenerationRoles<LoadedPart>>;

  constructor(
    parts: readonly LoadedPart[],
    private readonly config: GenerationConfig,
  ) {
    this.#roles = assignGenerationRoles(parts);
  }

  /**
   * Runs the encoder, if there is one, and returns the state from which the inputs of the decoder's first call are
   * built.
   *
   * @param decoderTokens For an encoder-decoder, the tokens to start from in place of the config's start and forced
   * tokens.
   */
  async preparePrefill(prompt: Prompt, decoderTokens?: readonly number[]): Promise<GenerationCall> {
    const { config } = this;
    const [, encoderMask] = Object.entries(prompt.features ?? {}).find(([name]) => isMaskName(name)) ?? [];
    const call: GenerationCall = { tokens: prompt.tokens, pastLength: 0, cache: new Map(), encoderMask, config };
    const { encoder } = this.#roles;
    if (!encoder) return call;

    const encoderOutputs = await encoder.runner.run(prompt.features ?? buildGenerationFeed(encoder.graph, call));
    const encoderOutput = encoderOutputs[encoder.graph.outputs[0].name];
    if (decoderTokens) return { ...call, tokens: [...decoderTokens], encoderOutput };
    const tokens = [config.startToken];
    for (const forced of config.forcedTokens) {
      // An entry is a token, or a list of alternatives for the model to choose from, such as Whisper's languages.
      if (typeof forced === 'number') tokens.push(forced);
      else tokens.push(await this.#pickLikeliest(forced, { ...call, tokens, encoderOutput }));
    }
    return { ...call, tokens, encoderOutput };
  }

  /** Runs the decoder once, and returns the token among `candidates` with the highest logit. */
  async #pickLikeliest(candidates: readonly number[], call: GenerationCall): Promise<number> {
    const scores = getLastLogits((await this.runDecoder(call)).logits);
    return candidates[argmax(Float32Array.from(candidates, (token) => scores[token]))];
  }

  /** Returns the token with the highest logit, among those that the config does not suppress. */
  #pickNextToken(logits: TensorData, isFirstToken: boolean): number {
    const { always: alwaysSuppressed, first: suppressedAsFirstToken } = this.config.suppressedTokens;
    const scores = getLastLogits(logits).slice();
    for (const token of isFirstToken ? [...alwaysSuppressed, ...suppressedAsFirstToken] : alwaysSuppressed)
      scores[token] = -Infinity;
    return argmax(scores);
  }

  /**
   * Runs a prefill or a decode step. `next` is the state for the following call, with the updated KV cache, to which
   * the caller adds the next token.
   */
  async runDecoder(call: GenerationCall): Promise<{ logits: TensorData; next: Omit<GenerationCall, 'tokens'> }> {
    const { graph, runner } = call.pastLength ? this.#roles.decode : this.#roles.prefill;
    const outputs = await runner.run(buildGenerationFeed(graph, call));
    const next = { ...call, pastLength: call.pastLength + call.tokens.length, cache: updateKvCache(call, outputs) };
    return { logits: outputs[findLogitsName(graph)], next };
  }

  /**
   * Runs a prefill and then decode steps, until an end-of-sequence token or `maxNewTokens`.
   *
   * @param teacherTokens The tokens to take in place of the model's choices, for teacher forcing.
   */
  async generateFrom(
    prefill: GenerationCall,
    maxNewTokens: number,
    teacherTokens?: readonly number[],
  ): Promise<GeneratedSequence> {
    const logitsByCall: Float32Array[] = [];
    const tokens: number[] = [];
    let call = prefill;
    while (true) {
      const { logits, next } = await this.runDecoder(call);
      const vocabularySize = getVocabularySize(logits);
      // Of a long prompt, only the logits of the last positions are kept, to save memory.
      logitsByCall.push(asFloats(logits).slice(-GENERATOR_EVALUATION.maxPromptPositions * vocabularySize));
      const token = teacherTokens?.[tokens.length] ?? this.#pickNextToken(logits, tokens.length === 0);
      tokens.push(token);
      if (tokens.length >= maxNewTokens || this.config.eosTokens.includes(token))
        return { prefillTokens: prefill.tokens, tokens, logits: concatenateLogits(logitsByCall, vocabularySize) };
      call = { ...next, tokens: [token] };
    }
  }

  /** Generates greedily from a prompt, until an end-of-sequence token or `maxNewTokens`. */
  async generate(prompt: Prompt, maxNewTokens: number): Promise<GeneratedSequence> {
    return this.generateFrom(await this.preparePrefill(prompt), maxNewTokens);
  }
}
