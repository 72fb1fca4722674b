import { existsSync, statSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { describeError, KenosisError } from '../../common/errors.js';
import { readJson } from '../../common/json.js';
import { asFields, type Fields, readConfigNumber } from '../configs/fields.js';
import { findFileNearModel, readConfigFile } from '../configs/find.js';
import { loadChatTemplate } from './chat-template.js';
import { type Encoder, encodeWithin, type Tokens } from './encode.js';
import type { EntryOptions } from './entries.js';
import { findPaddedLength } from './padded-length.js';

/** What most encoders have positions for. */
const USUAL_LIMIT = 512;
/** transformers writes a huge number where a tokenizer has no limit. */
const NO_LIMIT = 1e6;
/** These count their positions from after the padding's id. */
const LATE_POSITIONS = /roberta|camembert|mpnet|longformer/;

export interface ModelTokenizer {
  path: string;
  /** The most tokens that the model takes. */
  limit: number;
  padding: number;
  padsLeft: boolean;
  /** The length that clients pad every text to, if they do, for a graph with or without an attention mask. */
  paddedLength(hasMask: boolean): number | undefined;
  firstPosition: number;
  /** With the marks that the model expects around a text or a pair. */
  encode(text: string, most: number, second?: string): Tokens;
  chat: EntryOptions['chat'];
  decode(ids: readonly number[]): string;
  /** Without the special tokens. */
  decodeWithoutSpecialTokens(ids: readonly number[]): string;
}

function tokenizerPath(named: string | undefined, modelPath: string | undefined): string {
  const isFolder = named && statSync(named, { throwIfNoEntry: false })?.isDirectory();
  const path = isFolder ? join(named, 'tokenizer.json') : (named ?? findFileNearModel(modelPath, 'tokenizer.json'));
  if (path) return path;
  throw new KenosisError(
    'invalid-option',
    'Text needs a tokenizer.json, and there is none beside the model or one folder up. Name it with --tokenizer.',
  );
}

/** The library has no WordLevel model. A WordPiece whose words can never be continued is the same. */
function withKnownModel(definition: Fields): Fields {
  const model = asFields(definition.model);
  if (model.type !== 'WordLevel') return definition;
  return {
    ...definition,
    model: { ...model, type: 'WordPiece', continuing_subword_prefix: '\0', max_input_chars_per_word: NO_LIMIT },
  };
}

/** `named` is the user's. The model's config.json counts wherever the tokenizer lies, and so do its other files where the tokenizer has none. */
export async function loadTokenizer(named: string | undefined, modelPath: string | undefined): Promise<ModelTokenizer> {
  const path = tokenizerPath(named, modelPath);
  const { Tokenizer } = await import('@huggingface/tokenizers');
  const beside = (name: string): Fields => {
    const places = [join(dirname(path), name), findFileNearModel(modelPath, name)];
    const found = (name === 'config.json' ? places.reverse() : places).find((place) => place && existsSync(place));
    return found ? asFields(readConfigFile(found)) : {};
  };
  try {
    const definition = withKnownModel(asFields(readJson(path)));
    const [config, marks, model] = ['tokenizer_config.json', 'special_tokens_map.json', 'config.json'].map(beside);
    const tokenizer = new Tokenizer(definition, config);

    const idOf = (token: unknown): number | undefined =>
      token ? tokenizer.token_to_id(String(asFields(token).content ?? token)) : undefined;
    const stated =
      readConfigNumber(asFields(definition.padding).pad_id) ??
      idOf(config.pad_token ?? marks.pad_token) ??
      readConfigNumber(model.pad_token_id);
    const padding = stated ?? idOf('<pad>') ?? idOf('[PAD]') ?? 0;
    const firstPosition = LATE_POSITIONS.test(String(model.model_type)) ? padding + 1 : 0;
    const textModel = { ...model, ...asFields(model.text_config) };
    const positions =
      (readConfigNumber(textModel.max_position_embeddings ?? textModel.n_positions) ?? Infinity) - firstPosition;
    const limit = Math.min(readConfigNumber(config.model_max_length) ?? Infinity, positions);
    const statedLimit = limit < NO_LIMIT ? limit : undefined;
    // RoBERTa's kind has one type of token, whatever the library says.
    const hasTypes = !/RobertaProcessing/.test(JSON.stringify(definition.post_processor));
    const encoder: Encoder = (text, text_pair, add_special_tokens) => {
      const { ids, token_type_ids = [] } = tokenizer.encode(text, {
        text_pair,
        add_special_tokens,
        return_token_type_ids: true,
      });
      return { ids, types: hasTypes ? token_type_ids : ids.map(() => 0) };
    };
    const template = await loadChatTemplate(dirname(path), { ...marks, ...config });
    // A template writes the first mark itself, which would then stand twice.
    const firstMark = encoder('', undefined, true)
      .ids.slice(0, 1)
      .map((id) => tokenizer.decode([id]))
      .join('');
    const withoutMark = (text: string): string => (text.startsWith(firstMark) ? text.slice(firstMark.length) : text);
    return {
      path,
      padsLeft: /left/i.test(String(config.padding_side ?? asFields(definition.padding).direction)),
      chat: template && ((messages) => withoutMark(template(messages))),
      limit: statedLimit ?? USUAL_LIMIT,
      paddedLength: (hasMask) => findPaddedLength({ definition, config, model, limit: statedLimit }, hasMask),
      padding,
      firstPosition,
      encode: (text, most, second) => encodeWithin(encoder, text, second, most),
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
