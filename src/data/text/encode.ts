export interface Tokens {
  ids: number[];
  /** Which text of a pair each token belongs to. */
  types: number[];
  /** The text had more. */
  isCut: boolean;
}

/** A library's tokenizer. With `marked`, it adds the tokens that the model expects around a text or a pair. */
export type Encoder = (text: string, second: string | undefined, marked: boolean) => Omit<Tokens, 'isCut'>;

/** Most tokens have fewer characters. */
const USUAL_TOKEN = 8;
/** The last word of a text's start may be torn, so that many more tokens are read than are kept. */
const SPARE_TOKENS = 16;

/** As much of a text's start as has more than `most` tokens. */
function startOf(encoder: Encoder, text: string, most: number): { text: string; ids: number[] } {
  for (let length = USUAL_TOKEN * (most + SPARE_TOKENS); ; length *= 4) {
    const start = text.slice(0, length);
    const { ids } = encoder(start, undefined, false);
    if (length >= text.length || ids.length > most + SPARE_TOKENS) return { text: start, ids };
  }
}

const placeOf = (part: readonly number[], ids: readonly number[], from: number): number =>
  ids.findIndex((_, at) => at >= from && part.every((id, k) => ids[at + k] === id));

/** At most `most` tokens, with all the marks. A pair loses from its longer text first, as with transformers' `longest_first`. */
export function encodeWithin(encoder: Encoder, text: string, second: string | undefined, most: number): Tokens {
  const a = startOf(encoder, text, most);
  const b = second === undefined ? undefined : startOf(encoder, second, most);
  const { ids, types } = encoder(a.text, b?.text, true);
  const endOfFirst = Math.max(0, placeOf(a.ids, ids, 0)) + a.ids.length;
  const others = b?.ids ?? [];
  // The library drops the second text where the tokenizer has no template for a pair.
  if (others.length && placeOf(others, ids, endOfFirst) < 0) {
    types.push(...ids.slice(types.length).map(() => 0), ...others.map(() => 1));
    ids.push(...others);
  }
  const excess = ids.length - most;
  if (excess <= 0) return { ids, types, isCut: false };

  const room = Math.max(0, a.ids.length + others.length - excess);
  const keptOfSecond = Math.min(others.length, Math.max(Math.floor(room / 2), room - a.ids.length));
  const endOfSecond = placeOf(others, ids, endOfFirst) + others.length;
  const lost = [
    [endOfFirst - (a.ids.length - (room - keptOfSecond)), endOfFirst],
    [endOfSecond - (others.length - keptOfSecond), endOfSecond],
  ];
  const stays = (_: number, at: number): boolean => !lost.some(([from, to]) => from <= at && at < to);
  return { ids: ids.filter(stays), types: types.filter(stays), isCut: true };
}
