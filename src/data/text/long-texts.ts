/**
 * Builds long calibration texts by joining short ones. Activations at high token positions can reach values that short
 * texts never produce, and would otherwise be clipped.
 */

import { LONG_TEXT_DEFAULTS } from './defaults.js';

/** Joins the lines from index `start` on, wrapping around, until they have at least `minTokens` tokens. */
function joinLines(lines: readonly string[], tokenCounts: readonly number[], start: number, minTokens: number): string {
  const taken: string[] = [];
  for (let index = start, tokens = 0; tokens < minTokens; index = (index + 1) % lines.length) {
    taken.push(lines[index]);
    tokens += Math.max(1, tokenCounts[index]);
  }
  return taken.join(' ');
}

/**
 * Builds texts of `maxTokens` tokens, then of half as many, and so on, while the length exceeds `coveredLengthFactor`
 * times that of the longest of `lines`, which are the user's texts. The caller must truncate each text to its `length`,
 * which is in tokens.
 */
export function buildLongTexts(
  lines: readonly string[],
  maxTokens: number,
  countTokens: (text: string) => number,
): { text: string; length: number }[] {
  const specialTokenCount = countTokens('');
  const tokenCounts = lines.map((line) => countTokens(line) - specialTokenCount);
  const longestLineTokens = specialTokenCount + tokenCounts.reduce((max, count) => Math.max(max, count), 1);
  // Lengths of up to `coveredLengthFactor` times the longest line count as covered by the user's own texts.
  const lengths: number[] = [];
  for (let length = maxTokens; length > LONG_TEXT_DEFAULTS.coveredLengthFactor * longestLineTokens; length >>= 1)
    lengths.push(...Array<number>(LONG_TEXT_DEFAULTS.textsPerLength).fill(length));
  return lengths.map((length, index) => {
    const start = Math.floor((index * lines.length) / lengths.length);
    return { text: joinLines(lines, tokenCounts, start, length), length };
  });
}
