/** Parsers that turn a flag's text into a value, for commander. They check only syntax: the library checks the values. */

import { InvalidArgumentError } from 'commander';

const isNumeric = (text: string): boolean => text.trim() !== '' && Number.isFinite(Number(text));

/** Parses one finite number. */
export function parseNumber(text: string): number {
  if (!isNumeric(text)) throw new InvalidArgumentError('Give a number.');
  return Number(text);
}

/** Parses a list of numbers. The error for bad text shows `example`. */
function parseNumbers(text: string, separator: RegExp, example: string): number[] {
  const parts = text.split(separator);
  if (!parts.every(isNumeric)) throw new InvalidArgumentError(`Write it as in ${example}.`);
  return parts.map(Number);
}

/** Parses comma-separated per-channel values, such as a mean. */
export const parseChannelValues = (text: string): number[] => parseNumbers(text, /,/, '0.5,0.5,0.5');

/** Parses `HxW`, or one number for a square. */
export function parseImageSize(text: string): number[] {
  const sides = parseNumbers(text, /[x×]/i, '224x224');
  return sides.length === 1 ? [sides[0], sides[0]] : sides;
}

type NumbersByName = Record<string, number[]>;

/** Creates the parser of a repeatable `NAME=numbers` flag. It merges each occurrence into the earlier ones. */
export function createNamedNumbersParser(
  separator: RegExp,
  example: string,
): (text: string, earlier?: NumbersByName) => NumbersByName {
  return (text, earlier = {}) => {
    // A tensor's name may contain "=".
    const equalsIndex = text.lastIndexOf('=');
    if (equalsIndex < 1) throw new InvalidArgumentError(`Write it as in ${example}.`);
    return { ...earlier, [text.slice(0, equalsIndex)]: parseNumbers(text.slice(equalsIndex + 1), separator, example) };
  };
}

/** Collects the values of a repeatable flag into a list. */
export const appendValue = (text: string, earlier: string[] = []): string[] => [...earlier, text];
