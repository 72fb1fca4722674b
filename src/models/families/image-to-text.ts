/** The family of image-to-text models, such as TrOCR, Donut and image captioners. */

import { isImageFile } from '../../data/files/sources.js';
import { isImageInput } from '../../data/images/preprocessing.js';
import { hasKvCache } from '../protocols/generation/greedy-generator.js';
import { IMAGE_TRANSCRIPT } from './defaults.js';
import type { ModelFamily } from './family.js';
import { createTranscriptionProtocolFactory, SPEECH_TO_TEXT } from './speech-to-text.js';
import { describeGeneratorParts, findFeatureEncoder, startsGeneration } from './text-generator.js';

/** An image encoder and a text decoder with a KV cache. Apart from its samples, it is handled like speech-to-text. */
export const IMAGE_TO_TEXT: ModelFamily = {
  ...SPEECH_TO_TEXT,
  name: 'image-to-text',
  // Returns the evidence, in words for the user. A feature encoder is one that reads floats and not tokens.
  recognize: (model) =>
    hasKvCache(model.main.graph) && findFeatureEncoder(model)?.graph.inputs.some(isImageInput)
      ? 'its KV cache, and an encoder that reads images'
      : undefined,
  sampleRequirements: {
    description: 'images. Give it a folder of them',
    takesText: false,
    accepts: (files) => files.some(isImageFile),
    acceptsTensors: startsGeneration,
  },
  // The first graph, the encoder, runs once on an input of fixed size. So it loses the `isGenerative` flag, which would
  // rule out static quantization.
  describeParts: (model) => describeGeneratorParts(model).with(0, { role: 'encoder' }),
  // The protocol generates an image's text, cut off at `maxTokens`. The reported latency assumes `typicalTokens`.
  createProtocol: createTranscriptionProtocolFactory({
    maxTokens: () => IMAGE_TRANSCRIPT.maxTokens,
    typicalTokens: () => IMAGE_TRANSCRIPT.typicalTokens,
  }),
};
