import type { Continuation, GenerationSpeed } from '../api/measures.js';
import type { Graph } from '../graph/graph.js';
import { Tally } from '../measure/fidelity/tally.js';
import { ROUGH_TIMING, type Timing, timeCalls } from '../measure/speed/latency.js';
import { useOf } from '../measure/use/use.js';
import { withSessions } from '../runtime/session.js';
import { required } from '../support/errors.js';
import type { Job } from '../support/job.js';
import type { Conventions, Course, Part, Role } from './generator.js';
import { Generator, logitsName } from './generator.js';

export type Graphs = readonly { role: Role; graph: Graph }[];

export interface Prompt {
  name: string;
  tokens: number[];
}

/** How many tokens follow each prompt. */
export const NEW_TOKENS = 12;
/** The length of the prompt that is timed, and of the past that a timed token has. */
export const TIMED_TOKENS = 64;
const SHOWN = { prompts: 6, tokens: 24 };

/** Loads each model's parts. */
export function withGenerators<T>(
  models: readonly Graphs[],
  { threads, ...conventions }: Conventions & { threads?: number },
  work: (generators: Generator[]) => Promise<T>,
): Promise<T> {
  const graphs = models.flat().map(({ graph }) => graph);
  return withSessions(graphs, { threads }, (sessions) => {
    const runners = sessions.values();
    const loaded = (part: Graphs[number]): Part => ({ ...part, runner: required(runners.next().value, 'session') });
    return work(models.map((model) => new Generator(model.map(loaded), conventions)));
  });
}

/** Two models' next tokens, where both are led along FP32's. */
export class TokenTally {
  readonly tally: Tally;
  readonly #output: string;

  constructor(fp32: Graphs) {
    const { graph } = fp32[fp32.length - 1];
    this.#output = logitsName(graph);
    this.tally = new Tally((examples) => {
      const use = useOf({ graph, task: 'tokens' }, examples);
      return { ...use, answers: use.answers.map((answer) => ({ ...answer, from: 'its cache' })) };
    });
  }

  async add(name: string, want: Course, other: Generator): Promise<void> {
    const got = await other.follow(want);
    this.tally.add(
      { id: name, names: [name], feed: {} },
      { [this.#output]: want.logits },
      { [this.#output]: got.logits },
    );
  }
}

export async function compareGenerators(
  [fp32, other]: readonly Generator[],
  graphs: Graphs,
  prompts: readonly Prompt[],
  job: Job,
): Promise<Tally> {
  const tokens = new TokenTally(graphs);
  for (const [done, { name, tokens: prompt }] of prompts.entries()) {
    await job.step('Comparing', done, prompts.length);
    await tokens.add(name, await fp32.continue(prompt, NEW_TOKENS), other);
  }
  return tokens.tally;
}

/** What each model writes by itself. */
export async function continuationsOf(
  [fp32, other]: readonly Generator[],
  prompts: readonly Prompt[],
  decode: (ids: readonly number[]) => string,
  job: Job,
): Promise<Continuation[]> {
  const shown: Continuation[] = [];
  for (const { tokens } of prompts.slice(0, SHOWN.prompts)) {
    await job.step('Generating', shown.length, SHOWN.prompts);
    const written = async (model: Generator): Promise<string> =>
      decode((await model.continue(tokens, SHOWN.tokens)).tokens);
    shown.push({ prompt: decode(tokens), fp32: await written(fp32), int8: await written(other) });
  }
  return shown;
}

/** For each model, the time of a prompt and of the token after it. */
export async function timeGenerators(
  generators: readonly Generator[],
  prompt: readonly number[],
  job: Job,
  timing: Timing = ROUGH_TIMING,
): Promise<GenerationSpeed[]> {
  const prompting: (() => Promise<unknown>)[] = [];
  const stepping: (() => Promise<unknown>)[] = [];
  for (const generator of generators) {
    const read = async (): ReturnType<Generator['decode']> => generator.decode(await generator.begin(prompt));
    const { next } = await read();
    prompting.push(read);
    stepping.push(() => generator.decode({ ...next, tokens: prompt.slice(0, 1) }));
  }
  const tokens = await timeCalls(stepping, timing, job);
  const prompts = await timeCalls(prompting, timing, job);
  return tokens.map((token, at) => ({ token, prompt: prompts[at], promptTokens: prompt.length }));
}
