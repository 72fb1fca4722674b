/**
 * The protocol of models that generate text: how their graphs, or *parts*, are called for calibration, evaluation and
 * timing.
 *
 * Generation is greedy. It runs the encoder if there is one, then a prefill, and then one decode step per token. A
 * text-to-text model is compared with FP32 by its next-token predictions under teacher forcing. A model that
 * *transcribes* audio or an image is compared by the words that it generates *freely*, that is, from its own earlier
 * tokens.
 */

import { basename } from 'node:path';
import { ignoreRuntimeFailure, type NamedTensors } from '../../../backends/runtime/session.js';
import type { Continuation } from '../../../common/api/measures.js';
import type { Dataset, Sample } from '../../../data/dataset.js';
import type { LoadedPart, MetricSink, ModelCaller } from '../../../evaluation/fidelity/baseline.js';
import { splitIntoWords } from '../../../evaluation/tasks/sequences/words.js';
import { asFloats, type TensorData } from '../../../ir/graph/tensor.js';
import type { Model } from '../../read-folder.js';
import type { InferencePhase, MatrixSensitivity, Protocol, SensitivityRequest } from '../protocol.js';
import { withLoadedModels } from '../timing.js';
import { buildGenerationFeed, extendKvCache, type GenerationCall } from './calls.js';
import { DECODER_CALIBRATION, GENERATOR_EVALUATION, GENERATOR_SENSITIVITY } from './defaults.js';
import type { GenerationConfig } from './generation-config.js';
import {
  assignGenerationRoles,
  findLogitsName,
  type GeneratedSequence,
  GreedyGenerator,
  type Prompt,
} from './greedy-generator.js';
import { type FullSequenceCall, measureGeneratorSensitivities } from './part-sensitivity.js';
import {
  createNextTokenMetrics,
  createTranscriptMetrics,
  GENERATED_TOKENS_KEY,
  PREFILL_TOKENS_KEY,
  TRANSCRIPT_KEY,
} from './token-metrics.js';

/** The name of the only input of a text sample, which holds its token ids. All of the graphs' inputs are built from it. */
export const TOKENS_INPUT = 'input_ids';

/** The number of tokens that are generated after each text prompt in an evaluation. */
export const EVALUATION_NEW_TOKENS = GENERATOR_EVALUATION.newTokens;

/** The length of the timed prompt if the texts have enough tokens, and so of the KV cache in the timed decode step. */
export const TIMED_PROMPT_TOKENS = 64;

/** The most texts that are joined into the timed prompt: enough even if each has only one token. */
const MAX_TIMED_PROMPT_TEXTS = TIMED_PROMPT_TOKENS;

/** The length of the KV cache on which a decode step is timed again, if the model accepts that many positions. */
const LONG_CONTEXT_TOKENS = 960;

/**
 * The number of tokens that a decoder-only model generates from each calibration text. The prefill gives the first and
 * a decode step the second, so both kinds of call are calibrated.
 */
const DECODER_ONLY_CALIBRATION_TOKENS = 2;

/** The number of generated examples in the HTML report, and the number of new tokens in each. */
const REPORT_EXAMPLES = { sampleCount: 6, newTokens: 24 };

/** The expected length of a transcript, for a model that transcribes. */
export interface TranscriptLength {
  /** Returns the number of tokens at which generation is cut off, in case the model loops. */
  maxTokens(sample: Sample): number;
  /** Returns the number of decode steps that count in the model's latency. */
  typicalTokens(sample: Sample): number;
}

/** The description of a model that generates text. */
export interface GenerationSpec {
  model: Model;
  /** The decoding settings, such as the start token. */
  config: GenerationConfig;
  /** Turns token ids into text. */
  detokenize(ids: readonly number[]): string;
  /** The length to which a text prompt is truncated. */
  maxPromptTokens?: number;
  /** The length of a transcript. It is set only for a model that transcribes, and marks it as one. */
  transcriptLength?: TranscriptLength;
}

function idsToTensor(ids: readonly number[]): TensorData {
  return { type: 'int32', dims: [1, ids.length], data: Int32Array.from(ids) };
}

function tensorToIds(tensor: TensorData): number[] {
  return [...asFloats(tensor)];
}

function isSameIds(a: readonly number[], b: readonly number[]): boolean {
  return a.length === b.length && a.every((id, index) => id === b[index]);
}

/** The protocol of a decoder-only or encoder-decoder model. */
export class GenerationProtocol implements Protocol {
  readonly #logitsName: string;
  readonly #hasEncoder: boolean;
  /** An id for each word seen so far, shared by all the compared models, so that transcripts can be compared as tensors. */
  readonly #wordIds = new Map<string, number>();

  constructor(private readonly spec: GenerationSpec) {
    this.#logitsName = findLogitsName(spec.model.main.graph);
    this.#hasEncoder = assignGenerationRoles(spec.model.parts).encoder !== undefined;
  }

  #createGenerator(parts: readonly LoadedPart[]): GreedyGenerator {
    return new GreedyGenerator(parts, this.spec.config);
  }

  #createPrompt({ feed }: Sample): Prompt {
    const { transcriptLength, config, maxPromptTokens } = this.spec;
    if (transcriptLength) return { tokens: [], features: feed };
    const tokens = tensorToIds(feed[TOKENS_INPUT]).slice(0, maxPromptTokens);
    return { tokens: tokens.length ? tokens : [config.startToken] };
  }

  /**
   * Returns the most tokens to generate: the limit for a transcript if the model transcribes, or else `limitForText`.
   */
  #getMaxNewTokens(sample: Sample, limitForText: number): number {
    return this.spec.transcriptLength?.maxTokens(sample) ?? limitForText;
  }

  #getWordId(word: string): number {
    const id = this.#wordIds.get(word) ?? this.#wordIds.size;
    this.#wordIds.set(word, id);
    return id;
  }

  /** Returns the generated words as an extra output of word ids, or no outputs if the model does not transcribe. */
  #createTranscriptOutput({ tokens }: GeneratedSequence): NamedTensors {
    const { transcriptLength, detokenize } = this.spec;
    if (!transcriptLength) return {};
    const wordIds = splitIntoWords(detokenize(tokens)).map((word) => this.#getWordId(word));
    return { [TRANSCRIPT_KEY]: idsToTensor(wordIds) };
  }

  /**
   * Runs the FP32 model, which chooses its own tokens. The outputs include those tokens, so that a quantized model can
   * be forced to follow them.
   */
  async #runAsReference(generator: GreedyGenerator, prompt: Prompt, maxNewTokens: number): Promise<NamedTensors> {
    const sequence = await generator.generate(prompt, maxNewTokens);
    return {
      [this.#logitsName]: sequence.logits,
      ...this.#createTranscriptOutput(sequence),
      [PREFILL_TOKENS_KEY]: idsToTensor(sequence.prefillTokens),
      [GENERATED_TOKENS_KEY]: idsToTensor(sequence.tokens),
    };
  }

  /** Computes the logits along the reference's tokens. A model that transcribes also generates freely, for its transcript. */
  async #runTeacherForced(
    generator: GreedyGenerator,
    prompt: Prompt,
    maxNewTokens: number,
    reference: NamedTensors,
  ): Promise<NamedTensors> {
    const prefillTokens = tensorToIds(reference[PREFILL_TOKENS_KEY]);
    const tokens = tensorToIds(reference[GENERATED_TOKENS_KEY]);
    const prefill = await generator.preparePrefill(prompt);
    const freeRun = this.spec.transcriptLength && (await generator.generateFrom(prefill, maxNewTokens));
    // A free run that took the reference's tokens already has the teacher-forced logits.
    const forcedRun =
      freeRun && isSameIds(freeRun.prefillTokens, prefillTokens) && isSameIds(freeRun.tokens, tokens)
        ? freeRun
        : await generator.generateFrom({ ...prefill, tokens: prefillTokens }, tokens.length, tokens);
    return { [this.#logitsName]: forcedRun.logits, ...(freeRun && this.#createTranscriptOutput(freeRun)) };
  }

  createCaller(parts: readonly LoadedPart[]): ModelCaller {
    const generator = this.#createGenerator(parts);
    return async (sample, reference) => {
      const prompt = this.#createPrompt(sample);
      const maxNewTokens = this.#getMaxNewTokens(sample, EVALUATION_NEW_TOKENS);
      return reference
        ? this.#runTeacherForced(generator, prompt, maxNewTokens, reference)
        : this.#runAsReference(generator, prompt, maxNewTokens);
    };
  }

  /** Creates the accumulator that compares the quantized model's outputs with FP32's, sample by sample. */
  createMetricSink(): MetricSink {
    return this.spec.transcriptLength
      ? createTranscriptMetrics(this.#logitsName)
      : createNextTokenMetrics(this.#logitsName);
  }

  /** Generates from a sample, and returns one prefill call over all the tokens that the decoder read on the way. */
  async #generateFullSequence(generator: GreedyGenerator, sample: Sample): Promise<GenerationCall> {
    const prefill = await generator.preparePrefill(this.#createPrompt(sample));
    const maxNewTokens = this.#hasEncoder
      ? this.#getMaxNewTokens(sample, DECODER_CALIBRATION.tokensPerPrompt)
      : DECODER_ONLY_CALIBRATION_TOKENS;
    const { tokens } = await generator.generateFrom(prefill, maxNewTokens);
    // The last generated token is never read.
    return { ...prefill, tokens: [...prefill.tokens, ...tokens.slice(0, -1)] };
  }

  createCalibrationRunner(parts: readonly LoadedPart[]): (sample: Sample) => Promise<void> {
    const generator = this.#createGenerator(parts);
    let totalTokens = 0;
    return async (sample) => {
      // A decoder-only model reads a whole text in one prefill, which is fast, so its total of tokens is not limited.
      if (this.#hasEncoder && totalTokens >= DECODER_CALIBRATION.maxTotalTokens) return;
      totalTokens += (await this.#generateFullSequence(generator, sample)).tokens.length;
    };
  }

  /**
   * Returns the sample of median duration for a model that transcribes. For any other model, joins texts into one
   * prompt of at most `TIMED_PROMPT_TOKENS` tokens.
   */
  async selectTimingSample(data: Dataset): Promise<Sample> {
    if (this.spec.transcriptLength) {
      const byDuration = data.itemsWithSideInputs.toSorted((a, b) => (a.seconds ?? 0) - (b.seconds ?? 0));
      return data.only(byDuration[Math.floor(byDuration.length / 2)].name).first();
    }
    const tokens: number[] = [];
    for await (const { feed } of data.subsample(MAX_TIMED_PROMPT_TEXTS).stream('Reading samples'))
      tokens.push(...tensorToIds(feed[TOKENS_INPUT]));
    return { id: 'timed', names: [], feed: { [TOKENS_INPUT]: idsToTensor(tokens.slice(0, TIMED_PROMPT_TOKENS)) } };
  }

  /**
   * Prepares the kinds of call that are timed, or *phases*. Their `latencyWeight`s make the overall latency that of a
   * whole transcript for a model that transcribes, and otherwise that of one decode step. A phase's
   * `slowdownReason` is shown only if it turns out slower than in FP32.
   */
  async createPhases(parts: readonly LoadedPart[], sample: Sample): Promise<InferencePhase[]> {
    const { transcriptLength } = this.spec;
    const generator = this.#createGenerator(parts);
    const prompt = this.#createPrompt(sample);
    const prefill = await generator.preparePrefill(prompt);
    const { next: afterPrefill } = await generator.runDecoder(prefill);
    // A decode step takes the same time on any token, so the prompt's first token is used.
    const oneToken = prefill.tokens.slice(0, 1);
    const phases: InferencePhase[] = [
      {
        name: 'decode',
        call: () => generator.runDecoder({ ...afterPrefill, tokens: oneToken }),
        latencyWeight: transcriptLength?.typicalTokens(sample) ?? 1,
        slowdownReason: "its weights fit the CPU's cache in FP32 too, so smaller ones save no time",
      },
      {
        name: 'prefill',
        // The encoder runs inside `preparePrefill`, so its time counts in this phase.
        call: async () =>
          generator.runDecoder({ ...(await generator.preparePrefill(prompt, prefill.tokens)), lastLogitsOnly: true }),
        latencyWeight: transcriptLength ? 1 : 0,
        tokenCount: prompt.tokens.length,
        slowdownReason: 'its encoder is no faster in INT8 on this CPU',
      },
    ];
    // The `late decode` phase is a decode step on a long KV cache.
    const longContextCall = { ...extendKvCache(afterPrefill, LONG_CONTEXT_TOKENS), tokens: oneToken };
    const decodeLongContext = () => generator.runDecoder(longContextCall);
    const acceptsLongContext = !this.#hasEncoder && (await ignoreRuntimeFailure(decodeLongContext())) !== undefined;
    if (acceptsLongContext)
      phases.push({ name: 'late decode', call: decodeLongContext, latencyWeight: 0, tokenCount: LONG_CONTEXT_TOKENS });
    return phases;
  }

  async measureSensitivities(request: SensitivityRequest): Promise<MatrixSensitivity[]> {
    const { graphs, data } = request;
    const encoder = assignGenerationRoles(this.spec.model.parts).encoder?.graph;
    const calls: FullSequenceCall[] = [];
    await withLoadedModels([graphs], { skipPrepacking: true }, async ([parts]) => {
      for await (const sample of data.subsample(GENERATOR_SENSITIVITY.sampleCount).stream('Analyzing sensitivity')) {
        const { tokens, features } = this.#createPrompt(sample);
        const call = await this.#generateFullSequence(this.#createGenerator(parts), sample);
        calls.push({
          call: { ...call, tokens: call.tokens.slice(0, GENERATOR_SENSITIVITY.maxTokens) },
          // An encoder reads either the audio or image features, or inputs that are built from the prompt's tokens.
          encoderFeed:
            encoder && (features ?? buildGenerationFeed(encoder, { ...call, tokens, encoderOutput: undefined })),
        });
      }
    });
    return measureGeneratorSensitivities(request, calls);
  }

  async generateContinuations(
    [fp32Parts, quantizedParts]: readonly LoadedPart[][],
    data: Dataset,
  ): Promise<Continuation[]> {
    const { detokenize } = this.spec;
    const continuations: Continuation[] = [];
    for await (const sample of data.subsample(REPORT_EXAMPLES.sampleCount).stream('Generating')) {
      const fullPrompt = this.#createPrompt(sample);
      // After a complete text, a decoder-only model has little left to say, so it gets the first half.
      const firstHalf = fullPrompt.tokens.slice(0, Math.ceil(fullPrompt.tokens.length / 2));
      const prompt: Prompt = this.#hasEncoder ? fullPrompt : { tokens: firstHalf };
      const maxNewTokens = this.#getMaxNewTokens(sample, REPORT_EXAMPLES.newTokens);
      const generateText = async (parts: readonly LoadedPart[]): Promise<string> =>
        detokenize((await this.#createGenerator(parts).generate(prompt, maxNewTokens)).tokens);
      continuations.push({
        prompt: prompt.features ? basename(sample.names[0]) : detokenize(prompt.tokens),
        fp32: await generateText(fp32Parts),
        // This public JSON field holds the quantized model's text, whatever its precision.
        int8: await generateText(quantizedParts),
      });
    }
    return continuations;
  }
}
