import type { ShapeOptions } from '../../common/api/options.js';
import { isFloatInput } from '../../data/audio/audio-input.js';
import { type OpenedData, openData } from '../../data/open.js';
import { Graph } from '../../ir/graph/graph.js';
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
import type { ModelFamily, PartSpec, SampleCounts } from './family.js';

/** Long enough that the first positions, which are unlike all others, count as little as they do in use. */
const PASSAGE = 256;

/** The encoder of a model that generates text, if it reads features and not tokens. */
export function findFeatureEncoder({ parts }: Model): ModelFile | undefined {
  const { encoder } = assignGenerationRoles(parts);
  return encoder?.graph.inputs.some(isFloatInput) ? encoder : undefined;
}

export function describeGeneratorParts({ parts }: Model): PartSpec[] {
  const { encoder, prefill, decode } = assignGenerationRoles(parts);
  return parts.map((part) => {
    const phases = [part === prefill && 'prefill', part === decode && 'decode'].filter(Boolean).join(' and ');
    return { role: part === encoder ? 'encoder' : `decoder, for ${phases}`, isGenerative: true };
  });
}

/** Each prompt gives every layer a row for each of its tokens, and an answer for each. Where each is a call of its own, fewer judge. */
export function getGeneratorSampleCounts({ parts }: Model): SampleCounts {
  return { calibration: 24, evaluation: { default: assignGenerationRoles(parts).encoder ? 48 : 96, fast: 8 } };
}

/** Whether it has just the parts of a generator, and tokens fill its decoder's inputs. */
export function canRunGeneration(model: Model, options: ShapeOptions): boolean {
  const { encoder, prefill, decode } = assignGenerationRoles(model.parts);
  const hasOthers = model.parts.some((part) => ![encoder, prefill, decode].includes(part));
  return (
    !options.shapes &&
    !hasOthers &&
    canFeedDecoder(model.main.graph, readGenerationConfig(model, options), encoder !== undefined)
  );
}

/** A prompt leaves room for the tokens that follow it, within the length that the longest text was cut to. */
const roomIn = (data: OpenedData | undefined): number =>
  Math.max(1, (data?.maxTokens ?? Infinity) - 2 * EVALUATION_NEW_TOKENS);

/** From text to text: a decoder with a KV cache, by itself or behind an encoder. */
export const TEXT_GENERATOR: ModelFamily = {
  name: 'text generator',
  recognize: (model) => (hasKvCache(model.main.graph) && !findFeatureEncoder(model) ? 'its KV cache' : undefined),
  sampleRequirements: {
    description: 'text. Give it a text file with one prompt a line',
    takesText: true,
    accepts: (files) => files.every(({ kind }) => kind === 'texts'),
  },
  supportsSyntheticSample: canRunGeneration,
  describeParts: describeGeneratorParts,
  getSampleCounts: getGeneratorSampleCounts,
  openSamples(source, { main }, opening, scratch) {
    const reader = new Graph(main.graph.opset);
    reader.addInput(TOKENS_INPUT, { type: 'int64', dims: [1, null] });
    const options = { tokenizer: opening.options.tokenizer, textField: opening.options.textField };
    return openData(
      source,
      reader,
      { ...opening, options, record: null, modelPath: main.path, arePrompts: true },
      scratch,
    );
  },
  // An encoder reads each text alone.
  packSamples: (samples, source, { parts }) =>
    source.joinIntoPassages && !assignGenerationRoles(parts).encoder
      ? samples.only().with(source.joinIntoPassages(samples.examples, Math.min(PASSAGE, roomIn(source))))
      : samples,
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
      detokenize: data?.decode ?? String,
      maxPromptTokens: roomIn(data),
    }),
};
