import type { Feed } from '../../../backends/runtime/session.js';
import type { DataOptions } from '../../../common/api/options.js';
import { describeError, KenosisError } from '../../../common/errors.js';
import { asFields, type Fields, readConfigNumber } from '../../../data/configs/fields.js';
import { findFileNearModel, readConfigFile } from '../../../data/configs/find.js';
import { createSideInputFeed } from '../../../data/inputs.js';
import type { ModelFile } from '../../../ir/onnx/read.js';
import type { Model } from '../../read-folder.js';

/** What a model's configs and the user say of its use. */
export interface GenerationConfig {
  /** What the decoder of an encoder starts from. */
  startToken: number;
  /** The tokens that follow it. A list stands for the likeliest of its tokens, as for a language that is not stated. */
  forcedTokens: readonly (number | readonly number[])[];
  /** The tokens that are never written, and those that are not written first. */
  suppressedTokens: { always: readonly number[]; first: readonly number[] };
  /** The tokens that end a text. */
  eosTokens: readonly number[];
  /** For a KV cache that leaves them open. */
  cacheSizes: { heads?: number; headSize?: number };
  /** Side inputs, by name. */
  constantInputs: Feed;
}

/** The nearest first. A model of several parts keeps its decoder's config inside its own. */
function configsBeside({ path: model }: ModelFile): Fields[] {
  return ['generation_config.json', 'config.json', 'genai_config.json'].flatMap((name) => {
    const path = findFileNearModel(model, name);
    try {
      const config = path ? asFields(readConfigFile(path)) : {};
      return [config, config.decoder, config.text_config, config.model, asFields(config.model).decoder].map(asFields);
    } catch (error) {
      throw new KenosisError(
        'invalid-model',
        `Cannot read ${path}: ${describeError(error)}. Download it again.`,
        error,
      );
    }
  });
}

const idsIn = (value: unknown): number[] => [value].flat().flatMap((id) => readConfigNumber(id) ?? []);

/** The first value that any config has under this key. */
type Lookup = (key: string) => unknown;

/** transformers takes a language as its token, its code or its name in English. */
function languageIn(tokens: Fields, language: unknown): number[] {
  const names = new Intl.DisplayNames('en', { type: 'language' });
  const spellings = (token: string): unknown[] => {
    const code = /^<\|([a-z]{2,3})\|>$/.exec(token)?.[1];
    return [token, code, code && names.of(code)?.toLowerCase()];
  };
  return idsIn(
    Object.entries(tokens).find(([token]) => spellings(token).includes(String(language).toLowerCase()))?.[1],
  );
}

/** The tokens after the start. Whisper's are the language, the task, and "no timestamps". One for English alone has only the last. */
function forcedBy(get: Lookup): GenerationConfig['forcedTokens'] {
  const pairs = [get('forced_decoder_ids') ?? []].flat().filter(Array.isArray);
  const at = (position: number): number[] => idsIn(pairs.find(([own]) => own === position)?.[1]);
  const untimed = idsIn(get('no_timestamps_token_id'));
  if (!untimed.length)
    return pairs.length ? pairs.flatMap(([, token]) => idsIn(token)) : idsIn(get('forced_bos_token_id'));
  if (get('is_multilingual') === false || !get('lang_to_id')) return untimed;
  const [languages, tasks] = [get('lang_to_id'), get('task_to_id')].map(asFields);
  const [language] = [...languageIn(languages, get('language')), ...at(1)];
  const task = [...idsIn(tasks[String(get('task'))]), ...at(2), ...idsIn(tasks.transcribe)].slice(0, 1);
  return [language ?? idsIn(Object.values(languages)), ...task, ...untimed];
}

function cacheSizesBy(get: Lookup): GenerationConfig['cacheSizes'] {
  const first = (...keys: string[]): number | undefined => keys.flatMap((key) => idsIn(get(key)))[0];
  const [width, queries] = [first('hidden_size', 'n_embd', 'd_model'), first('num_attention_heads', 'n_head')];
  return {
    heads: first('num_key_value_heads') ?? queries,
    headSize: first('head_dim', 'head_size') ?? (width && queries && width / queries),
  };
}

export function readGenerationConfig(
  { main, parts }: Model,
  { inputs = {} }: Pick<DataOptions, 'inputs'>,
): GenerationConfig {
  const configs = configsBeside(main);
  const get: Lookup = (key) =>
    configs.map((config) => config[key]).find((value) => value !== undefined && value !== null);
  const stated = (key: string): number[] => idsIn(get(key));
  const [start = 0] = [...stated('decoder_start_token_id'), ...stated('bos_token_id')];
  const side = Object.entries(inputs).map(([name, value]) => {
    const owner = parts.find(({ graph }) => graph.inputs.some((input) => input.name === name)) ?? main;
    return createSideInputFeed(owner.graph, { [name]: value });
  });
  return {
    startToken: start,
    forcedTokens: forcedBy(get),
    cacheSizes: cacheSizesBy(get),
    suppressedTokens: { always: stated('suppress_tokens'), first: stated('begin_suppress_tokens') },
    eosTokens: stated('eos_token_id'),
    constantInputs: Object.assign({}, ...side),
  };
}
