import { basename } from 'node:path';
import { type Feed, ignoreRuntimeFailure } from '../../../backends/runtime/session.js';
import type { Continuation } from '../../../common/api/measures.js';
import type { Dataset, Sample } from '../../../data/dataset.js';
import type { LoadedPart, MetricSink, ModelCaller } from '../../../evaluation/fidelity/baseline.js';
import { splitIntoWords } from '../../../evaluation/tasks/sequences/words.js';
import { asFloats, type TensorData } from '../../../ir/graph/tensor.js';
import type { Model } from '../../read-folder.js';
import type { MatrixSurvey, Phase, Protocol, Sensitivity } from '../protocol.js';
import { withModels } from '../timing.js';
import { type Call, feedFor, withLongerCache } from './calls.js';
import type { Conventions } from './conventions.js';
import { type Course, Generator, logitsName, type Prompt, rolesIn } from './generator.js';
import { surveyParts, type WholeCall } from './part-sensitivity.js';
import { OPENING, TRANSCRIPT, tallyOfTokens, tallyOfWords, WRITTEN } from './token-metrics.js';

/** The name of the one input of a sample that is text. Each call's other inputs follow from it. */
export const TOKENS = 'tokens';

/** How many tokens follow each prompt of text. */
export const NEW_TOKENS = 12;
/** The length of the prompt that is timed, and of the KV cache that a timed decode step has. */
export const TIMED_TOKENS = 64;
/** GPTQ wants several rows for each input of a layer. The decoder of an encoder gets them only from what it writes. */
const EXERCISED = { rows: 4096, tokens: 32 };
/** A decode step is timed again on a KV cache this long, where the model has the positions. */
const LONG_CONTEXT = 960;
const SURVEYED = { samples: 8, tokens: 96 };
const SHOWN = { samples: 6, tokens: 24 };

/** For a model that writes out what it hears or sees. It is judged by its whole text, and timed on all of it. */
export interface TranscriptLength {
  /** A model that loops is cut off there. */
  mostTokens(sample: Sample): number;
  usualTokens(sample: Sample): number;
}

export interface GenerationSpec {
  model: Model;
  conventions: Conventions;
  /** From tokens to text. */
  decode(ids: readonly number[]): string;
  /** The most tokens of a prompt. */
  room?: number;
  transcribing?: TranscriptLength;
}

const asTensor = (ids: readonly number[]): TensorData => ({
  type: 'int32',
  dims: [1, ids.length],
  data: Int32Array.from(ids),
});
const idsIn = (tensor: TensorData): number[] => [...asFloats(tensor)];

/** A model that writes text: a prefill, after its encoder if it has one, and then one decode step for each token. */
export class Generation implements Protocol {
  readonly #logits: string;
  readonly #hasEncoder: boolean;
  readonly #words = new Map<string, number>();

  constructor(private readonly spec: GenerationSpec) {
    this.#logits = logitsName(spec.model.main.graph);
    this.#hasEncoder = rolesIn(spec.model.parts).encoder !== undefined;
  }

  #generatorOn(parts: readonly LoadedPart[]): Generator {
    return new Generator(parts, this.spec.conventions);
  }

  #promptOf({ feed }: Sample): Prompt {
    const { transcribing, conventions, room } = this.spec;
    if (transcribing) return { tokens: [], features: feed };
    const tokens = idsIn(feed[TOKENS]).slice(0, room);
    return { tokens: tokens.length ? tokens : [conventions.start] };
  }

  #mostTokens(sample: Sample, afterText: number): number {
    return this.spec.transcribing?.mostTokens(sample) ?? afterText;
  }

  /** Each word as a number, which is the same for every model. */
  #transcriptOf({ tokens }: Course): Feed {
    const { transcribing, decode } = this.spec;
    const known = this.#words;
    const idOf = (word: string): number => known.get(word) ?? known.set(word, known.size).size - 1;
    return transcribing ? { [TRANSCRIPT]: asTensor(splitIntoWords(decode(tokens)).map(idOf)) } : {};
  }

  caller(parts: readonly LoadedPart[]): ModelCaller {
    const generator = this.#generatorOn(parts);
    return async (sample, want) => {
      const prompt = this.#promptOf(sample);
      const most = this.#mostTokens(sample, NEW_TOKENS);
      if (!want) {
        const course = await generator.continue(prompt, most);
        const tokens = { [OPENING]: asTensor(course.opening), [WRITTEN]: asTensor(course.tokens) };
        return { [this.#logits]: course.logits, ...this.#transcriptOf(course), ...tokens };
      }
      const [opening, tokens] = [want[OPENING], want[WRITTEN]].map(idsIn);
      const first = await generator.begin(prompt);
      const own = this.spec.transcribing && (await generator.write(first, most));
      const isSame = String([own?.opening, own?.tokens]) === String([opening, tokens]);
      const forced = (isSame && own) || (await generator.write({ ...first, tokens: opening }, tokens.length, tokens));
      return { [this.#logits]: forced.logits, ...(own && this.#transcriptOf(own)) };
    };
  }

  newTally(): MetricSink {
    return (this.spec.transcribing ? tallyOfWords : tallyOfTokens)(this.#logits);
  }

  /** The prefill as it would be on all the tokens that the model then writes. The second token is the first decode step. */
  async #writeOut(generator: Generator, sample: Sample): Promise<Call> {
    const first = await generator.begin(this.#promptOf(sample));
    const { tokens } = await generator.write(first, this.#hasEncoder ? this.#mostTokens(sample, EXERCISED.tokens) : 2);
    return { ...first, tokens: [...first.tokens, ...tokens.slice(0, -1)] };
  }

  exerciser(parts: readonly LoadedPart[]): (sample: Sample) => Promise<void> {
    const generator = this.#generatorOn(parts);
    let rows = 0;
    return async (sample) => {
      // A decoder by itself reads whole passages at once, which takes little time.
      if (!this.#hasEncoder || rows < EXERCISED.rows) rows += (await this.#writeOut(generator, sample)).tokens.length;
    };
  }

  /** The recording of median length, or the first tokens of the texts. */
  async timedSample(data: Dataset): Promise<Sample> {
    if (this.spec.transcribing) {
      const byLength = data.examples.toSorted((a, b) => (a.seconds ?? 0) - (b.seconds ?? 0));
      return data.only(byLength[byLength.length >> 1].name).first();
    }
    const tokens: number[] = [];
    for await (const { feed } of data.take(TIMED_TOKENS).stream('Reading samples')) tokens.push(...idsIn(feed[TOKENS]));
    return { id: 'timed', names: [], feed: { [TOKENS]: asTensor(tokens.slice(0, TIMED_TOKENS)) } };
  }

  /** The speed is that of a decode step, or of a whole transcript. */
  async phases(parts: readonly LoadedPart[], sample: Sample): Promise<Phase[]> {
    const { transcribing } = this.spec;
    const generator = this.#generatorOn(parts);
    const prompt = this.#promptOf(sample);
    const first = await generator.begin(prompt);
    const { next } = await generator.decode(first);
    const late = { ...withLongerCache(next, LONG_CONTEXT), tokens: first.tokens.slice(0, 1) };
    const goesFar = !this.#hasEncoder && (await ignoreRuntimeFailure(generator.decode(late))) !== undefined;
    const far: Phase = { name: 'late decode', call: () => generator.decode(late), weight: 0, tokens: LONG_CONTEXT };
    return [
      {
        name: 'decode',
        call: () => generator.decode({ ...next, tokens: first.tokens.slice(0, 1) }),
        weight: transcribing?.usualTokens(sample) ?? 1,
        whySlow: "its weights fit the CPU's cache in FP32 too, so smaller ones save no time",
      },
      {
        name: 'prefill',
        call: async () => generator.decode({ ...(await generator.begin(prompt, first.tokens)), lastOnly: true }),
        weight: transcribing ? 1 : 0,
        tokens: prompt.tokens.length,
        whySlow: 'its encoder gains nothing from integers on this CPU',
      },
      ...(goesFar ? [far] : []),
    ];
  }

  async sensitivities(survey: MatrixSurvey): Promise<Sensitivity[]> {
    const { graphs, data } = survey;
    const encoder = rolesIn(this.spec.model.parts).encoder?.graph;
    const calls: WholeCall[] = [];
    await withModels([graphs], { skipPrepacking: true }, async ([parts]) => {
      for await (const sample of data.take(SURVEYED.samples).stream('Surveying')) {
        const { tokens, features } = this.#promptOf(sample);
        const call = await this.#writeOut(this.#generatorOn(parts), sample);
        calls.push({
          call: { ...call, tokens: call.tokens.slice(0, SURVEYED.tokens) },
          source: encoder && (features ?? feedFor(encoder, { ...call, tokens, encoded: undefined })),
        });
      }
    });
    return surveyParts(survey, calls);
  }

  async continuations(pair: readonly LoadedPart[][], data: Dataset): Promise<Continuation[]> {
    const { decode } = this.spec;
    const shown: Continuation[] = [];
    for await (const sample of data.take(SHOWN.samples).stream('Generating')) {
      const whole = this.#promptOf(sample);
      // After a whole text, a decoder by itself has little left to say.
      const prompt = this.#hasEncoder ? whole : { tokens: whole.tokens.slice(0, Math.ceil(whole.tokens.length / 2)) };
      const written = async (parts: readonly LoadedPart[]): Promise<string> =>
        decode((await this.#generatorOn(parts).continue(prompt, this.#mostTokens(sample, SHOWN.tokens))).tokens);
      shown.push({
        prompt: prompt.features ? basename(sample.names[0]) : decode(prompt.tokens),
        fp32: await written(pair[0]),
        int8: await written(pair[1]),
      });
    }
    return shown;
  }
}
