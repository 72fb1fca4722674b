/**
 * The family of text-to-text generators: decoder-only language models, and encoder-decoder models such as T5.
 * A *family* is a kind of model, with the rules for recognizing it, reading its samples and calling its graphs.
 * The speech-to-text and image-to-text families share its exported functions. A *part* is one graph of a model.
 */

import type { ShapeOptions } from '../../common/api/options.js';
import { isFloatInput } from '../../data/audio/audio-input.js';
import { type OpenedData, openData } from '../../data/open.js';
import { Graph } from '../../ir/graph/graph.js';
import { kvCacheSuffix } from '../../ir/graph/states.js';
import type { ModelFile } from '../../ir/onnx/read.js';
import { canFeedDecoder } from '../protocols/generation/calls.js';
import { readGenerationConfig } from '../protocols/generation/generation-config.js';
import {
  EVALUATION_NEW_TOKENS,
  GenerationProtocol,
  TIMED_PROMPT_TOKENS,
  TOKENS_INPUT,
} from '../protocols/generation/generation-protocol.js';
import { assignGenerationRoles, hasKvCache } from '../protocols/generation/greedy-generator.js';
import type { Model } from '../read-folder.js';
import { GENERATOR_SAMPLES } from './defaults.js';
import type { ModelFamily, PartSpec, SampleCounts } from './family.js';

/** Returns a generator's encoder if it reads float features, such as audio or an image, and not tokens. */
export function findFeatureEncoder({ parts }: Model): ModelFile | undefined {
  const { encoder } = assignGenerationRoles(parts);
  return encoder?.graph.inputs.some(isFloatInput) ? encoder : undefined;
}

/**
 * Describes each part as the encoder, or as a decoder for the prefill, the decode steps or both. All get
 * `isGenerative`, which says that their activations vary too much between tokens for static quantization.
 */
export function describeGeneratorParts({ parts }: Model): PartSpec[] {
  const { encoder, prefill, decode } = assignGenerationRoles(parts);
  return parts.map((part) => {
    const phases = [part === prefill && 'prefill', part === decode && 'decode'].filter(Boolean).join(' and ');
    return { role: part === encoder ? 'encoder' : `decoder, for ${phases}`, isGenerative: true };
  });
}

/** Returns the sizes of a generator's calibration and evaluation sets. */
export function getGeneratorSampleCounts({ parts }: Model): SampleCounts {
  const { calibration, encoderDecoderEvaluation, decoderOnlyEvaluation, fastEvaluation } = GENERATOR_SAMPLES;
  const evaluation = assignGenerationRoles(parts).encoder ? encoderDecoderEvaluation : decoderOnlyEvaluation;
  return { calibration, evaluation: { default: evaluation, fast: fastEvaluation } };
}

/**
 * Whether a model can generate with no samples: every part is the encoder, the prefill decoder or the decode-step
 * decoder, and the decoder's inputs can be built from tokens. `--shape` rules it out, since it asks for one call at
 * exactly those shapes.
 */
export function canRunGeneration(model: Model, options: ShapeOptions): boolean {
  const { encoder, prefill, decode } = assignGenerationRoles(model.parts);
  const hasPartWithoutRole = model.parts.some((part) => ![encoder, prefill, decode].includes(part));
  return (
    !options.shapes &&
    !hasPartWithoutRole &&
    canFeedDecoder(model.main.graph, readGenerationConfig(model, options), encoder !== undefined)
  );
}

/**
 * The number of positions of the context window that are kept free for generated tokens. The longest generation is that
 * of the HTML report's example texts, which is twice as long as an evaluation's.
 */
const RESERVED_TOKENS = 2 * EVALUATION_NEW_TOKENS;

/** Returns the longest prompt that leaves room to generate within the model's context window, `data.maxTokens`. */
function getMaxPromptTokens(data: OpenedData | undefined): number {
  return Math.max(1, (data?.maxTokens ?? Infinity) - RESERVED_TOKENS);
}

/** Whether tensors of these names start a generation. With a KV cache, they are instead one call of the decoder alone. */
export const startsGeneration = (names: readonly string[]): boolean =>
  names.every((name) => kvCacheSuffix(name) === undefined);

/** A decoder with a KV cache, by itself or after an encoder of tokens. */
export const TEXT_GENERATOR: ModelFamily = {
  name: 'text generator',
  recognize: (model) => (hasKvCache(model.main.graph) && !findFeatureEncoder(model) ? 'its KV cache' : undefined),
  sampleRequirements: {
    description: 'text. Give it a text file with one prompt a line',
    takesText: true,
    accepts: (files) => files.every(({ kind }) => kind === 'texts'),
    acceptsTensors: (names) => names.includes(TOKENS_INPUT) && startsGeneration(names),
  },
  supportsSyntheticSample: canRunGeneration,
  describeParts: describeGeneratorParts,
  getSampleCounts: getGeneratorSampleCounts,
  openSamples(source, { main }, openOptions, scratch) {
    // The texts are opened for a stand-in graph that takes only token ids. `GenerationProtocol` later builds the real
    // inputs, such as masks and the KV cache, from those ids.
    const standIn = new Graph(main.graph.opset);
    standIn.addInput(TOKENS_INPUT, { type: 'int64', dims: [1, null] });
    const options = { tokenizer: openOptions.options.tokenizer, textField: openOptions.options.textField };
    // `record` is for the input settings that Kenosis stores in a model's metadata. The stand-in has none.
    const promptOptions = { ...openOptions, options, record: null, modelPath: main.path, arePrompts: true };
    return openData(source, standIn, promptOptions, scratch);
  },
  packSamples(samples, openedData, { parts }) {
    // Consecutive texts are joined into longer *passages*, but only for a decoder-only model. An encoder reads each text alone.
    if (!openedData.joinIntoPassages || assignGenerationRoles(parts).encoder) return samples;
    const passageTokens = Math.min(GENERATOR_SAMPLES.passageTokens, getMaxPromptTokens(openedData));
    // `only` keeps the named samples, and so here none. A *side input* is a model input that has the same value in
    // every sample.
    const emptyDataset = samples.only();
    return emptyDataset.concat(openedData.joinIntoPassages(samples.itemsWithSideInputs, passageTokens));
  },
  createSyntheticSample: async () => ({
    [TOKENS_INPUT]: {
      type: 'int64',
      dims: [1, TIMED_PROMPT_TOKENS],
      data: new BigInt64Array(TIMED_PROMPT_TOKENS).fill(1n),
    },
  }),
  createProtocol: async (model, options, data) =>
    new GenerationProtocol({
      model,
      config: readGenerationConfig(model, options),
      // A synthetic sample has no tokenizer, so its "text" is just the token ids.
      detokenize: data?.decode ?? String,
      maxPromptTokens: getMaxPromptTokens(data),
    }),
};
