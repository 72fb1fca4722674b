import type { Feed } from '../../backends/runtime/session.js';
import { KenosisError } from '../../common/errors.js';
import type { Job } from '../../common/job.js';
import { readTextFile, splitLines } from '../../common/text.js';
import type { Value } from '../../ir/graph/node.js';
import { asFloats, castValues } from '../../ir/graph/tensor.js';
import type { DatasetItem } from '../dataset.js';
import type { SampleFile } from '../files/sources.js';
import { isImageInput } from '../images/preprocessing.js';
import { describeInput, inputType } from '../inputs.js';
import type { Tokens } from './encode.js';
import { parseTextEntries, type TextEntry } from './entries.js';
import { buildLongTexts } from './long-texts.js';
import type { ModelTokenizer } from './tokenizer.js';

const BATCHED_LENGTH = 64;
/** In characters. No more of a text is kept than that many for each token that the model reads. */
const LONGEST_TOKEN = 32;
/** Joined lines reach no further, since attention's time and memory grow with the square of the length. */
const MOST_JOINED = 512;

/** Whether text could fill some input: integers, by batch and position. */
export function takesTokens(inputs: readonly Value[]): boolean {
  return inputs.some(isSequence) && !inputs.some(isImageInput);
}

function isSequence({ declared }: Value): boolean {
  return (declared?.type === 'int64' || declared?.type === 'int32') && [1, 2].includes(declared.dims?.length ?? 2);
}

export const isMaskName = (name: string): boolean => /mask/i.test(name);

type Filler = (tokens: Tokens, at: number, tokenizer: ModelTokenizer) => number;

const TOKENS: Filler = ({ ids }, at, { padding }) => ids[at] ?? padding;

/** Exporters name these inputs after the arguments that they came from. Nothing else tells them apart. */
function fillerNamed(name: string): Filler | undefined {
  if (isMaskName(name)) return ({ ids }, at) => Number(at in ids);
  if (/type|segment/i.test(name)) return ({ types }, at) => types[at] ?? 0;
  return /position/i.test(name) ? (_, at, { firstPosition }) => firstPosition + Math.max(0, at) : undefined;
}

function fillersFor(inputs: readonly Value[]): Filler[] {
  const known = inputs.map(({ name }) => fillerNamed(name));
  const ids = inputs.findIndex((input, index) => !known[index] && isSequence(input));
  return inputs.map((input, index) => {
    const filler = index === ids ? TOKENS : known[index];
    if (filler && ids >= 0 && (input.declared?.dims?.length ?? 2) <= 2) return filler;
    const remedy = `Pass --input ${input.name}=VALUE, or give the samples as .npz files`;
    throw new KenosisError('invalid-option', `Text cannot fill the model's input ${describeInput(input)}. ${remedy}.`);
  });
}

export interface TextSamples {
  items: DatasetItem[];
  /** The most tokens that the model is taken to read. */
  maxTokens: number;
  /** More samples, made by joining these lines. */
  joinIntoLongTexts(lines: readonly string[]): DatasetItem[];
  /** All these lines, joined in their order into passages of up to this many tokens. */
  joinIntoPassages(lines: readonly DatasetItem[], length: number): DatasetItem[];
  readTokenIds(feed: Feed): number[];
  decode(ids: readonly number[]): string;
}

/** Each line that is not blank is one sample, at its own length unless the model or its tokenizer fixes one. */
export async function readTexts(
  files: readonly SampleFile[],
  inputs: readonly Value[],
  tokenizer: ModelTokenizer,
  job: Job,
  { textField, arePrompts }: { textField?: readonly string[]; arePrompts?: boolean } = {},
): Promise<TextSamples & { textsFrom: string }> {
  const fillers = fillersFor(inputs);
  const { name: idsName, declared } = inputs[fillers.indexOf(TOKENS)];
  const last = declared?.dims?.at(-1);
  // The texts of a fixed batch must have one length.
  const batched = declared?.dims?.length === 2 && Number(declared.dims[0]) > 1 ? BATCHED_LENGTH : undefined;
  const padded = arePrompts ? undefined : tokenizer.paddedLength(inputs.some(({ name }) => isMaskName(name)));
  const fixed = typeof last === 'number' ? last : (padded ?? batched);
  const fullLength = Math.min(fixed ?? Infinity, tokenizer.limit);

  const feedOf = (tokens: Tokens): Feed => {
    const length = fixed ?? tokens.ids.length;
    const before = tokenizer.padsLeft ? length - tokens.ids.length : 0;
    const entries = inputs.map((input, index) => {
      const type = inputType(input);
      const data = castValues(
        type,
        Array.from({ length }, (_, at) => fillers[index](tokens, at - before, tokenizer)),
      );
      return [input.name, { type, dims: input.declared?.dims?.length === 1 ? [length] : [1, length], data }];
    });
    return Object.fromEntries(entries);
  };
  const load = (file: string, { text, second }: TextEntry): Feed => {
    const tokens = tokenizer.encode(text, fullLength, second);
    if (tokens.isCut)
      job.warn(
        `Some texts of ${file} are cut to ${fullLength} tokens, which is taken to be the most that the model reads. Split them to use the rest.`,
      );
    return feedOf(tokens);
  };
  const contents = files.map(({ name, path }) => {
    const { text, encoding } = readTextFile(path);
    const { entries, read } = parseTextEntries(name, splitLines(text), { textField, chat: tokenizer.chat });
    // Windows-1252 is an inference from the bytes, so the summary states it.
    return { name, entries, read: /^windows/i.test(encoding) ? `${read}, decoded as ${encoding}` : read };
  });
  const items = contents.flatMap(({ name, entries }) =>
    entries.map(
      (entry): DatasetItem => ({
        name: `${name}:${entry.line}`,
        text: (entry.second === undefined ? entry.text : `${entry.text} ${entry.second}`).slice(
          0,
          LONGEST_TOKEN * fullLength,
        ),
        load: async () => load(name, entry),
      }),
    ),
  );
  if (!items.length) throw new KenosisError('invalid-data', `${files[0].name} has no text. Give one text a line.`);

  const longer = (lines: readonly string[]): DatasetItem[] =>
    buildLongTexts(
      lines,
      Math.min(fullLength, fixed ?? MOST_JOINED),
      (text) => tokenizer.encode(text, fullLength).ids.length,
    ).map(({ text, length }, index) => ({
      name: `joined lines ${index + 1}`,
      load: async () => feedOf(tokenizer.encode(text, length)),
    }));
  const passages: TextSamples['joinIntoPassages'] = (lines, length) => {
    const groups: DatasetItem[][] = [];
    let room = 0;
    for (const line of lines) {
      const own = tokenizer.encode(line.text ?? '', fullLength).ids.length;
      if (own > room || !groups.length) {
        groups.push([]);
        room = length;
      }
      groups[groups.length - 1].push(line);
      room -= own;
    }
    return groups.map((group) => ({
      name: group[0].name,
      lines: group.map(({ name }) => name),
      load: async () => feedOf(tokenizer.encode(group.map(({ text }) => text).join(' '), fullLength)),
    }));
  };
  return {
    items,
    textsFrom: [...new Set(contents.map(({ read }) => read))].join('; '),
    maxTokens: fullLength,
    joinIntoLongTexts: longer,
    joinIntoPassages: passages,
    readTokenIds: (feed) => [...asFloats(feed[idsName])],
    decode: tokenizer.decode,
  };
}
