import { basename } from 'node:path';
import type { Continuation, GenerationSpeed } from '../../api/measures.js';
import type { Graph } from '../../graph/graph.js';
import { wordsIn } from '../../measure/answers/sequences/words.js';
import { Tally } from '../../measure/fidelity/tally.js';
import { ROUGH_TIMING, type Timing, timeCalls } from '../../measure/speed/latency.js';
import { useOfAnswers } from '../../measure/use/use.js';
import type { Feed, Runner } from '../../runtime/session.js';
import { withSessions } from '../../runtime/session.js';
import type { Job } from '../../support/job.js';
import type { Conventions, Course, Prompt, Role } from './generator.js';
import { Generator, logitsName } from './generator.js';

export type Graphs = readonly { role: Role; graph: Graph }[];

/** How many tokens follow each prompt. */
export const NEW_TOKENS = 12;
/** Nobody speaks more tokens in a second. A model that loops is cut off there. */
const TOKENS_A_SECOND = 8;

/** The most tokens to write after a prompt. A recording is transcribed whole. */
export function lengthAfter({ sound }: Prompt, ofText = NEW_TOKENS): number {
  return sound ? NEW_TOKENS + Math.ceil(TOKENS_A_SECOND * sound.seconds) : ofText;
}

/** The length of the prompt that is timed, and of the past that a timed token has. */
export const TIMED_TOKENS = 64;
/** In standard errors. */
const CLEARLY = 3;
const TRANSCRIPT = 'transcript';
const SHOWN = { prompts: 6, tokens: 24 };

/** The same parts, as other graphs. */
export const withGraphs = (parts: Graphs, graphs: readonly Graph[]): Graphs =>
  parts.map(({ role }, at) => ({ role, graph: graphs[at] }));

export function generatorOf(parts: Graphs, runners: readonly Runner[], conventions: Conventions): Generator {
  return new Generator(
    parts.map((part, at) => ({ ...part, runner: runners[at] })),
    conventions,
  );
}

/** Loads each model's parts. */
export function withGenerators<T>(
  models: readonly Graphs[],
  { threads, ...conventions }: Conventions & { threads?: number },
  work: (generators: Generator[]) => Promise<T>,
): Promise<T> {
  const graphs = models.flat().map(({ graph }) => graph);
  return withSessions(graphs, { threads }, (sessions) => {
    const waiting = [...sessions];
    return work(models.map((model) => generatorOf(model, waiting.splice(0, model.length), conventions)));
  });
}

/** Two models' next tokens, where both are led along FP32's. */
export class TokenTally {
  readonly #all: Tally;
  readonly #onCache: Tally;
  readonly #output: string;

  constructor(fp32: Graphs) {
    const output = logitsName(fp32[fp32.length - 1].graph);
    const use = useOfAnswers({ kind: 'tokens', layout: { output }, fields: [{ output, role: 'next-token logits' }] });
    this.#output = output;
    this.#all = new Tally(() => use);
    this.#onCache = new Tally(() => use);
  }

  async add(name: string, want: Course, other: Generator): Promise<void> {
    const sample = { id: name, names: want.prompt.lines ?? [name], feed: {} };
    const got = await other.follow(want);
    const lastRows = ({ logits: { dims, data } }: Course, rows = dims[1]): Feed => ({
      [this.#output]: { type: 'float32', dims: dims.with(1, rows), data: data.subarray((dims[1] - rows) * dims[2]) },
    });
    this.#all.add(sample, lastRows(want), lastRows(got));
    const later = want.tokens.length - 1;
    if (later) this.#onCache.add(sample, lastRows(want, later), lastRows(got, later));
  }

  /** A prompt has most of the positions, and would hide a fault on the cache. So those calls count alone where they are clearly worse. */
  get tally(): Tally {
    const [all, onCache] = [this.#all, this.#onCache].map((tally) => tally.answers());
    const [usual, own] = [all, onCache].map(({ agreement }) => (agreement ?? 100) / 100);
    const standardError = Math.sqrt((usual * (1 - usual)) / onCache.count);
    return own < usual - CLEARLY * standardError ? this.#onCache : this.#all;
  }
}

export type Decode = (ids: readonly number[]) => string;

/** Each model transcribes by itself, and is judged by its words. */
async function compareTranscripts(
  [fp32, other]: readonly Generator[],
  graphs: Graphs,
  prompts: readonly Prompt[],
  decode: Decode,
  job: Job,
): Promise<Tally> {
  const output = logitsName(graphs[graphs.length - 1].graph);
  const fields = [TRANSCRIPT, output].map((name) => ({ output: name, role: 'transcript' }));
  const tally = new Tally(() => useOfAnswers({ kind: 'words', layout: { output: TRANSCRIPT }, fields }));
  const known = new Map<string, number>();
  const idOf = (word: string): number => known.get(word) ?? known.set(word, known.size).size - 1;
  const outputsOf = (own: Course, led: Course): Feed => {
    const data = Int32Array.from(wordsIn(decode(own.tokens)), idOf);
    return { [output]: led.logits, [TRANSCRIPT]: { type: 'int32', dims: [1, data.length], data } };
  };
  for await (const prompt of job.through('Comparing', prompts)) {
    const want = await fp32.continue(prompt, lengthAfter(prompt));
    const first = await other.begin(prompt);
    const own = await other.write(prompt, first, lengthAfter(prompt));
    const isSame = String([own.opening, own.tokens]) === String([want.opening, want.tokens]);
    const led = isSame
      ? own
      : await other.write(prompt, { ...first, tokens: want.opening }, want.tokens.length, want.tokens);
    tally.add({ id: prompt.name, names: [prompt.name], feed: {} }, outputsOf(want, want), outputsOf(own, led));
  }
  return tally;
}

export async function compareGenerators(
  pair: readonly Generator[],
  graphs: Graphs,
  prompts: readonly Prompt[],
  decode: Decode,
  job: Job,
): Promise<Tally> {
  if (prompts.some(({ sound }) => sound)) return compareTranscripts(pair, graphs, prompts, decode, job);
  const [fp32, other] = pair;
  const tokens = new TokenTally(graphs);
  for await (const prompt of job.through('Comparing', prompts)) {
    await tokens.add(prompt.name, await fp32.continue(prompt, NEW_TOKENS), other);
  }
  return tokens.tally;
}

/** What each model writes by itself. */
export async function continuationsOf(
  [fp32, other]: readonly Generator[],
  prompts: readonly Prompt[],
  decode: Decode,
  job: Job,
): Promise<Continuation[]> {
  const shown: Continuation[] = [];
  for (const whole of prompts.slice(0, SHOWN.prompts)) {
    // After a whole text, a decoder by itself has little left to say.
    const prompt = fp32.hasEncoder
      ? whole
      : { ...whole, tokens: whole.tokens.slice(0, Math.ceil(whole.tokens.length / 2)) };
    await job.step('Generating', shown.length, SHOWN.prompts);
    const written = async (model: Generator): Promise<string> =>
      decode((await model.continue(prompt, lengthAfter(prompt, SHOWN.tokens))).tokens);
    shown.push({
      prompt: prompt.sound ? basename(prompt.name) : decode(prompt.tokens),
      fp32: await written(fp32),
      int8: await written(other),
    });
  }
  return shown;
}

/** For each model, the time of a prompt and of the token after it. */
export async function timeGenerators(
  generators: readonly Generator[],
  given: Prompt,
  job: Job,
  timing: Timing = ROUGH_TIMING,
): Promise<GenerationSpeed[]> {
  const features = await given.sound?.features();
  const prompt = { ...given, sound: given.sound && features && { ...given.sound, features: async () => features } };
  const { tokens: opening } = await generators[0].begin(prompt);
  const prompting: (() => Promise<unknown>)[] = [];
  const stepping: (() => Promise<unknown>)[] = [];
  for (const generator of generators) {
    const read = async (): ReturnType<Generator['decode']> => generator.decode(await generator.begin(prompt, opening));
    const { next } = await read();
    prompting.push(read);
    stepping.push(() => generator.decode({ ...next, tokens: opening.slice(0, 1) }));
  }
  const tokens = await timeCalls(stepping, timing, job);
  // Each has read the prompt once already.
  const prompts = await timeCalls(prompting, { ...timing, warmup: timing.warmup - 1 }, job);
  return tokens.map((token, at) => ({ token, prompt: prompts[at], promptTokens: prompt.tokens.length }));
}
