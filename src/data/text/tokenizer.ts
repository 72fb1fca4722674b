/** Loads a Hugging Face tokenizer.json, with the padding, length limit and chat template from the configs beside it. */

import { existsSync, statSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { describeError, KenosisError } from '../../common/errors.js';
import { readJson } from '../../common/json.js';
import { asJsonObject, type JsonObject, readConfigNumber } from '../configs/fields.js';
import { findFileNearModel, readConfigFile } from '../configs/find.js';
import { loadChatTemplate } from './chat-template.js';
import { TEXT_LENGTH_DEFAULTS } from './defaults.js';
import { type Encoder, encodeWithTruncation, type Tokens } from './encode.js';
import type { EntryOptions } from './entries.js';
import { findPaddedLength } from './padded-length.js';

/**
 * A configured length of this many tokens or more is treated as no limit. transformers writes a huge number for a
 * tokenizer that has none.
 */
const UNLIMITED_TOKEN_COUNT = 1e6;
/** A word length, in characters, that no real word reaches. */
const UNLIMITED_WORD_CHARACTERS = 1e6;
/** Matches the model types whose position ids start at the padding token's id plus one. */
const MODELS_WITH_POSITION_OFFSET = /roberta|camembert|mpnet|longformer/;

/** A tokenizer, with the conventions that its model expects. */
export interface ModelTokenizer {
  /** The path of tokenizer.json. */
  path: string;
  /** The most tokens that the model takes according to its configs, or a default limit if they state none. */
  maxTokens: number;
  padTokenId: number;
  /** Whether padding goes before a text's tokens, and not after them. */
  padsLeft: boolean;
  /** Returns the fixed length that texts are padded to, if any, for a graph with or without an attention mask. */
  getPaddedLength(hasMask: boolean): number | undefined;
  /** The position id of the first token. */
  firstPositionId: number;
  /** Tokenizes a text, or a pair with `second`, into at most `maxTokens` tokens, including the special tokens. */
  encode(text: string, maxTokens: number, second?: string): Tokens;
  /** Renders a conversation with the model's chat template. Undefined if the model has none. */
  renderChat: EntryOptions['renderChat'];
  /** Converts token ids back to text, including special tokens such as [CLS]. */
  decode(ids: readonly number[]): string;
  /** Converts token ids back to text, leaving out special tokens. */
  decodeWithoutSpecialTokens(ids: readonly number[]): string;
}

/** Returns the tokenizer.json that `--tokenizer` names as a file or folder, or else the one near the model. */
function resolveTokenizerPath(requestedPath: string | undefined, modelPath: string | undefined): string {
  const isFolder = requestedPath && statSync(requestedPath, { throwIfNoEntry: false })?.isDirectory();
  const path = isFolder
    ? join(requestedPath, 'tokenizer.json')
    : (requestedPath ?? findFileNearModel(modelPath, 'tokenizer.json'));
  if (path) return path;
  throw new KenosisError(
    'invalid-option',
    'Text needs a tokenizer.json, and there is none beside the model or one folder up. Name it with --tokenizer. If the model has none, as with Marian, leave the samples out and pass --precision weights, which makes it smaller but no faster.',
  );
}

/**
 * Rewrites a WordLevel tokenizer, which @huggingface/tokenizers lacks, as an equivalent WordPiece that never splits a
 * word.
 */
function convertWordLevelToWordPiece(tokenizerJson: JsonObject): JsonObject {
  const model = asJsonObject(tokenizerJson.model);
  if (model.type !== 'WordLevel') return tokenizerJson;
  return {
    ...tokenizerJson,
    model: {
      ...model,
      type: 'WordPiece',
      continuing_subword_prefix: '\0',
      max_input_chars_per_word: UNLIMITED_WORD_CHARACTERS,
    },
  };
}

/**
 * Loads the tokenizer at `requestedPath` (`--tokenizer`), or else the one near the model.
 *
 * @throws KenosisError if there is none, or it is invalid.
 */
export async function loadTokenizer(
  requestedPath: string | undefined,
  modelPath: string | undefined,
): Promise<ModelTokenizer> {
  const path = resolveTokenizerPath(requestedPath, modelPath);
  const { Tokenizer } = await import('@huggingface/tokenizers');
  // config.json is looked for near the model first. The other files are looked for beside the tokenizer first.
  const readCompanionFile = (name: string): JsonObject => {
    const candidates = [join(dirname(path), name), findFileNearModel(modelPath, name)];
    const existingPath = (name === 'config.json' ? candidates.reverse() : candidates).find(
      (candidate) => candidate && existsSync(candidate),
    );
    return existingPath ? asJsonObject(readConfigFile(existingPath)) : {};
  };
  try {
    const tokenizerJson = convertWordLevelToWordPiece(asJsonObject(readJson(path)));
    const [tokenizerConfig, specialTokens, modelConfig] = [
      'tokenizer_config.json',
      'special_tokens_map.json',
      'config.json',
    ].map(readCompanionFile);
    const tokenizer = new Tokenizer(tokenizerJson, tokenizerConfig);

    const findTokenId = (token: unknown): number | undefined =>
      token ? tokenizer.token_to_id(String(asJsonObject(token).content ?? token)) : undefined;
    const configuredPadId =
      readConfigNumber(asJsonObject(tokenizerJson.padding).pad_id) ??
      findTokenId(tokenizerConfig.pad_token ?? specialTokens.pad_token) ??
      readConfigNumber(modelConfig.pad_token_id);
    const padTokenId = configuredPadId ?? findTokenId('<pad>') ?? findTokenId('[PAD]') ?? 0;
    const firstPositionId = MODELS_WITH_POSITION_OFFSET.test(String(modelConfig.model_type)) ? padTokenId + 1 : 0;
    const textModelConfig = { ...modelConfig, ...asJsonObject(modelConfig.text_config) };
    const usablePositions =
      (readConfigNumber(textModelConfig.max_position_embeddings ?? textModelConfig.n_positions) ?? Infinity) -
      firstPositionId;
    const limit = Math.min(readConfigNumber(tokenizerConfig.model_max_length) ?? Infinity, usablePositions);
    const configuredLimit = limit < UNLIMITED_TOKEN_COUNT ? limit : undefined;
    // RoBERTa models have a single token type, although the library returns two for a pair.
    const usesTokenTypes = !/RobertaProcessing/.test(JSON.stringify(tokenizerJson.post_processor));
    const encoder: Encoder = (text, text_pair, add_special_tokens) => {
      const { ids, token_type_ids = [] } = tokenizer.encode(text, {
        text_pair,
        add_special_tokens,
        return_token_type_ids: true,
      });
      return { ids, tokenTypeIds: usesTokenTypes ? token_type_ids : ids.map(() => 0) };
    };
    const template = await loadChatTemplate(dirname(path), { ...specialTokens, ...tokenizerConfig });
    // A chat template may write the start token, such as <s>, which encoding would then add a second time.
    const firstSpecialToken = encoder('', undefined, true)
      .ids.slice(0, 1)
      .map((id) => tokenizer.decode([id]))
      .join('');
    const stripFirstSpecialToken = (text: string): string =>
      text.startsWith(firstSpecialToken) ? text.slice(firstSpecialToken.length) : text;
    return {
      path,
      padsLeft: /left/i.test(String(tokenizerConfig.padding_side ?? asJsonObject(tokenizerJson.padding).direction)),
      renderChat: template && ((messages) => stripFirstSpecialToken(template(messages))),
      maxTokens: configuredLimit ?? TEXT_LENGTH_DEFAULTS.maxTokens,
      getPaddedLength: (hasMask) =>
        findPaddedLength({ tokenizerJson, tokenizerConfig, modelConfig, maxTokens: configuredLimit }, hasMask),
      padTokenId,
      firstPositionId,
      encode: (text, maxTokens, second) => encodeWithTruncation(encoder, text, second, maxTokens),
      decode: (ids) => (ids.length ? tokenizer.decode([...ids]) : ''),
      decodeWithoutSpecialTokens: (ids) =>
        ids.length ? tokenizer.decode([...ids], { skip_special_tokens: true }) : '',
    };
  } catch (error) {
    if (error instanceof KenosisError) throw error;
    throw new KenosisError(
      'invalid-data',
      `${path} is not a tokenizer that can be used: ${describeError(error)}. Pass the model's tokenizer.json.`,
      error,
    );
  }
}
