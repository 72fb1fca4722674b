/**
 * Turns text files into data set items: each text is tokenized, and fills the model's token ids, attention mask, token
 * type ids and position ids. A "feed" holds those tensors for one model run.
 */

import type { NamedTensors } from '../../backends/runtime/session.js';
import { KenosisError } from '../../common/errors.js';
import type { Job } from '../../common/job.js';
import { readTextFile, splitLines } from '../../common/text.js';
import type { Value } from '../../ir/graph/node.js';
import { asFloats, castValues } from '../../ir/graph/tensor.js';
import type { DatasetItem } from '../dataset.js';
import type { SampleFile } from '../files/sources.js';
import { isImageInput } from '../images/preprocessing.js';
import { describeInput, inputType } from '../inputs.js';
import { LONG_TEXT_DEFAULTS, TEXT_LENGTH_DEFAULTS } from './defaults.js';
import type { Tokens } from './encode.js';
import { parseTextEntries, type TextEntry } from './entries.js';
import { buildLongTexts } from './long-texts.js';
import type { ModelTokenizer } from './tokenizer.js';

/** Whether these inputs look like a text model's: one is an integer sequence, and none takes images. */
export function takesTokens(inputs: readonly Value[]): boolean {
  return inputs.some(isIntegerSequence) && !inputs.some(isImageInput);
}

/** Whether an input is an int32 or int64 tensor that could be [sequence] or [batch, sequence]. */
function isIntegerSequence({ declared }: Value): boolean {
  return (declared?.type === 'int64' || declared?.type === 'int32') && [1, 2].includes(declared.dims?.length ?? 2);
}

/** Whether an input's name marks it as a mask. */
export const isMaskName = (name: string): boolean => /mask/i.test(name);

/** Computes one element of an input. `position` counts from the first real token, so it is negative in left padding. */
type InputFiller = (tokens: Tokens, position: number, tokenizer: ModelTokenizer) => number;

const fillTokenIds: InputFiller = ({ ids }, position, { padTokenId }) => ids[position] ?? padTokenId;

/** Recognizes an attention mask, token type ids or position ids by name, since nothing else tells them apart. */
function findFillerByName(name: string): InputFiller | undefined {
  if (isMaskName(name)) return ({ ids }, position) => Number(position in ids);
  if (/type|segment/i.test(name)) return ({ tokenTypeIds }, position) => tokenTypeIds[position] ?? 0;
  return /position/i.test(name)
    ? (_, position, { firstPositionId }) => firstPositionId + Math.max(0, position)
    : undefined;
}

/**
 * Returns a filler for each input, and throws if one has none. The token ids go to the first integer sequence input
 * whose name does not mark it as a mask, type ids or position ids.
 */
function assignFillers(inputs: readonly Value[]): InputFiller[] {
  const namedFillers = inputs.map(({ name }) => findFillerByName(name));
  const tokenIdsIndex = inputs.findIndex((input, index) => !namedFillers[index] && isIntegerSequence(input));
  return inputs.map((input, index) => {
    const filler = index === tokenIdsIndex ? fillTokenIds : namedFillers[index];
    if (filler && tokenIdsIndex >= 0 && (input.declared?.dims?.length ?? 2) <= 2) return filler;
    const remedy = `Pass --input ${input.name}=VALUE, or give the samples as .npz files`;
    throw new KenosisError('invalid-option', `Text cannot fill the model's input ${describeInput(input)}. ${remedy}.`);
  });
}

/** Tokenized text samples, with operations that need their tokenizer. */
export interface TextSamples {
  items: DatasetItem[];
  /** The most tokens that the model is assumed to accept. */
  maxTokens: number;
  /**
   * Creates additional long samples by joining `lines`. Their length is at most `maxTokens`, and also at most
   * `LONG_TEXT_DEFAULTS.maxTokens` unless the model or the tokenizer fixes a length.
   */
  joinIntoLongTexts(lines: readonly string[]): DatasetItem[];
  /** Concatenates consecutive items into "passages" of up to `length` tokens. A longer item is a passage by itself. */
  joinIntoPassages(shortItems: readonly DatasetItem[], length: number): DatasetItem[];
  /** Returns the token ids in a feed. */
  readTokenIds(feed: NamedTensors): number[];
  /** Converts token ids back to text. */
  decode(ids: readonly number[]): string;
}

/**
 * Creates an item for each text in the files. A text keeps its natural length unless the model or the tokenizer fixes
 * one. `textsFrom` tells the user which field or column was read. If the texts `arePrompts` for a language model to
 * continue, the tokenizer's fixed padding is not applied.
 */
export async function readTexts(
  files: readonly SampleFile[],
  inputs: readonly Value[],
  tokenizer: ModelTokenizer,
  job: Job,
  { textField, arePrompts }: { textField?: readonly string[]; arePrompts?: boolean } = {},
): Promise<TextSamples & { textsFrom: string }> {
  const fillers = assignFillers(inputs);
  const { name: idsName, declared } = inputs[fillers.indexOf(fillTokenIds)];
  const declaredLength = declared?.dims?.at(-1);
  // If the model fixes a batch size above 1, all texts must have one length.
  const fixedBatchTextLength =
    declared?.dims?.length === 2 && Number(declared.dims[0]) > 1 ? TEXT_LENGTH_DEFAULTS.fixedBatchTokens : undefined;
  const hasMaskInput = inputs.some(({ name }) => isMaskName(name));
  const paddedLength = arePrompts ? undefined : tokenizer.getPaddedLength(hasMaskInput);
  const fixedLength = typeof declaredLength === 'number' ? declaredLength : (paddedLength ?? fixedBatchTextLength);
  const maxTokens = Math.min(fixedLength ?? Infinity, tokenizer.maxTokens);

  const createFeed = (tokens: Tokens): NamedTensors => {
    const length = fixedLength ?? tokens.ids.length;
    const leftPadding = tokenizer.padsLeft ? length - tokens.ids.length : 0;
    const entries = inputs.map((input, index) => {
      const type = inputType(input);
      const data = castValues(
        type,
        Array.from({ length }, (_, position) => fillers[index](tokens, position - leftPadding, tokenizer)),
      );
      return [input.name, { type, dims: input.declared?.dims?.length === 1 ? [length] : [1, length], data }];
    });
    return Object.fromEntries(entries);
  };
  // `second` is the second text of a sentence pair.
  const loadEntry = (file: string, { text, second }: TextEntry): NamedTensors => {
    const tokens = tokenizer.encode(text, maxTokens, second);
    if (tokens.isTruncated)
      job.warn(
        `Some texts of ${file} are cut to ${maxTokens} tokens, which is taken to be the most that the model reads. Split them to use the rest.`,
      );
    return createFeed(tokens);
  };
  const contents = files.map(({ name, path }) => {
    const { text, encoding } = readTextFile(path);
    // `chat` takes the function that renders a conversation with the chat template.
    const { entries, description } = parseTextEntries(name, splitLines(text), {
      textField,
      renderChat: tokenizer.renderChat,
    });
    // A Windows code page is only guessed from the bytes, so the user is told about it.
    return {
      name,
      entries,
      description: /^windows/i.test(encoding) ? `${description}, decoded as ${encoding}` : description,
    };
  });
  const items = contents.flatMap(({ name, entries }) =>
    entries.map(
      (entry): DatasetItem => ({
        name: `${name}:${entry.line}`,
        // This copy serves for reports and for joining. It is cut to a generous number of characters, to save memory.
        text: (entry.second === undefined ? entry.text : `${entry.text} ${entry.second}`).slice(
          0,
          TEXT_LENGTH_DEFAULTS.keptCharactersPerToken * maxTokens,
        ),
        load: async () => loadEntry(name, entry),
      }),
    ),
  );
  if (!items.length) throw new KenosisError('invalid-data', `${files[0].name} has no text. Give one text a line.`);

  const joinIntoLongTexts = (lines: readonly string[]): DatasetItem[] =>
    buildLongTexts(
      lines,
      Math.min(maxTokens, fixedLength ?? LONG_TEXT_DEFAULTS.maxTokens),
      (text) => tokenizer.encode(text, maxTokens).ids.length,
    ).map(({ text, length }, index) => ({
      name: `joined lines ${index + 1}`,
      load: async () => createFeed(tokenizer.encode(text, length)),
    }));
  const joinIntoPassages: TextSamples['joinIntoPassages'] = (shortItems, length) => {
    const groups: DatasetItem[][] = [];
    let remainingTokens = 0;
    for (const item of shortItems) {
      const itemTokenCount = tokenizer.encode(item.text ?? '', maxTokens).ids.length;
      if (itemTokenCount > remainingTokens || !groups.length) {
        groups.push([]);
        remainingTokens = length;
      }
      groups[groups.length - 1].push(item);
      remainingTokens -= itemTokenCount;
    }
    return groups.map((group) => ({
      name: group[0].name,
      joinedNames: group.map(({ name }) => name),
      load: async () => createFeed(tokenizer.encode(group.map(({ text }) => text).join(' '), maxTokens)),
    }));
  };
  return {
    items,
    textsFrom: [...new Set(contents.map(({ description }) => description))].join('; '),
    maxTokens,
    joinIntoLongTexts,
    joinIntoPassages,
    readTokenIds: (feed) => [...asFloats(feed[idsName])],
    decode: tokenizer.decode,
  };
}
