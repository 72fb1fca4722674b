import type { DataOptions, DataSource } from '../../api/options.js';
import { fieldsOf, numberOf } from '../../data/configs/fields.js';
import { fileBeside, readData } from '../../data/configs/find.js';
import type { Dataset, Item } from '../../data/dataset.js';
import { findFiles } from '../../data/files/sources.js';
import { sideInputs } from '../../data/inputs.js';
import { type Data, type Opening, openData, pathsOf } from '../../data/open.js';
import type { Conventions } from '../../generation/generator.js';
import { hasCache } from '../../generation/generator.js';
import type { Graphs, Prompt } from '../../generation/judge.js';
import { NEW_TOKENS } from '../../generation/judge.js';
import { Graph } from '../../graph/graph.js';
import { asFloats } from '../../graph/tensor.js';
import { KenosisError, reasonOf } from '../../support/errors.js';
import type { Scratch } from '../../support/files.js';
import type { Job } from '../../support/job.js';
import type { Model } from '../folders/read-folder.js';

const TOKENS = 'tokens';

/** Whether the model is to be run as one that generates text. A single graph can also be fed arrays, call by call. */
export async function generates(
  { name, parts, main }: Model,
  samples: DataSource | undefined,
  job: Job,
): Promise<boolean> {
  const paths = samples && pathsOf(samples);
  const onText =
    paths && hasCache(main.graph) && (await findFiles(paths, true, job)).every(({ kind }) => kind === 'texts');
  if (onText || parts.length === 1) return Boolean(onText);
  const remedy = `Give it a text file with one prompt a line, or pass each graph by itself, such as ${main.name}`;
  throw new KenosisError('invalid-data', `The graphs of ${name} can be run together only on text. ${remedy}.`);
}

export const graphsOf = ({ parts }: Model): Graphs => parts.map(({ role, file }) => ({ role, graph: file.graph }));

/** The texts as tokens alone. Each call's other inputs follow from those. */
export function openPrompts(source: DataSource, { main }: Model, opening: Opening, scratch: Scratch): Promise<Data> {
  const reader = new Graph(main.graph.opset);
  reader.addInput(TOKENS, { type: 'int64', dims: [1, null] });
  const options = { tokenizer: opening.options.tokenizer };
  return openData(source, reader, { ...opening, options, modelPath: main.path }, scratch);
}

/** Each leaves room for the tokens that follow it, within the length that the longest text was cut to. */
export async function promptsIn(data: Dataset, { fullLength = Infinity }: Data): Promise<Prompt[]> {
  const prompts: Prompt[] = [];
  for await (const { names, feed } of data.stream('Reading samples')) {
    const tokens = [...asFloats(feed[TOKENS])].slice(0, Math.max(1, fullLength - 2 * NEW_TOKENS));
    if (tokens.length) prompts.push({ name: names[0], tokens });
  }
  return prompts;
}

/** These texts, and the longest that can be joined from them, which reaches the late positions. */
export function withLongest(data: Dataset, { longer }: Data): Dataset {
  const longest: Item[] = longer?.(data.texts).slice(0, 1) ?? [];
  return data.with(longest);
}

export function conventionsOf({ main, parts }: Model, { inputs = {} }: Pick<DataOptions, 'inputs'>): Conventions {
  const configs = ['generation_config.json', 'config.json'].flatMap((name) => {
    const path = fileBeside(main.path, name);
    try {
      return path ? [fieldsOf(readData(path))] : [];
    } catch (error) {
      throw new KenosisError('invalid-model', `Cannot read ${path}: ${reasonOf(error)}. Download it again.`, error);
    }
  });
  const stated = (key: string): number[] =>
    configs.map((config) => [config[key]].flat().flatMap((id) => numberOf(id) ?? [])).find(({ length }) => length) ??
    [];
  const [start = 0] = [...stated('decoder_start_token_id'), ...stated('bos_token_id')];

  const side = Object.entries(inputs).map(([name, value]) => {
    const owner = parts.find(({ file }) => file.graph.inputs.some((input) => input.name === name))?.file ?? main;
    return sideInputs(owner.graph, { [name]: value });
  });
  return { start, ends: stated('eos_token_id'), side: Object.assign({}, ...side) };
}
