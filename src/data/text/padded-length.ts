import { asFields, type Fields, readConfigNumber } from '../configs/fields.js';

/** transformers' default for SigLIP, whose configs leave it out. */
const SIGLIP_POSITIONS = 64;

export interface PaddingEvidence {
  /** tokenizer.json */
  definition: Fields;
  /** tokenizer_config.json */
  config: Fields;
  /** config.json */
  model: Fields;
  /** The most tokens that those files allow, if they state it. */
  limit: number | undefined;
}

/**
 * The length that clients pad every text to, as transformers does with padding="max_length", if they do.
 * Without an attention mask the padding is part of the input. SigLIP even pools its last position, with a mask or without.
 */
export function findPaddedLength(
  { definition, config, model, limit }: PaddingEvidence,
  hasMask: boolean,
): number | undefined {
  const fixed = readConfigNumber(asFields(asFields(definition.padding).strategy).Fixed);
  const classes = [model.model_type, config.processor_class, config.tokenizer_class];
  if (classes.some((name) => /^siglip/i.test(String(name)))) return limit ?? fixed ?? SIGLIP_POSITIONS;
  if (hasMask) return undefined;
  const omitsMask = Array.isArray(config.model_input_names) && !config.model_input_names.includes('attention_mask');
  return fixed === undefined ? (omitsMask ? limit : undefined) : Math.min(fixed, limit ?? fixed);
}
