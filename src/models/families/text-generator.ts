import type { ShapeOptions } from '../../common/api/options.js';
import { isFloatInput } from '../../data/audio/audio-input.js';
import { type OpenedData, openData } from '../../data/open.js';
import { Graph } from '../../ir/graph/graph.js';
import type { ModelFile } from '../../ir/onnx/read.js';
import { canBeFed } from '../protocols/generation/calls.js';
import { conventionsOf } from '../protocols/generation/conventions.js';
import { Generation, NEW_TOKENS, TIMED_TOKENS, TOKENS } from '../protocols/generation/generate.js';
import { hasCache, rolesIn } from '../protocols/generation/generator.js';
import type { Model } from '../read-folder.js';
import type { Family, PartSpec, SampleCounts } from './family.js';

/** Long enough that the first positions, which are unlike all others, count as little as they do in use. */
const PASSAGE = 256;

/** The encoder of a model that generates text, if it reads features and not tokens. */
export function featureEncoderOf({ parts }: Model): ModelFile | undefined {
  const { encoder } = rolesIn(parts);
  return encoder?.graph.inputs.some(isFloatInput) ? encoder : undefined;
}

export function generatingParts({ parts }: Model): PartSpec[] {
  const { encoder, prefill, decode } = rolesIn(parts);
  return parts.map((part) => {
    const phases = [part === prefill && 'prefill', part === decode && 'decode'].filter(Boolean).join(' and ');
    return { role: part === encoder ? 'encoder' : `decoder, for ${phases}`, generates: true };
  });
}

/** Each prompt gives every layer a row for each of its tokens, and an answer for each. Where each is a call of its own, fewer judge. */
export function generatingCounts({ parts }: Model): SampleCounts {
  return { calibrating: 24, judging: { default: rolesIn(parts).encoder ? 48 : 96, fast: 8 } };
}

/** Whether it has just the parts of a generator, and tokens fill its decoder's inputs. */
export function canBeCalled(model: Model, options: ShapeOptions): boolean {
  const { encoder, prefill, decode } = rolesIn(model.parts);
  const hasOthers = model.parts.some((part) => ![encoder, prefill, decode].includes(part));
  return (
    !options.shapes && !hasOthers && canBeFed(model.main.graph, conventionsOf(model, options), encoder !== undefined)
  );
}

/** A prompt leaves room for the tokens that follow it, within the length that the longest text was cut to. */
const roomIn = (data: OpenedData | undefined): number => Math.max(1, (data?.maxTokens ?? Infinity) - 2 * NEW_TOKENS);

/** From text to text: a decoder with a KV cache, by itself or behind an encoder. */
export const TEXT_GENERATOR: Family = {
  name: 'text generator',
  recognize: (model) => (hasCache(model.main.graph) && !featureEncoderOf(model) ? 'its KV cache' : undefined),
  samples: {
    wanted: 'text. Give it a text file with one prompt a line',
    takesText: true,
    fit: (files) => files.every(({ kind }) => kind === 'texts'),
  },
  canMakeUp: canBeCalled,
  parts: generatingParts,
  counts: generatingCounts,
  open(source, { main }, opening, scratch) {
    const reader = new Graph(main.graph.opset);
    reader.addInput(TOKENS, { type: 'int64', dims: [1, null] });
    const options = { tokenizer: opening.options.tokenizer, textField: opening.options.textField };
    return openData(
      source,
      reader,
      { ...opening, options, record: null, modelPath: main.path, arePrompts: true },
      scratch,
    );
  },
  // An encoder reads each text alone.
  join: (samples, source, { parts }) =>
    source.joinIntoPassages && !rolesIn(parts).encoder
      ? samples.only().with(source.joinIntoPassages(samples.examples, Math.min(PASSAGE, roomIn(source))))
      : samples,
  madeUp: async () => ({
    [TOKENS]: { type: 'int64', dims: [1, TIMED_TOKENS], data: new BigInt64Array(TIMED_TOKENS).fill(1n) },
  }),
  protocol: async (model, options, data) =>
    new Generation({
      model,
      conventions: conventionsOf(model, options),
      decode: data?.decode ?? String,
      room: roomIn(data),
    }),
};
