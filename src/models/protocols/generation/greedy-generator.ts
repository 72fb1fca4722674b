import type { Feed } from '../../../backends/runtime/session.js';
import { required } from '../../../common/errors.js';
import { isMaskName } from '../../../data/text/texts.js';
import type { LoadedPart } from '../../../evaluation/fidelity/baseline.js';
import { argmax } from '../../../evaluation/tasks/columns.js';
import type { Graph } from '../../../ir/graph/graph.js';
import { findStatesByName, kvCacheSuffix } from '../../../ir/graph/states.js';
import { asFloats, type TensorData } from '../../../ir/graph/tensor.js';
import { buildGenerationFeed, type GenerationCall, updateKvCache } from './calls.js';
import type { GenerationConfig } from './generation-config.js';

/** A text's tokens, or else the inputs of an encoder that reads something else. */
export interface Prompt {
  tokens: number[];
  features?: Feed;
}

/** One prompt's course through a model. */
export interface GeneratedSequence {
  /** What the decoder read in its first call. */
  prefillTokens: readonly number[];
  /** The tokens that followed. */
  tokens: number[];
  /** The last rows of the first call, and one for each later call, as [1][rows][vocabulary]. */
  logits: TensorData;
}

/** Of a longer prompt, only the late positions tell something new. */
const PROMPT_ROWS = 256;

const lastRowOf = (logits: TensorData): Float32Array => asFloats(logits).subarray(-(logits.dims.at(-1) ?? 1));

export function hasKvCache(graph: Graph): boolean {
  return findStatesByName(graph).some(({ isKvCache: grows }) => grows);
}

/**
 * An encoder gives no KV cache. The first graph that does makes the prefill, and the last one the decode steps. They are
 * one and the same unless the export has a graph for each.
 */
export function assignGenerationRoles<T extends { graph: Graph }>(
  parts: readonly T[],
): { encoder?: T; prefill: T; decode: T } {
  const givesCache = ({ graph }: T): boolean => graph.outputs.some(({ name }) => kvCacheSuffix(name) !== undefined);
  const decoders = parts.filter(givesCache);
  const encoder = parts.find((part) => !givesCache(part));
  return { encoder, prefill: decoders[0], decode: decoders[decoders.length - 1] };
}

export function findLogitsName({ outputs }: Graph): string {
  return required(
    outputs.find(({ name }) => kvCacheSuffix(name) === undefined),
    'logits',
  ).name;
}

/** Calls a model's parts as its clients do: the prefill on a whole prompt, and then one decode step for each token. */
export class GreedyGenerator {
  readonly #roles: ReturnType<typeof assignGenerationRoles<LoadedPart>>;

  constructor(
    parts: readonly LoadedPart[],
    private readonly conventions: GenerationConfig,
  ) {
    this.#roles = assignGenerationRoles(parts);
  }

  /** The decoder's first call, after the encoder's if there is one. `opening` overrides the conventions. */
  async preparePrefill(prompt: Prompt, opening?: readonly number[]): Promise<GenerationCall> {
    const { conventions } = this;
    const { startToken: start, forcedTokens: forced } = conventions;
    const [, sourceMask] = Object.entries(prompt.features ?? {}).find(([name]) => isMaskName(name)) ?? [];
    const call = {
      tokens: prompt.tokens,
      pastLength: 0,
      cache: new Map(),
      encoderMask: sourceMask,
      config: conventions,
    };
    const { encoder } = this.#roles;
    if (!encoder) return call;
    const results = await encoder.runner.run(prompt.features ?? buildGenerationFeed(encoder.graph, call));
    const encoded = results[encoder.graph.outputs[0].name];
    const tokens = [...(opening ?? [start])];
    for (const choice of opening ? [] : forced)
      tokens.push(
        typeof choice === 'number'
          ? choice
          : await this.#likeliest(choice, { ...call, tokens, encoderOutput: encoded }),
      );
    return { ...call, tokens, encoderOutput: encoded };
  }

  async #likeliest(among: readonly number[], call: GenerationCall): Promise<number> {
    const scores = lastRowOf((await this.runDecoder(call)).logits);
    return among[argmax(Float32Array.from(among, (token) => scores[token]))];
  }

  #topAllowed(logits: TensorData, isFirst: boolean): number {
    const { always, first } = this.conventions.suppressedTokens;
    const scores = lastRowOf(logits).slice();
    for (const token of isFirst ? [...always, ...first] : always) scores[token] = -Infinity;
    return argmax(scores);
  }

  /** The logits of a call, and the next call but for its token. */
  async runDecoder(call: GenerationCall): Promise<{ logits: TensorData; next: Omit<GenerationCall, 'tokens'> }> {
    const { graph, runner } = call.pastLength ? this.#roles.decode : this.#roles.prefill;
    const results = await runner.run(buildGenerationFeed(graph, call));
    const next = { ...call, pastLength: call.pastLength + call.tokens.length, cache: updateKvCache(call, results) };
    return { logits: results[findLogitsName(graph)], next };
  }

  /** From a first call on. It takes its top token each time, unless others are `forced` on it: teacher forcing. */
  async generateFrom(first: GenerationCall, most: number, forced?: readonly number[]): Promise<GeneratedSequence> {
    const rows: Float32Array[] = [];
    const tokens: number[] = [];
    let call = first;
    let vocabulary: number;
    for (;;) {
      const { logits, next } = await this.runDecoder(call);
      vocabulary = logits.dims.at(-1) ?? 1;
      rows.push(asFloats(logits).slice(-PROMPT_ROWS * vocabulary));
      const token = forced?.[tokens.length] ?? this.#topAllowed(logits, !tokens.length);
      tokens.push(token);
      if (tokens.length >= most || this.conventions.eosTokens.includes(token)) break;
      call = { ...next, tokens: [token] };
    }
    const data = new Float32Array(rows[0].length + (rows.length - 1) * vocabulary);
    for (const [at, row] of rows.entries()) data.set(row, at && rows[0].length + (at - 1) * vocabulary);
    return {
      prefillTokens: first.tokens,
      tokens,
      logits: { type: 'float32', dims: [1, data.length / vocabulary, vocabulary], data },
    };
  }

  /** Takes the top token each time, until the text ends or has this many. */
  async generate(prompt: Prompt, most: number): Promise<GeneratedSequence> {
    return this.generateFrom(await this.preparePrefill(prompt), most);
  }
}
