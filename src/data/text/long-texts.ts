/** Texts up to this many times the longest one are near enough to what calibration saw. */
const COVERED = 1.5;
const TEXTS_OF_EACH_LENGTH = 2;

/** Lines from `start` on, joined until they have this many tokens. */
function joined(lines: readonly string[], counts: readonly number[], start: number, length: number): string {
  const taken: string[] = [];
  for (let at = start, tokens = 0; tokens < length; at = (at + 1) % lines.length) {
    taken.push(lines[at]);
    tokens += Math.max(1, counts[at]);
  }
  return taken.join(' ');
}

/**
 * Late positions take values that short texts never show. These texts are made of the given lines, for the model's
 * full length and for each halving of it that the lines fall short of. Each is still to be cut to its length.
 */
export function buildLongTexts(
  lines: readonly string[],
  fullLength: number,
  tokensIn: (text: string) => number,
): { text: string; length: number }[] {
  const marks = tokensIn('');
  const counts = lines.map((line) => tokensIn(line) - marks);
  const longest = marks + counts.reduce((most, count) => Math.max(most, count), 1);
  const lengths: number[] = [];
  for (let length = fullLength; length > COVERED * longest; length >>= 1)
    lengths.push(...Array<number>(TEXTS_OF_EACH_LENGTH).fill(length));
  return lengths.map((length, index) => {
    const start = Math.floor((index * lines.length) / lengths.length);
    return { text: joined(lines, counts, start, length), length };
  });
}
