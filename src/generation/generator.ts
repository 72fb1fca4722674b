import type { Graph } from '../graph/graph.js';
import { asFloats, type TensorData } from '../graph/tensor.js';
import { topOf } from '../measure/answers/columns.js';
import type { Runner } from '../measure/fidelity/baseline.js';
import { cacheKey, namedStates } from '../measure/use/states.js';
import type { Feed } from '../runtime/session.js';
import { required } from '../support/errors.js';
import { type Call, cacheAfter, feedFor } from './calls.js';

/** An `encoder` reads the prompt. A `decoder` makes the first call, and every later one unless there is a `stepper`. */
export type Role = 'encoder' | 'decoder' | 'stepper';

export interface Part {
  role: Role;
  graph: Graph;
  runner: Runner;
}

/** What a model's configs and the user say of its use. */
export interface Conventions {
  /** What the decoder of an encoder starts from. */
  start: number;
  /** The tokens that end a text. */
  ends: readonly number[];
  /** Side inputs, by name. */
  side: Feed;
}

/** One prompt's course through a model. */
export interface Course {
  prompt: readonly number[];
  /** Those that followed it. */
  tokens: number[];
  /** The last rows of the first call, and one for each later call, as [1][rows][vocabulary]. */
  logits: TensorData;
}

/** Of a long prompt, only the late positions tell something new. */
const PROMPT_ROWS = 32;

export function hasCache(graph: Graph): boolean {
  return namedStates(graph).some(({ grows }) => grows);
}

export function logitsName({ outputs }: Graph): string {
  return required(
    outputs.find(({ name }) => cacheKey(name) === undefined),
    'logits',
  ).name;
}

/** Calls a model's parts as its clients do: a prompt at once, and then one token at a time on the cache. */
export class Generator {
  constructor(
    private readonly parts: readonly Part[],
    private readonly conventions: Conventions,
  ) {}

  #part(role: Role): Part | undefined {
    return this.parts.find((part) => part.role === role);
  }

  /** The decoder's first call, after the encoder's if there is one. */
  async begin(prompt: readonly number[]): Promise<Call> {
    const call = { tokens: prompt, past: 0, cache: new Map(), side: this.conventions.side };
    const encoder = this.#part('encoder');
    if (!encoder) return call;
    const results = await encoder.runner.run(feedFor(encoder.graph, call));
    return { ...call, tokens: [this.conventions.start], encoded: results[encoder.graph.outputs[0].name] };
  }

  /** The logits of a call, and the next call but for its token. */
  async decode(call: Call): Promise<{ logits: TensorData; next: Omit<Call, 'tokens'> }> {
    const { graph, runner } = (call.past && this.#part('stepper')) || required(this.#part('decoder'), 'decoder');
    const results = await runner.run(feedFor(graph, call));
    const next = { ...call, past: call.past + call.tokens.length, cache: cacheAfter(call, results) };
    return { logits: results[logitsName(graph)], next };
  }

  async #run(prompt: readonly number[], most: number, choose: (top: number, at: number) => number): Promise<Course> {
    const rows: Float32Array[] = [];
    const tokens: number[] = [];
    let call = await this.begin(prompt);
    let vocabulary: number;
    for (;;) {
      const { logits, next } = await this.decode(call);
      vocabulary = logits.dims.at(-1) ?? 1;
      rows.push(asFloats(logits).slice(-PROMPT_ROWS * vocabulary));
      const token = choose(topOf(asFloats(logits).subarray(-vocabulary)), tokens.length);
      tokens.push(token);
      if (tokens.length >= most || this.conventions.ends.includes(token)) break;
      call = { ...next, tokens: [token] };
    }
    const data = new Float32Array(rows[0].length + (rows.length - 1) * vocabulary);
    for (const [at, row] of rows.entries()) data.set(row, at && rows[0].length + (at - 1) * vocabulary);
    return { prompt, tokens, logits: { type: 'float32', dims: [1, data.length / vocabulary, vocabulary], data } };
  }

  /** Takes the top token each time, until the text ends or has this many. */
  continue(prompt: readonly number[], most: number): Promise<Course> {
    return this.#run(prompt, most, (top) => top);
  }

  /** Is led along another model's tokens, so that the two can be compared at every position. */
  follow({ prompt, tokens }: Course): Promise<Course> {
    return this.#run(prompt, tokens.length, (_, at) => tokens[at]);
  }
}
