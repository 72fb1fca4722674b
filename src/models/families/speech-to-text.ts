/** The family of encoder-decoder speech recognizers, such as Whisper. */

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
import { SPEECH_TRANSCRIPT } from './defaults.js';
import type { ModelFamily } from './family.js';
import { createSyntheticFeedForGraph, openSamplesForGraph } from './single-graph.js';
import {
  canRunGeneration,
  describeGeneratorParts,
  findFeatureEncoder,
  getGeneratorSampleCounts,
  startsGeneration,
} from './text-generator.js';

/**
 * Returns the `createProtocol` of a family whose decoder transcribes the audio or image that its encoder reads. A
 * *protocol* is the object that calls a model's graphs for calibration, evaluation and timing.
 */
export function createTranscriptionProtocolFactory(transcriptLength: TranscriptLength): ModelFamily['createProtocol'] {
  return async (model, options, data) => {
    const tokenizer = data && (await loadTokenizer(options.tokenizer, model.main.path));
    // `data` is absent if the only sample is synthetic. That sample needs no tokenizer, so its "text" is just
    // the token ids.
    const detokenize = tokenizer?.decodeWithoutSpecialTokens ?? String;
    return new GenerationProtocol({
      model,
      config: readGenerationConfig(model, options),
      detokenize,
      transcriptLength,
    });
  };
}

/** An audio encoder and a text decoder with a KV cache. `recognize` returns its evidence, in words for the user. */
export const SPEECH_TO_TEXT: ModelFamily = {
  name: 'speech-to-text',
  recognize(model) {
    const encoder = hasKvCache(model.main.graph) ? findFeatureEncoder(model) : undefined;
    // Float features that are not an image are taken to be audio.
    return encoder && !encoder.graph.inputs.some(isImageInput)
      ? 'its KV cache, and an encoder that reads audio'
      : undefined;
  },
  sampleRequirements: {
    description: 'audio files. Give it a folder of them',
    takesText: false,
    accepts: (files) => files.some(isAudioFile),
    acceptsTensors: startsGeneration,
  },
  supportsSyntheticSample: canRunGeneration,
  // The first graph, the encoder, runs once for each sample. So it loses the `isGenerative` flag, which would rule out
  // static quantization. Its input has a fixed duration, to which shorter audio is padded. `isMostlyPadding` keeps its
  // weights at 8 bits where possible, since GPTQ would fit 4-bit weights to the padding.
  describeParts: (model) => describeGeneratorParts(model).with(0, { role: 'encoder', isMostlyPadding: true }),
  getSampleCounts: getGeneratorSampleCounts,
  openSamples: (source, { parts: [encoder] }, openOptions, scratch) =>
    openSamplesForGraph(encoder, source, openOptions, scratch),
  createSyntheticSample: ({ parts: [encoder] }, options) => createSyntheticFeedForGraph(encoder, options),
  createProtocol: createTranscriptionProtocolFactory({
    // `EVALUATION_NEW_TOKENS`, the number of tokens generated after a text prompt, is the limit for audio of
    // unknown duration.
    maxTokens: ({ seconds = 0 }) => EVALUATION_NEW_TOKENS + Math.ceil(SPEECH_TRANSCRIPT.maxTokensPerSecond * seconds),
    typicalTokens: ({ seconds = 0 }) => SPEECH_TRANSCRIPT.typicalTokensPerSecond * seconds,
  }),
};
