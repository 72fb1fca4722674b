import { basename } from 'node:path';
import { type Feed, ignoreRuntimeFailure } from '../../../backends/runtime/session.js';
import type { Continuation } from '../../../common/api/measures.js';
import type { Dataset, Sample } from '../../../data/dataset.js';
import type { LoadedPart, MetricSink, ModelCaller } from '../../../evaluation/fidelity/baseline.js';
import { splitIntoWords } from '../../../evaluation/tasks/sequences/words.js';
import { asFloats, type TensorData } from '../../../ir/graph/tensor.js';
import type { Model } from '../../read-folder.js';
import type { InferencePhase, MatrixSensitivity, Protocol, SensitivityRequest } from '../protocol.js';
import { withLoadedModels } from '../timing.js';
import { buildGenerationFeed, extendKvCache, type GenerationCall } from './calls.js';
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

/** The name of the one input of a sample that is text. Each call's other inputs follow from it. */
export const TOKENS_INPUT = 'tokens';

/** How many tokens follow each prompt of text. */
export const EVALUATION_NEW_TOKENS = 12;
/** The length of the prompt that is timed, and of the KV cache that a timed decode step has. */
export const TIMED_PROMPT_TOKENS = 64;
/** GPTQ wants several rows for each input of a layer. The decoder of an encoder gets them only from what it writes. */
const EXERCISED = { rows: 4096, tokens: 32 };
/** A decode step is timed again on a KV cache this long, where the model has the positions. */
const LONG_CONTEXT = 960;
const SURVEYED = { samples: 8, tokens: 96 };
const SHOWN = { samples: 6, tokens: 24 };

/** For a model that writes out what it hears or sees. It is judged by its whole text, and timed on all of it. */
export interface TranscriptLength {
  /** A model that loops is cut off there. */
  maxTokens(sample: Sample): number;
  typicalTokens(sample: Sample): number;
}

export interface GenerationSpec {
  model: Model;
  config: GenerationConfig;
  /** From tokens to text. */
  detokenize(ids: readonly number[]): string;
  /** The most tokens of a prompt. */
  maxPromptTokens?: number;
  transcriptLength?: TranscriptLength;
}

const asTensor = (ids: readonly number[]): TensorData => ({
  type: 'int32',
  dims: [1, ids.length],
  data: Int32Array.from(ids),
});
const idsIn = (tensor: TensorData): number[] => [...asFloats(tensor)];

/** A model that writes text: a prefill, after its encoder if it has one, and then one decode step for each token. */
export class GenerationProtocol implements Protocol {
  readonly #logits: string;
  readonly #hasEncoder: boolean;
  readonly #words = new Map<string, number>();

  constructor(private readonly spec: GenerationSpec) {
    this.#logits = findLogitsName(spec.model.main.graph);
    this.#hasEncoder = assignGenerationRoles(spec.model.parts).encoder !== undefined;
  }

  #generatorOn(parts: readonly LoadedPart[]): GreedyGenerator {
    return new GreedyGenerator(parts, this.spec.config);
  }

  #promptOf({ feed }: Sample): Prompt {
    const { transcriptLength: transcribing, config: conventions, maxPromptTokens: room } = this.spec;
    if (transcribing) return { tokens: [], features: feed };
    const tokens = idsIn(feed[TOKENS_INPUT]).slice(0, room);
    return { tokens: tokens.length ? tokens : [conventions.startToken] };
  }

  #mostTokens(sample: Sample, afterText: number): number {
    return this.spec.transcriptLength?.maxTokens(sample) ?? afterText;
  }

  /** Each word as a number, which is the same for every model. */
  #transcriptOf({ tokens }: GeneratedSequence): Feed {
    const { transcriptLength: transcribing, detokenize: decode } = this.spec;
    const known = this.#words;
    const idOf = (word: string): number => known.get(word) ?? known.set(word, known.size).size - 1;
    return transcribing ? { [TRANSCRIPT_KEY]: asTensor(splitIntoWords(decode(tokens)).map(idOf)) } : {};
  }

  createCaller(parts: readonly LoadedPart[]): ModelCaller {
    const generator = this.#generatorOn(parts);
    return async (sample, want) => {
      const prompt = this.#promptOf(sample);
      const most = this.#mostTokens(sample, EVALUATION_NEW_TOKENS);
      if (!want) {
        const course = await generator.generate(prompt, most);
        const tokens = {
          [PREFILL_TOKENS_KEY]: asTensor(course.prefillTokens),
          [GENERATED_TOKENS_KEY]: asTensor(course.tokens),
        };
        return { [this.#logits]: course.logits, ...this.#transcriptOf(course), ...tokens };
      }
      const [opening, tokens] = [want[PREFILL_TOKENS_KEY], want[GENERATED_TOKENS_KEY]].map(idsIn);
      const first = await generator.preparePrefill(prompt);
      const own = this.spec.transcriptLength && (await generator.generateFrom(first, most));
      const isSame = String([own?.prefillTokens, own?.tokens]) === String([opening, tokens]);
      const forced =
        (isSame && own) || (await generator.generateFrom({ ...first, tokens: opening }, tokens.length, tokens));
      return { [this.#logits]: forced.logits, ...(own && this.#transcriptOf(own)) };
    };
  }

  createMetricSink(): MetricSink {
    return (this.spec.transcriptLength ? createTranscriptMetrics : createNextTokenMetrics)(this.#logits);
  }

  /** The prefill as it would be on all the tokens that the model then writes. The second token is the first decode step. */
  async #writeOut(generator: GreedyGenerator, sample: Sample): Promise<GenerationCall> {
    const first = await generator.preparePrefill(this.#promptOf(sample));
    const { tokens } = await generator.generateFrom(
      first,
      this.#hasEncoder ? this.#mostTokens(sample, EXERCISED.tokens) : 2,
    );
    return { ...first, tokens: [...first.tokens, ...tokens.slice(0, -1)] };
  }

  createCalibrationRunner(parts: readonly LoadedPart[]): (sample: Sample) => Promise<void> {
    const generator = this.#generatorOn(parts);
    let rows = 0;
    return async (sample) => {
      // A decoder by itself reads whole passages at once, which takes little time.
      if (!this.#hasEncoder || rows < EXERCISED.rows) rows += (await this.#writeOut(generator, sample)).tokens.length;
    };
  }

  /** The recording of median length, or the first tokens of the texts. */
  async selectTimingSample(data: Dataset): Promise<Sample> {
    if (this.spec.transcriptLength) {
      const byLength = data.examples.toSorted((a, b) => (a.seconds ?? 0) - (b.seconds ?? 0));
      return data.only(byLength[byLength.length >> 1].name).first();
    }
    const tokens: number[] = [];
    for await (const { feed } of data.take(TIMED_PROMPT_TOKENS).stream('Reading samples'))
      tokens.push(...idsIn(feed[TOKENS_INPUT]));
    return { id: 'timed', names: [], feed: { [TOKENS_INPUT]: asTensor(tokens.slice(0, TIMED_PROMPT_TOKENS)) } };
  }

  /** The speed is that of a decode step, or of a whole transcript. */
  async createPhases(parts: readonly LoadedPart[], sample: Sample): Promise<InferencePhase[]> {
    const { transcriptLength: transcribing } = this.spec;
    const generator = this.#generatorOn(parts);
    const prompt = this.#promptOf(sample);
    const first = await generator.preparePrefill(prompt);
    const { next } = await generator.runDecoder(first);
    const late = { ...extendKvCache(next, LONG_CONTEXT), tokens: first.tokens.slice(0, 1) };
    const goesFar = !this.#hasEncoder && (await ignoreRuntimeFailure(generator.runDecoder(late))) !== undefined;
    const far: InferencePhase = {
      name: 'late decode',
      call: () => generator.runDecoder(late),
      weight: 0,
      tokens: LONG_CONTEXT,
    };
    return [
      {
        name: 'decode',
        call: () => generator.runDecoder({ ...next, tokens: first.tokens.slice(0, 1) }),
        weight: transcribing?.typicalTokens(sample) ?? 1,
        slowdownReason: "its weights fit the CPU's cache in FP32 too, so smaller ones save no time",
      },
      {
        name: 'prefill',
        call: async () =>
          generator.runDecoder({ ...(await generator.preparePrefill(prompt, first.tokens)), lastLogitsOnly: true }),
        weight: transcribing ? 1 : 0,
        tokens: prompt.tokens.length,
        slowdownReason: 'its encoder gains nothing from integers on this CPU',
      },
      ...(goesFar ? [far] : []),
    ];
  }

  async measureSensitivities(survey: SensitivityRequest): Promise<MatrixSensitivity[]> {
    const { graphs, data } = survey;
    const encoder = assignGenerationRoles(this.spec.model.parts).encoder?.graph;
    const calls: FullSequenceCall[] = [];
    await withLoadedModels([graphs], { skipPrepacking: true }, async ([parts]) => {
      for await (const sample of data.take(SURVEYED.samples).stream('Surveying')) {
        const { tokens, features } = this.#promptOf(sample);
        const call = await this.#writeOut(this.#generatorOn(parts), sample);
        calls.push({
          call: { ...call, tokens: call.tokens.slice(0, SURVEYED.tokens) },
          encoderFeed:
            encoder && (features ?? buildGenerationFeed(encoder, { ...call, tokens, encoderOutput: undefined })),
        });
      }
    });
    return measureGeneratorSensitivities(survey, calls);
  }

  async generateContinuations(pair: readonly LoadedPart[][], data: Dataset): Promise<Continuation[]> {
    const { detokenize: decode } = this.spec;
    const shown: Continuation[] = [];
    for await (const sample of data.take(SHOWN.samples).stream('Generating')) {
      const whole = this.#promptOf(sample);
      // After a whole text, a decoder by itself has little left to say.
      const prompt = this.#hasEncoder ? whole : { tokens: whole.tokens.slice(0, Math.ceil(whole.tokens.length / 2)) };
      const written = async (parts: readonly LoadedPart[]): Promise<string> =>
        decode((await this.#generatorOn(parts).generate(prompt, this.#mostTokens(sample, SHOWN.tokens))).tokens);
      shown.push({
        prompt: prompt.features ? basename(sample.names[0]) : decode(prompt.tokens),
        fp32: await written(pair[0]),
        int8: await written(pair[1]),
      });
    }
    return shown;
  }
}
