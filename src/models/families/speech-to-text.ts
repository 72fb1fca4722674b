import { isAudioFile } from '../../data/files/sources.js';
import { isImageInput } from '../../data/images/preprocessing.js';
import { loadTokenizer } from '../../data/text/tokenizer.js';
import { conventionsOf } from '../protocols/generation/conventions.js';
import { Generation, NEW_TOKENS, type TranscriptLength } from '../protocols/generation/generate.js';
import { hasCache } from '../protocols/generation/generator.js';
import type { Family } from './family.js';
import { madeUpFor, openFor } from './single-graph.js';
import { canBeCalled, featureEncoderOf, generatingCounts, generatingParts } from './text-generator.js';

/** In tokens a second: a usual rate of speech, and one that nobody reaches. */
const RATE = { usual: 3.5, most: 8 };

/** The protocol of a model that writes out what its encoder reads. */
export function writingOut(transcribing: TranscriptLength): Family['protocol'] {
  return async (model, options, data) => {
    const tokenizer = data && (await loadTokenizer(options.tokenizer, model.main.path));
    const decode = tokenizer?.decodeWithoutSpecialTokens ?? String;
    return new Generation({ model, conventions: conventionsOf(model, options), decode, transcribing });
  };
}

/** From a recording to its words: an encoder of sound, and a decoder with a KV cache. */
export const TRANSCRIBER: Family = {
  name: 'transcriber',
  recognize: (model) =>
    hasCache(model.main.graph) && featureEncoderOf(model)?.graph.inputs.some(isImageInput) === false
      ? 'its KV cache, and an encoder that reads sound'
      : undefined,
  samples: {
    wanted: 'recordings. Give it a folder of them',
    takesText: false,
    fit: (files) => files.some(isAudioFile),
  },
  canMakeUp: canBeCalled,
  parts: (model) => generatingParts(model).with(0, { role: 'encoder', isMostlyPadding: true }),
  counts: generatingCounts,
  open: (source, { parts }, opening, scratch) => openFor(parts[0], source, opening, scratch),
  madeUp: ({ parts }, options) => madeUpFor(parts[0], options),
  protocol: writingOut({
    mostTokens: ({ seconds = 0 }) => NEW_TOKENS + Math.ceil(RATE.most * seconds),
    usualTokens: ({ seconds = 0 }) => RATE.usual * seconds,
  }),
};
