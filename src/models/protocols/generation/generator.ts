import type { Feed } from '../../../backends/runtime/session.js';
import { required } from '../../../common/errors.js';
import { isMaskName } from '../../../data/text/texts.js';
import type { LoadedPart } from '../../../evaluation/fidelity/baseline.js';
import { argmax } from '../../../evaluation/tasks/columns.js';
import type { Graph } from '../../../ir/graph/graph.js';
import { findStatesByName, kvCacheSuffix } from '../../../ir/graph/states.js';
import { asFloats, type TensorData } from '../../../ir/graph/tensor.js';
import { type Call, cacheAfter, feedFor } from './calls.js';
import type { Conventions } from './conventions.js';

/** A text's tokens, or else the inputs of an encoder that reads something else. */
export interface Prompt {
  tokens: number[];
  features?: Feed;
}

/** One prompt's course through a model. */
export interface Course {
  /** What the decoder read in its first call. */
  opening: readonly number[];
  /** The tokens that followed. */
  tokens: number[];
  /** The last rows of the first call, and one for each later call, as [1][rows][vocabulary]. */
  logits: TensorData;
}

/** Of a longer prompt, only the late positions tell something new. */
const PROMPT_ROWS = 256;

const lastRowOf = (logits: TensorData): Float32Array => asFloats(logits).subarray(-(logits.dims.at(-1) ?? 1));

export function hasCache(graph: Graph): boolean {
  return findStatesByName(graph).some(({ grows }) => grows);
}

/**
 * An encoder gives no KV cache. The first graph that does makes the prefill, and the last one the decode steps. They are
 * one and the same unless the export has a graph for each.
 */
export function rolesIn<T extends { graph: Graph }>(parts: readonly T[]): { encoder?: T; prefill: T; decode: T } {
  const givesCache = ({ graph }: T): boolean => graph.outputs.some(({ name }) => kvCacheSuffix(name) !== undefined);
  const decoders = parts.filter(givesCache);
  const encoder = parts.find((part) => !givesCache(part));
  return { encoder, prefill: decoders[0], decode: decoders[decoders.length - 1] };
}

export function logitsName({ outputs }: Graph): string {
  return required(
    outputs.find(({ name }) => kvCacheSuffix(name) === undefined),
    'logits',
  ).name;
}

/** Calls a model's parts as its clients do: the prefill on a whole prompt, and then one decode step for each token. */
export class Generator {
  readonly #roles: ReturnType<typeof rolesIn<LoadedPart>>;

  constructor(
    parts: readonly LoadedPart[],
    private readonly conventions: Conventions,
  ) {
    this.#roles = rolesIn(parts);
  }

  /** The decoder's first call, after the encoder's if there is one. `opening` overrides the conventions. */
  async begin(prompt: Prompt, opening?: readonly number[]): Promise<Call> {
    const { conventions } = this;
    const { start, forced } = conventions;
    const [, sourceMask] = Object.entries(prompt.features ?? {}).find(([name]) => isMaskName(name)) ?? [];
    const call = { tokens: prompt.tokens, past: 0, cache: new Map(), sourceMask, conventions };
    const { encoder } = this.#roles;
    if (!encoder) return call;
    const results = await encoder.runner.run(prompt.features ?? feedFor(encoder.graph, call));
    const encoded = results[encoder.graph.outputs[0].name];
    const tokens = [...(opening ?? [start])];
    for (const choice of opening ? [] : forced)
      tokens.push(typeof choice === 'number' ? choice : await this.#likeliest(choice, { ...call, tokens, encoded }));
    return { ...call, tokens, encoded };
  }

  async #likeliest(among: readonly number[], call: Call): Promise<number> {
    const scores = lastRowOf((await this.decode(call)).logits);
    return among[argmax(Float32Array.from(among, (token) => scores[token]))];
  }

  #topAllowed(logits: TensorData, isFirst: boolean): number {
    const { always, first } = this.conventions.suppressed;
    const scores = lastRowOf(logits).slice();
    for (const token of isFirst ? [...always, ...first] : always) scores[token] = -Infinity;
    return argmax(scores);
  }

  /** The logits of a call, and the next call but for its token. */
  async decode(call: Call): Promise<{ logits: TensorData; next: Omit<Call, 'tokens'> }> {
    const { graph, runner } = call.past ? this.#roles.decode : this.#roles.prefill;
    const results = await runner.run(feedFor(graph, call));
    const next = { ...call, past: call.past + call.tokens.length, cache: cacheAfter(call, results) };
    return { logits: results[logitsName(graph)], next };
  }

  /** From a first call on. It takes its top token each time, unless others are `forced` on it: teacher forcing. */
  async write(first: Call, most: number, forced?: readonly number[]): Promise<Course> {
    const rows: Float32Array[] = [];
    const tokens: number[] = [];
    let call = first;
    let vocabulary: number;
    for (;;) {
      const { logits, next } = await this.decode(call);
      vocabulary = logits.dims.at(-1) ?? 1;
      rows.push(asFloats(logits).slice(-PROMPT_ROWS * vocabulary));
      const token = forced?.[tokens.length] ?? this.#topAllowed(logits, !tokens.length);
      tokens.push(token);
      if (tokens.length >= most || this.conventions.ends.includes(token)) break;
      call = { ...next, tokens: [token] };
    }
    const data = new Float32Array(rows[0].length + (rows.length - 1) * vocabulary);
    for (const [at, row] of rows.entries()) data.set(row, at && rows[0].length + (at - 1) * vocabulary);
    return {
      opening: first.tokens,
      tokens,
      logits: { type: 'float32', dims: [1, data.length / vocabulary, vocabulary], data },
    };
  }

  /** Takes the top token each time, until the text ends or has this many. */
  async continue(prompt: Prompt, most: number): Promise<Course> {
    return this.write(await this.begin(prompt), most);
  }
}
