import { existsSync, statSync } from 'node:fs';
import { dirname, join } from 'node:path';
import type { Value } from '../../graph/node.js';
import { type TensorData, valuesAs } from '../../graph/tensor.js';
import { KenosisError, reasonOf } from '../../support/errors.js';
import { fieldsOf, numberOf } from '../configs/fields.js';
import { fileBeside, readData } from '../configs/find.js';
import type { Item } from '../dataset.js';
import type { SampleFile } from '../files/sources.js';
import { readLines } from '../files/text-file.js';
import { describeInput, inputType } from '../inputs.js';
import { pictureAxes } from '../pictures/preprocessing.js';
import { longerTexts } from './longer-texts.js';

/** What most encoders have positions for. */
const MOST_TOKENS = 512;
const BATCHED_LENGTH = 64;

interface Tokenizing {
  /** The most tokens that the model takes. */
  limit: number;
  idsOf(text: string, most: number): number[];
  padding: number;
}

/** Whether text could fill some input: integers, by batch and position. */
export function takesTokens(inputs: readonly Value[]): boolean {
  return inputs.some(isSequence) && !inputs.some((input) => input.declared?.dims?.length === 4 && pictureAxes(input));
}

function isSequence({ declared }: Value): boolean {
  return (declared?.type === 'int64' || declared?.type === 'int32') && [1, 2].includes(declared.dims?.length ?? 2);
}

export function tokenizerPath(named: string | undefined, modelPath: string | undefined): string {
  const isFolder = named && statSync(named, { throwIfNoEntry: false })?.isDirectory();
  const path = isFolder ? join(named, 'tokenizer.json') : (named ?? fileBeside(modelPath, 'tokenizer.json'));
  if (path) return path;
  throw new KenosisError(
    'invalid-option',
    'Text needs a tokenizer.json, and there is none beside the model or one folder up. Name it with --tokenizer.',
  );
}

async function loadTokenizer(path: string): Promise<Tokenizing> {
  const { Tokenizer } = await import('@huggingface/tokenizers');
  try {
    const definition = fieldsOf(readData(path));
    const configPath = join(dirname(path), 'tokenizer_config.json');
    const config = existsSync(configPath) ? fieldsOf(readData(configPath)) : {};
    const tokenizer = new Tokenizer(definition, config);
    const limit = Math.min(MOST_TOKENS, numberOf(config.model_max_length) ?? Infinity);
    const padToken = String(fieldsOf(config.pad_token).content ?? config.pad_token);
    return {
      limit,
      padding: numberOf(fieldsOf(definition.padding).pad_id) ?? tokenizer.token_to_id(padToken) ?? 0,
      idsOf(text, most) {
        const { ids }: { ids: number[] } = tokenizer.encode(text);
        // The token that ends a text stays.
        return ids.length > Math.min(most, limit)
          ? [...ids.slice(0, Math.min(most, limit) - 1), ...ids.slice(-1)]
          : ids;
      },
    };
  } catch (error) {
    if (error instanceof KenosisError) throw error;
    throw new KenosisError(
      'invalid-data',
      `${path} is not a tokenizer that can be used: ${reasonOf(error)}. Pass the model's tokenizer.json.`,
      error,
    );
  }
}

type Filler = (ids: readonly number[], at: number, padding: number) => number;

const TOKENS: Filler = (ids, at, padding) => ids[at] ?? padding;

/** Exporters name these inputs after the arguments that they came from. Nothing else tells them apart. */
const FILLERS: [RegExp, Filler][] = [
  [/mask/i, (ids, at) => Number(at < ids.length)],
  [/type|segment/i, () => 0],
  [/position/i, (_, at) => at],
];

function fillersFor(inputs: readonly Value[]): Filler[] {
  const known = inputs.map((input) => FILLERS.find(([name]) => name.test(input.name))?.[1]);
  const ids = inputs.findIndex((input, index) => !known[index] && isSequence(input));
  return inputs.map((input, index) => {
    const filler = index === ids ? TOKENS : known[index];
    if (filler && ids >= 0 && (input.declared?.dims?.length ?? 2) <= 2) return filler;
    const remedy = `Pass --input ${input.name}=VALUE, or give the samples as .npz files`;
    throw new KenosisError('invalid-option', `Text cannot fill the model's input ${describeInput(input)}. ${remedy}.`);
  });
}

export interface Texts {
  items: Item[];
  /** More samples, made by joining these lines. */
  longer(lines: readonly string[]): Item[];
}

/** Each line that is not blank is one sample, at its own length where the model leaves that open. */
export async function readTexts(
  files: readonly SampleFile[],
  inputs: readonly Value[],
  tokenizerFile: string,
): Promise<Texts> {
  const fillers = fillersFor(inputs);
  const { idsOf, padding, limit } = await loadTokenizer(tokenizerFile);
  const dims = inputs[fillers.indexOf(TOKENS)].declared?.dims;
  const last = dims?.at(-1);
  // The texts of a fixed batch must have one length.
  const batched = dims?.length === 2 && Number(dims[0]) > 1 ? BATCHED_LENGTH : undefined;
  const fixed = typeof last === 'number' ? last : batched;
  const fullLength = Math.min(fixed ?? Infinity, limit);
  const feedOf = (text: string, most = fullLength): Record<string, TensorData> => {
    const ids = idsOf(text, most);
    const length = fixed ?? ids.length;
    const entries = inputs.map((input, index) => {
      const type = inputType(input);
      const data = valuesAs(
        type,
        Array.from({ length }, (_, at) => fillers[index](ids, at, padding)),
      );
      return [input.name, { type, dims: input.declared?.dims?.length === 1 ? [length] : [1, length], data }];
    });
    return Object.fromEntries(entries);
  };
  const items = files.flatMap(({ name, path }) =>
    readLines(path).flatMap((text, index): Item[] =>
      text.trim() ? [{ name: `${name}:${index + 1}`, text, load: async () => feedOf(text) }] : [],
    ),
  );
  if (!items.length) throw new KenosisError('invalid-data', `${files[0].name} has no text. Give one text a line.`);
  const longer = (lines: readonly string[]): Item[] =>
    longerTexts(lines, fullLength, (text) => idsOf(text, Infinity).length).map(({ text, length }, index) => ({
      name: `joined lines ${index + 1}`,
      load: async () => feedOf(text, length),
    }));
  return { items, longer };
}
