/** Formats numbers and untrusted names for messages, summaries and reports. */

/** Replaces control and text-direction characters with `\uXXXX`, so that a name from a file cannot manipulate a terminal. */
export function escapeControlCharacters(text: string): string {
  return text.replace(
    /[\p{Cc}\p{Bidi_Control}\u2028\u2029]/gu,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}

/** Formats a size in decimal units, as in "320 kB" or "1.1 MB". */
export function formatBytes(bytes: number): string {
  if (bytes < 1e3) return `${bytes} B`;
  if (bytes < 1e6) return `${(bytes / 1e3).toFixed(0)} kB`;
  if (bytes < 1e9) return `${(bytes / 1e6).toFixed(1)} MB`;
  return `${(bytes / 1e9).toFixed(2)} GB`;
}

/** Formats milliseconds, with more decimals for shorter times. */
export function formatMs(ms: number): string {
  if (ms < 1) return `${ms.toFixed(3)} ms`;
  return `${ms.toFixed(ms < 100 ? 2 : 0)} ms`;
}

/** Formats a ratio, as in "2.07×". */
export const formatRatio = (ratio: number): string => `${ratio.toFixed(2)}×`;

/** Formats decibels, as in "47.1 dB". */
export const formatDb = (decibels: number): string => `${decibels.toFixed(1)} dB`;

/** Formats a value from 0 to 100, as in "96.5%". Null becomes a dash. */
export const formatPercent = (percent: number | null): string => (percent === null ? '–' : `${percent.toFixed(1)}%`);

/** Formats a count with a noun whose plural adds "s", as in "1 layer" or "1,200 layers". */
export const formatCount = (count: number, noun: string): string =>
  `${count.toLocaleString('en')} ${noun}${count === 1 ? '' : 's'}`;
