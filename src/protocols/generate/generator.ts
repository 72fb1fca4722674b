import type { Graph } from '../../graph/graph.js';
import { cacheKey, namedStates } from '../../graph/states.js';
import { asFloats, type TensorData } from '../../graph/tensor.js';
import { topOf } from '../../measure/answers/columns.js';
import type { Feed, Runner } from '../../runtime/session.js';
import { required } from '../../support/errors.js';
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
  /** The tokens that follow it. A list stands for the likeliest of its tokens, as for a language that is not stated. */
  forced: readonly (number | readonly number[])[];
  /** The tokens that are never written, and those that are not written first. */
  suppressed: { always: readonly number[]; first: readonly number[] };
  /** The tokens that end a text. */
  ends: readonly number[];
  /** Side inputs, by name. */
  side: Feed;
}

/** A text's tokens, or a recording, which has none. */
export interface Prompt {
  name: string;
  tokens: number[];
  /** Of a passage: the samples that it joins. Each of its positions counts. */
  lines?: string[];
  sound?: { seconds: number; features(): Promise<Feed> };
}

/** One prompt's course through a model. */
export interface Course {
  prompt: Prompt;
  /** What the decoder read in its first call. */
  opening: readonly number[];
  /** The tokens that followed. */
  tokens: number[];
  /** The last rows of the first call, and one for each later call, as [1][rows][vocabulary]. */
  logits: TensorData;
}

/** Of a long prompt, only the late positions tell something new. */
const PROMPT_ROWS = 32;

const lastRowOf = (logits: TensorData): Float32Array => asFloats(logits).subarray(-(logits.dims.at(-1) ?? 1));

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

  get hasEncoder(): boolean {
    return this.#part('encoder') !== undefined;
  }

  #part(role: Role): Part | undefined {
    return this.parts.find((part) => part.role === role);
  }

  /** The decoder's first call, after the encoder's if there is one. `opening` overrides the conventions. */
  async begin(prompt: Prompt, opening?: readonly number[]): Promise<Call> {
    const { start, forced, side } = this.conventions;
    const call = { tokens: prompt.tokens, past: 0, cache: new Map(), side };
    const encoder = this.#part('encoder');
    if (!encoder) return call;
    const results = await encoder.runner.run((await prompt.sound?.features()) ?? feedFor(encoder.graph, call));
    const encoded = results[encoder.graph.outputs[0].name];
    const tokens = [...(opening ?? [start])];
    for (const choice of opening ? [] : forced)
      tokens.push(typeof choice === 'number' ? choice : await this.#likeliest(choice, { ...call, tokens, encoded }));
    return { ...call, tokens, encoded };
  }

  async #likeliest(among: readonly number[], call: Call): Promise<number> {
    const scores = lastRowOf((await this.decode(call)).logits);
    return among[topOf(Float32Array.from(among, (token) => scores[token]))];
  }

  #topAllowed(logits: TensorData, isFirst: boolean): number {
    const { always, first } = this.conventions.suppressed;
    const scores = lastRowOf(logits).slice();
    for (const token of isFirst ? [...always, ...first] : always) scores[token] = -Infinity;
    return topOf(scores);
  }

  /** The logits of a call, and the next call but for its token. */
  async decode(call: Call): Promise<{ logits: TensorData; next: Omit<Call, 'tokens'> }> {
    const { graph, runner } = (call.past && this.#part('stepper')) || required(this.#part('decoder'), 'decoder');
    const results = await runner.run(feedFor(graph, call));
    const next = { ...call, past: call.past + call.tokens.length, cache: cacheAfter(call, results) };
    return { logits: results[logitsName(graph)], next };
  }

  /** From a first call on. It takes its top token each time, unless it is `led` along others. */
  async write(prompt: Prompt, first: Call, most: number, led?: readonly number[]): Promise<Course> {
    const rows: Float32Array[] = [];
    const tokens: number[] = [];
    let call = first;
    let vocabulary: number;
    for (;;) {
      const { logits, next } = await this.decode(call);
      vocabulary = logits.dims.at(-1) ?? 1;
      rows.push(asFloats(logits).slice(prompt.lines ? 0 : -PROMPT_ROWS * vocabulary));
      const token = led?.[tokens.length] ?? this.#topAllowed(logits, !tokens.length);
      tokens.push(token);
      if (tokens.length >= most || this.conventions.ends.includes(token)) break;
      call = { ...next, tokens: [token] };
    }
    const data = new Float32Array(rows[0].length + (rows.length - 1) * vocabulary);
    for (const [at, row] of rows.entries()) data.set(row, at && rows[0].length + (at - 1) * vocabulary);
    return {
      prompt,
      opening: first.tokens,
      tokens,
      logits: { type: 'float32', dims: [1, data.length / vocabulary, vocabulary], data },
    };
  }

  /** Takes the top token each time, until the text ends or has this many. */
  async continue(prompt: Prompt, most: number): Promise<Course> {
    return this.write(prompt, await this.begin(prompt), most);
  }

  /** Is led along another model's tokens, so that the two can be compared at every position. */
  async follow({ prompt, opening, tokens }: Course): Promise<Course> {
    return this.write(prompt, await this.begin(prompt, opening), tokens.length, tokens);
  }
}
