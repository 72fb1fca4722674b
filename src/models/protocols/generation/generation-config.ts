/** Reads the settings of greedy decoding from a model's Hugging Face or ONNX Runtime GenAI configs. */

import type { NamedTensors } from '../../../backends/runtime/session.js';
import type { DataOptions } from '../../../common/api/options.js';
import { describeError, KenosisError } from '../../../common/errors.js';
import { asJsonObject, type JsonObject, readConfigNumber } from '../../../data/configs/fields.js';
import { findFileNearModel, readConfigFile } from '../../../data/configs/find.js';
import { createSideInputFeed } from '../../../data/inputs.js';
import type { ModelFile } from '../../../ir/onnx/read.js';
import type { Model } from '../../read-folder.js';

/** What a model's configs and the user say about how to generate with it. */
export interface GenerationConfig {
  /** The first token of an encoder-decoder's decoder. It also stands in for an empty prompt. */
  startToken: number;
  /**
   * The tokens that must follow `startToken`. An entry that is itself a list holds alternatives, of which the model
   * picks the likeliest, as Whisper does to detect the language.
   */
  forcedTokens: readonly (number | readonly number[])[];
  /** The tokens that may not be generated: at any position (`always`), or as the first new token (`first`). */
  suppressedTokens: { always: readonly number[]; first: readonly number[] };
  /** The tokens that end a text. */
  eosTokens: readonly number[];
  /** The number and size of the key/value heads, for a KV cache on which those axes are dynamic. */
  cacheSizes: { headCount?: number; headSize?: number };
  /** The inputs that the user fixed with `--input`, by name. */
  constantInputs: NamedTensors;
}

/** The config files, in order of precedence. */
const CONFIG_FILES = ['generation_config.json', 'config.json', 'genai_config.json'];

/**
 * Reads each config file that belongs to a graph. Returns each file's top level, followed by the sections in which a
 * multi-component model nests its decoder's config.
 */
function readConfigSections({ path: modelPath }: ModelFile): JsonObject[] {
  return CONFIG_FILES.flatMap((name) => {
    const path = findFileNearModel(modelPath, name);
    try {
      const config = path ? asJsonObject(readConfigFile(path)) : {};
      return [config, config.decoder, config.text_config, config.model, asJsonObject(config.model).decoder].map(
        asJsonObject,
      );
    } catch (error) {
      throw new KenosisError(
        'invalid-model',
        `Cannot read ${path}: ${describeError(error)}. Download it again.`,
        error,
      );
    }
  });
}

/** Reads a config value that is a number or a list of numbers. Anything else gives an empty list. */
const toNumbers = (value: unknown): number[] => [value].flat().flatMap((item) => readConfigNumber(item) ?? []);

/** Returns the first value that any config has under a key. */
type ConfigLookup = (key: string) => unknown;

/**
 * Finds a language's token in Whisper's `lang_to_id`. As in transformers, the language may be written as its token
 * (`<|fr|>`), its code (`fr`) or its English name (`french`).
 */
function findLanguageToken(languageIds: JsonObject, language: unknown): number | undefined {
  const englishNames = new Intl.DisplayNames('en', { type: 'language' });
  const listSpellings = (token: string): unknown[] => {
    const code = /^<\|([a-z]{2,3})\|>$/.exec(token)?.[1];
    return [token, code, code && englishNames.of(code)?.toLowerCase()];
  };
  const spelling = String(language).toLowerCase();
  const [, id] = Object.entries(languageIds).find(([token]) => listSpellings(token).includes(spelling)) ?? [];
  return toNumbers(id)[0];
}

/** The positions of Whisper's language and task tokens in `forced_decoder_ids`. The start token is at 0. */
const WHISPER_LANGUAGE_POSITION = 1;
const WHISPER_TASK_POSITION = 2;

/**
 * Reads the tokens that follow the start token. A multilingual Whisper has the language, the task and "no timestamps",
 * and an English-only Whisper has just "no timestamps". Other models list their forced tokens in the config.
 */
function readForcedTokens(lookup: ConfigLookup): GenerationConfig['forcedTokens'] {
  // Each entry is [position, token].
  const forcedEntries = [lookup('forced_decoder_ids') ?? []].flat().filter(Array.isArray);
  const noTimestamps = toNumbers(lookup('no_timestamps_token_id'));
  const isWhisper = noTimestamps.length > 0;
  if (!isWhisper) {
    if (!forcedEntries.length) return toNumbers(lookup('forced_bos_token_id'));
    return forcedEntries.flatMap(([, token]) => toNumbers(token));
  }
  if (lookup('is_multilingual') === false || !lookup('lang_to_id')) return noTimestamps;

  const findForcedToken = (position: number): number | undefined =>
    toNumbers(forcedEntries.find(([entryPosition]) => entryPosition === position)?.[1])[0];
  const languageIds = asJsonObject(lookup('lang_to_id'));
  const taskIds = asJsonObject(lookup('task_to_id'));
  const language =
    findLanguageToken(languageIds, lookup('language')) ??
    findForcedToken(WHISPER_LANGUAGE_POSITION) ??
    toNumbers(Object.values(languageIds));
  const task: number | undefined =
    toNumbers(taskIds[String(lookup('task'))])[0] ??
    findForcedToken(WHISPER_TASK_POSITION) ??
    toNumbers(taskIds.transcribe)[0];
  return task === undefined ? [language, ...noTimestamps] : [language, task, ...noTimestamps];
}

function readCacheSizes(lookup: ConfigLookup): GenerationConfig['cacheSizes'] {
  const readFirst = (...keys: string[]): number | undefined => keys.flatMap((key) => toNumbers(lookup(key)))[0];
  const hiddenSize = readFirst('hidden_size', 'n_embd', 'd_model');
  const queryHeadCount = readFirst('num_attention_heads', 'n_head');
  return {
    headCount: readFirst('num_key_value_heads') ?? queryHeadCount,
    headSize: readFirst('head_dim', 'head_size') ?? (hiddenSize && queryHeadCount && hiddenSize / queryHeadCount),
  };
}

/**
 * Reads a model's generation settings. Missing configs and keys get neutral defaults. `parts` are the model's graphs,
 * and `main` is the one that produces its outputs.
 */
export function readGenerationConfig(
  { main, parts }: Model,
  { inputs = {} }: Pick<DataOptions, 'inputs'>,
): GenerationConfig {
  const sections = readConfigSections(main);
  const lookup: ConfigLookup = (key) =>
    sections.map((section) => section[key]).find((value) => value !== undefined && value !== null);
  const readTokens = (key: string): number[] => toNumbers(lookup(key));
  const [startToken = 0] = [...readTokens('decoder_start_token_id'), ...readTokens('bos_token_id')];
  // A *side input* is one that the samples do not fill, so that its value comes from `--input`.
  const constantFeeds = Object.entries(inputs).map(([name, value]) => {
    const owner = parts.find(({ graph }) => graph.inputs.some((input) => input.name === name)) ?? main;
    return createSideInputFeed(owner.graph, { [name]: value });
  });
  return {
    startToken,
    forcedTokens: readForcedTokens(lookup),
    cacheSizes: readCacheSizes(lookup),
    suppressedTokens: { always: readTokens('suppress_tokens'), first: readTokens('begin_suppress_tokens') },
    eosTokens: readTokens('eos_token_id'),
    constantInputs: Object.assign({}, ...constantFeeds),
  };
}
