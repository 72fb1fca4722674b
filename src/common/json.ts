/** Reads JSON files, in any text encoding that text.ts supports. */

import JSON5 from 'json5';
import { readText } from './text.js';

/** Parses strict JSON. Throws a SyntaxError, to which the caller adds its own remedy. */
export const parseJson = (text: string): unknown => JSON.parse(text);

/** Reads a file as strict JSON. */
export const readJson = (path: string): unknown => parseJson(readText(path));

/** Reads a config as JSON5, because Python writes NaN and Infinity into configs. JSON5 is too slow for tokenizers and data sets. */
export const readJsonConfig = (path: string): unknown => JSON5.parse(readText(path));
