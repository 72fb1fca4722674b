/** Infers whether a model's users pad every text to a fixed length, so that calibration can do the same. */

import { asJsonObject, type JsonObject, readConfigNumber } from '../configs/fields.js';

/** SigLIP's sequence length in transformers, which its configs leave out. */
const SIGLIP_SEQUENCE_LENGTH = 64;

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
 * no padding. Padding matters if the model has no attention mask, because the model then attends to the padding tokens.
 * It always matters to SigLIP, which pools its last position.
 */
export function findPaddedLength(
  { tokenizerJson, tokenizerConfig, modelConfig, maxTokens }: TokenizerConfigs,
  hasMask: boolean,
): number | undefined {
  const fixedLength = readConfigNumber(asJsonObject(asJsonObject(tokenizerJson.padding).strategy).Fixed);
  const modelTypeNames = [modelConfig.model_type, tokenizerConfig.processor_class, tokenizerConfig.tokenizer_class];
  if (modelTypeNames.some((name) => /^siglip/i.test(String(name))))
    return maxTokens ?? fixedLength ?? SIGLIP_SEQUENCE_LENGTH;
  if (hasMask) return undefined;
  // A tokenizer that is configured to produce no mask implies that the model was trained on fully padded texts.
  const omitsMask =
    Array.isArray(tokenizerConfig.model_input_names) && !tokenizerConfig.model_input_names.includes('attention_mask');
  return fixedLength === undefined
    ? omitsMask
      ? maxTokens
      : undefined
    : Math.min(fixedLength, maxTokens ?? fixedLength);
}
