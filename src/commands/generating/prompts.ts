import type { DataOptions, DataSource, ShapeOptions } from '../../api/options.js';
import type { Dataset } from '../../data/dataset.js';
import { findFiles, isSound } from '../../data/files/sources.js';
import { type Data, type Opening, openData, pathsOf } from '../../data/open.js';
import { isFloatInput } from '../../data/sounds/hearing.js';
import { syntheticFeeds } from '../../data/synthetic.js';
import { loadTokenizer, tokenizerPath } from '../../data/texts/tokenizer.js';
import { Graph } from '../../graph/graph.js';
import { asFloats } from '../../graph/tensor.js';
import type { Model } from '../../model/read-folder.js';
import type { ModelFile } from '../../onnx/read.js';
import type { Decode, Graphs } from '../../protocols/generate/generate.js';
import { NEW_TOKENS, TIMED_TOKENS } from '../../protocols/generate/generate.js';
import type { Prompt } from '../../protocols/generate/generator.js';
import { hasCache } from '../../protocols/generate/generator.js';
import type { Feed } from '../../runtime/session.js';
import { KenosisError } from '../../support/errors.js';
import type { Scratch } from '../../support/files.js';
import type { Job } from '../../support/job.js';

const TOKENS = 'tokens';

/** The encoder of a model that reads features, and not tokens. */
export function listenerOf({ parts: [{ role, file }] }: Model): ModelFile | undefined {
  return role === 'encoder' && file.graph.inputs.some(isFloatInput) ? file : undefined;
}

/** Whether the model is to be run as one that generates text. A single graph can also be fed arrays, call by call. */
export async function generates(model: Model, samples: DataSource | undefined, job: Job): Promise<boolean> {
  const { name, parts, main } = model;
  const paths = samples && pathsOf(samples);
  const listens = listenerOf(model) !== undefined;
  const found = paths && hasCache(main.graph) ? await findFiles(paths, !listens, job) : [];
  const fits = found.length > 0 && (listens ? found.some(isSound) : found.every(({ kind }) => kind === 'texts'));
  if (fits || parts.length === 1) return fits;
  const [kind, wanted] = listens ? ['recordings', 'a folder of them'] : ['text', 'a text file with one prompt a line'];
  const remedy = `Give it ${wanted}, or pass each graph by itself, such as ${main.name}`;
  throw new KenosisError('invalid-data', `The graphs of ${name} can be run together only on ${kind}. ${remedy}.`);
}

export const graphsOf = ({ parts }: Model): Graphs => parts.map(({ role, file }) => ({ role, graph: file.graph }));

/** Recordings as the encoder's inputs, or texts as tokens alone. Each call's other inputs follow from those. */
export function openPrompts(source: DataSource, model: Model, opening: Opening, scratch: Scratch): Promise<Data> {
  const { main } = model;
  const encoder = listenerOf(model);
  if (encoder) return openData(source, encoder.graph, { ...opening, modelPath: encoder.path }, scratch);
  const reader = new Graph(main.graph.opset);
  reader.addInput(TOKENS, { type: 'int64', dims: [1, null] });
  const options = { tokenizer: opening.options.tokenizer };
  return openData(source, reader, { ...opening, options, modelPath: main.path }, scratch);
}

/** A prompt leaves room for the tokens that follow it, within the length that the longest text was cut to. */
const roomIn = ({ fullLength = Infinity }: Data): number => Math.max(1, fullLength - 2 * NEW_TOKENS);
const tokensOf = (feed: Feed, source: Data): number[] => [...asFloats(feed[TOKENS])].slice(0, roomIn(source));

export async function promptsIn(data: Dataset, source: Data): Promise<Prompt[]> {
  if (source.preparation.sound)
    return data.examples.map(({ name, seconds = 0, load }) => ({
      name,
      tokens: [],
      sound: { seconds, features: load },
    }));
  const prompts: Prompt[] = [];
  for await (const { names, feed } of data.stream('Reading samples')) {
    const tokens = tokensOf(feed, source);
    if (tokens.length) prompts.push({ name: names[0], tokens });
  }
  return prompts;
}

/** Long enough that the first positions, which are unlike all others, count as little as they do in use. */
const PASSAGE = 256;

/** For a decoder by itself, the texts joined into passages. An encoder reads each alone. */
export async function passagesIn(data: Dataset, source: Data, { parts }: Model): Promise<Prompt[]> {
  if (parts[0].role === 'encoder' || !source.passages) return promptsIn(data, source);
  const passages = source.passages(data.examples, Math.min(PASSAGE, roomIn(source)));
  const prompts: Prompt[] = [];
  for (const { name, lines, load } of passages) prompts.push({ name, lines, tokens: tokensOf(await load(), source) });
  return prompts.filter(({ tokens }) => tokens.length);
}

/** From tokens to text. A transcript is only its words, without the marks between them. */
export async function decoderFor({ main }: Model, { decode }: Data, { tokenizer }: DataOptions): Promise<Decode> {
  return decode ?? (await loadTokenizer(tokenizerPath(tokenizer, main.path))).decodeWords;
}

/** The longest text that can be joined from these, which reaches the late positions. */
export function longestIn(data: Dataset, source: Data): Promise<Prompt[]> {
  return promptsIn(data.only().with(source.longer?.(data.texts).slice(0, 1) ?? []), source);
}

/** For a model that is only timed, or only shown to run. */
export function madeUpPrompt(model: Model, options: ShapeOptions): Prompt {
  const encoder = listenerOf(model);
  if (!encoder) return { name: 'made-up', tokens: Array<number>(TIMED_TOKENS).fill(1) };
  const [feed] = syntheticFeeds([encoder], options);
  return { name: 'made-up', tokens: [], sound: { seconds: 0, features: async () => feed } };
}
