import { isImageFile } from '../../data/files/sources.js';
import { isImageInput } from '../../data/images/preprocessing.js';
import { hasKvCache } from '../protocols/generation/greedy-generator.js';
import type { ModelFamily } from './family.js';
import { createTranscriptionProtocolFactory, SPEECH_TO_TEXT } from './speech-to-text.js';
import { describeGeneratorParts, findFeatureEncoder } from './text-generator.js';

/** A line of print or a caption is about this long. A page is judged by its start. */
const TOKENS_WRITTEN = { usual: 12, most: 32 };

/** From a picture to text, as TrOCR, Donut and captioners are: an encoder of pictures, and a decoder with a KV cache. */
export const IMAGE_TO_TEXT: ModelFamily = {
  ...SPEECH_TO_TEXT,
  name: 'picture reader',
  recognize: (model) =>
    hasKvCache(model.main.graph) && findFeatureEncoder(model)?.graph.inputs.some(isImageInput)
      ? 'its KV cache, and an encoder that reads pictures'
      : undefined,
  sampleRequirements: {
    description: 'pictures. Give it a folder of them',
    takesText: false,
    accepts: (files) => files.some(isImageFile),
  },
  describeParts: (model) => describeGeneratorParts(model).with(0, { role: 'encoder' }),
  createProtocol: createTranscriptionProtocolFactory({
    maxTokens: () => TOKENS_WRITTEN.most,
    typicalTokens: () => TOKENS_WRITTEN.usual,
  }),
};
