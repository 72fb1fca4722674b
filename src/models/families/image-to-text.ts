import { isImageFile } from '../../data/files/sources.js';
import { isImageInput } from '../../data/images/preprocessing.js';
import { hasCache } from '../protocols/generation/generator.js';
import type { Family } from './family.js';
import { TRANSCRIBER, writingOut } from './speech-to-text.js';
import { featureEncoderOf, generatingParts } from './text-generator.js';

/** A line of print or a caption is about this long. A page is judged by its start. */
const TOKENS_WRITTEN = { usual: 12, most: 32 };

/** From a picture to text, as TrOCR, Donut and captioners are: an encoder of pictures, and a decoder with a KV cache. */
export const PICTURE_READER: Family = {
  ...TRANSCRIBER,
  name: 'picture reader',
  recognize: (model) =>
    hasCache(model.main.graph) && featureEncoderOf(model)?.graph.inputs.some(isImageInput)
      ? 'its KV cache, and an encoder that reads pictures'
      : undefined,
  samples: { wanted: 'pictures. Give it a folder of them', takesText: false, fit: (files) => files.some(isImageFile) },
  parts: (model) => generatingParts(model).with(0, { role: 'encoder' }),
  protocol: writingOut({ mostTokens: () => TOKENS_WRITTEN.most, usualTokens: () => TOKENS_WRITTEN.usual }),
};
