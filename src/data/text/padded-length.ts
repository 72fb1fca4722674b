/** Infers whether a model's users pad every text to a fixed length, so that calibration can do the same. */

import { asJsonObject, type JsonObject, readConfigNumber } from '../configs/fields.js';

/** SigLIP's sequence length in transformers, which its configs leave out. */
const SIGLIP_POSITIONS = 64;

/** The contents of the files that describe a model's tokenization. */
export interface TokenizerConfigs {
  /** The contents of tokenizer.json. */
  tokenizerJson: JsonObject;
  /** The contents of tokenizer_config.json. */
  tokenizerConfig: JsonObject;
  /** The contents of config.json. */
  modelConfig: JsonObject;
  /** The most tokens that those files allow, if they give a limit. */
  maxTokens: number | undefined;
}

/**
 * Returns the length that texts are padded to, as with padding="max_length" in transformers, or undefined if they need
 * no padding. Padding matters if the model has no attention mask, because it is then part of the input. It always
 * matters to SigLIP, which pools its last position.
 */
export function findPaddedLength(
  { tokenizerJson: definition, tokenizerConfig: config, modelConfig: model, maxTokens: limit }: TokenizerConfigs,
  hasMask: boolean,
): number | undefined {
  const fixedLength = readConfigNumber(asJsonObject(asJsonObject(definition.padding).strategy).Fixed);
  const modelTypeNames = [model.model_type, config.processor_class, config.tokenizer_class];
  if (modelTypeNames.some((name) => /^siglip/i.test(String(name)))) return limit ?? fixedLength ?? SIGLIP_POSITIONS;
  if (hasMask) return undefined;
  const omitsMask = Array.isArray(config.model_input_names) && !config.model_input_names.includes('attention_mask');
  return fixedLength === undefined ? (omitsMask ? limit : undefined) : Math.min(fixedLength, limit ?? fixedLength);
}
