import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { readJson } from '../../common/json.js';
import { asFields, type Fields } from '../../data/configs/fields.js';
import { readConfigFile } from '../../data/configs/find.js';
import { fromModelConfig, fromProcessorConfig } from '../../data/configs/hugging-face.js';
import type { Model } from '../../models/read-folder.js';

/** What a client reads beside the graphs. Where only a few of a file's values decide the answers, those. */
const READ_BY_CLIENTS: Record<string, (file: Fields) => unknown> = {
  'config.json': (file) => [
    fromModelConfig(file),
    ...['model_type', 'eos_token_id', 'decoder_start_token_id'].map((key) => file[key]),
  ],
  'generation_config.json': ({ transformers_version: _version, _from_model_config: _origin, ...rest }) => rest,
  'preprocessor_config.json': (file) => [
    fromProcessorConfig(file).preprocessing,
    fromProcessorConfig(file).audioFeatures,
  ],
  'tokenizer_config.json': (file) => file.padding_side ?? 'right',
  // Libraries write the same merges in two ways.
  'tokenizer.json': ({ model, normalizer }) => [
    asFields(model).vocab,
    String(asFields(model).merges).replaceAll(',', ' '),
    normalizer,
  ],
};

/** How the files that a client reads differ between a source's folder and a result's, in plain words. */
export function findConfigMismatches(source: Model, result: Model): string[] {
  if (!source.folder || !result.folder) return [];
  const { folder: from } = source;
  const { folder: to } = result;
  return Object.entries(READ_BY_CLIENTS).flatMap(([name, meaningOf]) => {
    const [ours, theirs] = [from, to].map((folder) => join(folder, name));
    if (!existsSync(ours)) return [];
    if (!existsSync(theirs)) return `${theirs} is missing`;
    const [want, got] = [ours, theirs].map((path) => {
      try {
        return meaningOf(asFields(name === 'tokenizer.json' ? readJson(path) : readConfigFile(path)));
      } catch {
        return 'unreadable';
      }
    });
    return isDeepStrictEqual(want, got) ? [] : `${theirs} does not say the same as the source's`;
  });
}
