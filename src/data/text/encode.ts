/**
 * Tokenizes a text or a pair of texts within a token limit. Truncation keeps the special tokens, such as [CLS] and
 * [SEP], and a long text is tokenized only as far as needed.
 */

/** A tokenized text or pair. */
export interface Tokens {
  ids: number[];
  /** The token type ids, which say which text of a pair each token belongs to. */
  tokenTypeIds: number[];
  /** Whether tokens were dropped to meet the limit. */
  isTruncated: boolean;
}

/** A function that tokenizes without truncating. `second` is the second text of a pair. */
export type Encoder = (
  text: string,
  second: string | undefined,
  addSpecialTokens: boolean,
) => Omit<Tokens, 'isTruncated'>;

/** A generous estimate of a token's length, which sizes the first prefix that is tried. */
const ESTIMATED_CHARACTERS_PER_TOKEN = 8;
/** The extra tokens that a prefix must have, because it may end inside a word and so tokenize differently there. */
const PREFIX_MARGIN_TOKENS = 16;

/** Tokenizes, without special tokens, a prefix that has safely more than `maxTokens` tokens, or else the whole text. */
function encodePrefix(encoder: Encoder, text: string, maxTokens: number): { text: string; ids: number[] } {
  const neededTokens = maxTokens + PREFIX_MARGIN_TOKENS;
  for (let length = ESTIMATED_CHARACTERS_PER_TOKEN * neededTokens; ; length *= 4) {
    const prefix = text.slice(0, length);
    const { ids } = encoder(prefix, undefined, false);
    if (length >= text.length || ids.length > neededTokens) return { text: prefix, ids };
  }
}

/** Returns the first index from `start` on at which `sequence` occurs in `ids`, or -1. */
const indexOfSequence = (sequence: readonly number[], ids: readonly number[], start: number): number =>
  ids.findIndex((_, index) => index >= start && sequence.every((id, offset) => ids[index + offset] === id));

/**
 * Tokenizes a text or a pair into at most `maxTokens` tokens, including all special tokens. A pair is truncated from
 * its longer text first, as with the `longest_first` strategy of transformers.
 */
export function encodeWithTruncation(
  encoder: Encoder,
  text: string,
  second: string | undefined,
  maxTokens: number,
): Tokens {
  const firstPrefix = encodePrefix(encoder, text, maxTokens);
  const secondPrefix = second === undefined ? undefined : encodePrefix(encoder, second, maxTokens);
  const firstIds = firstPrefix.ids;
  const secondIds = secondPrefix?.ids ?? [];
  const { ids, tokenTypeIds } = encoder(firstPrefix.text, secondPrefix?.text, true);
  const endOfFirst = Math.max(0, indexOfSequence(firstIds, ids, 0)) + firstIds.length;

  // @huggingface/tokenizers drops the second text if the tokenizer has no template for pairs, so it is appended here.
  if (secondIds.length && indexOfSequence(secondIds, ids, endOfFirst) < 0) {
    tokenTypeIds.push(...ids.slice(tokenTypeIds.length).map(() => 0), ...secondIds.map(() => 1));
    ids.push(...secondIds);
  }
  const excessTokens = ids.length - maxTokens;
  if (excessTokens <= 0) return { ids, tokenTypeIds, isTruncated: false };

  // The second text keeps half of the available tokens, or more if the first does not need its half.
  const availableTokens = Math.max(0, firstIds.length + secondIds.length - excessTokens);
  const tokensKeptOfSecond = Math.min(
    secondIds.length,
    Math.max(Math.floor(availableTokens / 2), availableTokens - firstIds.length),
  );
  const tokensKeptOfFirst = availableTokens - tokensKeptOfSecond;
  const endOfSecond = indexOfSequence(secondIds, ids, endOfFirst) + secondIds.length;
  const droppedRanges = [
    { start: endOfFirst - (firstIds.length - tokensKeptOfFirst), end: endOfFirst },
    { start: endOfSecond - (secondIds.length - tokensKeptOfSecond), end: endOfSecond },
  ];
  const isKept = (_: number, index: number): boolean =>
    !droppedRanges.some(({ start, end }) => start <= index && index < end);
  return { ids: ids.filter(isKept), tokenTypeIds: tokenTypeIds.filter(isKept), isTruncated: true };
}
