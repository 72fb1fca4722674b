/**
 * Compares the config and tokenizer files of two model folders. Libraries such as transformers.js read these files as
 * well as the graphs, so a difference changes the predictions even where the graphs agree.
 */

import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { readJson } from '../../common/json.js';
import { asJsonObject, type JsonObject } from '../../data/configs/fields.js';
import { readConfigFile } from '../../data/configs/find.js';
import { parseModelConfig, parseProcessorConfig } from '../../data/configs/hugging-face.js';
import type { Model } from '../../models/read-folder.js';

/** Extracts the values of a parsed file that affect predictions. */
type ValueExtractor = (file: JsonObject) => unknown;

/** The files to compare, each with the values that must match. */
const COMPARED_FILES: Record<string, ValueExtractor> = {
  'config.json': (file) => [
    parseModelConfig(file),
    ...['model_type', 'eos_token_id', 'decoder_start_token_id'].map((key) => file[key]),
  ],
  // The two ignored keys only say what wrote the file.
  'generation_config.json': ({ transformers_version: _version, _from_model_config: _origin, ...rest }) => rest,
  'preprocessor_config.json': (file) => [
    parseProcessorConfig(file).preprocessing,
    parseProcessorConfig(file).audioFeatures,
  ],
  'tokenizer_config.json': (file) => file.padding_side ?? 'right',
  // A BPE merge is written either as "a b" or as ["a", "b"], so both are flattened to the same string.
  'tokenizer.json': ({ model, normalizer }) => [
    asJsonObject(model).vocab,
    String(asJsonObject(model).merges).replaceAll(',', ' '),
    normalizer,
  ],
};

/** Reads the compared values of a file. All files that cannot be parsed compare as equal. */
function readComparedValues(folder: string, fileName: string): unknown {
  const path = join(folder, fileName);
  try {
    // Configs are read as JSON5, since they may hold NaN. That parser is too slow for a tokenizer.
    const contents = fileName === 'tokenizer.json' ? readJson(path) : readConfigFile(path);
    return COMPARED_FILES[fileName](asJsonObject(contents));
  } catch {
    return 'unreadable';
  }
}

/** Describes each config of the source folder that is missing or different in the quantized folder. The list is empty unless both models are folders. */
export function findConfigMismatches(source: Model, quantized: Model): string[] {
  const sourceFolder = source.folder;
  const quantizedFolder = quantized.folder;
  if (!sourceFolder || !quantizedFolder) return [];
  return Object.keys(COMPARED_FILES).flatMap((fileName) => {
    if (!existsSync(join(sourceFolder, fileName))) return [];
    const quantizedPath = join(quantizedFolder, fileName);
    if (!existsSync(quantizedPath)) return `${quantizedPath} is missing`;
    const expected = readComparedValues(sourceFolder, fileName);
    const actual = readComparedValues(quantizedFolder, fileName);
    return isDeepStrictEqual(expected, actual) ? [] : `${quantizedPath} does not say the same as the source's`;
  });
}
