import { isAudioFile } from '../../data/files/sources.js';
import { isImageInput } from '../../data/images/preprocessing.js';
import { loadTokenizer } from '../../data/text/tokenizer.js';
import { readGenerationConfig } from '../protocols/generation/generation-config.js';
import {
  EVALUATION_NEW_TOKENS,
  GenerationProtocol,
  type TranscriptLength,
} from '../protocols/generation/generation-protocol.js';
import { hasKvCache } from '../protocols/generation/greedy-generator.js';
import type { ModelFamily } from './family.js';
import { createSyntheticFeedForGraph, openSamplesForGraph } from './single-graph.js';
import {
  canRunGeneration,
  describeGeneratorParts,
  findFeatureEncoder,
  getGeneratorSampleCounts,
} from './text-generator.js';

/** In tokens a second: a usual rate of speech, and one that nobody reaches. */
const RATE = { usual: 3.5, most: 8 };

/** The protocol of a model that writes out what its encoder reads. */
export function createTranscriptionProtocolFactory(transcribing: TranscriptLength): ModelFamily['createProtocol'] {
  return async (model, options, data) => {
    const tokenizer = data && (await loadTokenizer(options.tokenizer, model.main.path));
    const decode = tokenizer?.decodeWithoutSpecialTokens ?? String;
    return new GenerationProtocol({
      model,
      config: readGenerationConfig(model, options),
      detokenize: decode,
      transcriptLength: transcribing,
    });
  };
}

/** From a recording to its words: an encoder of sound, and a decoder with a KV cache. */
export const SPEECH_TO_TEXT: ModelFamily = {
  name: 'transcriber',
  recognize: (model) =>
    hasKvCache(model.main.graph) && findFeatureEncoder(model)?.graph.inputs.some(isImageInput) === false
      ? 'its KV cache, and an encoder that reads sound'
      : undefined,
  sampleRequirements: {
    description: 'recordings. Give it a folder of them',
    takesText: false,
    accepts: (files) => files.some(isAudioFile),
  },
  supportsSyntheticSample: canRunGeneration,
  describeParts: (model) => describeGeneratorParts(model).with(0, { role: 'encoder', isMostlyPadding: true }),
  getSampleCounts: getGeneratorSampleCounts,
  openSamples: (source, { parts }, opening, scratch) => openSamplesForGraph(parts[0], source, opening, scratch),
  createSyntheticSample: ({ parts }, options) => createSyntheticFeedForGraph(parts[0], options),
  createProtocol: createTranscriptionProtocolFactory({
    maxTokens: ({ seconds = 0 }) => EVALUATION_NEW_TOKENS + Math.ceil(RATE.most * seconds),
    typicalTokens: ({ seconds = 0 }) => RATE.usual * seconds,
  }),
};
