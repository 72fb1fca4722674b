import { openSectionedSession } from '../../backends/runtime/sections.js';
import type { Feed, Runner, SessionOptions } from '../../backends/runtime/session.js';
import { closeAll, LazySession, openSession, withSessions } from '../../backends/runtime/session.js';
import type { Dataset, Sample } from '../../data/dataset.js';
import { withCarriedStates } from '../../data/stateful-streams.js';
import type { Graph } from '../../ir/graph/graph.js';
import { inferOutputSchema, type OutputSchema, type TaskEvidence } from '../output-schema/output-schema.js';
import { createNoiseSuppressor } from '../output-schema/suppress-noise.js';
import type { Example } from '../tasks/task.js';
import { countValues, splitIntoExamples } from './examples.js';
import { MetricAccumulator, SCHEMA_INFERENCE_LIMITS } from './metric-accumulator.js';

/** FP32's outputs are kept up to this many values. Beyond it, FP32 runs again beside each candidate. */
const KEPT_VALUES = 2 ** 25;

/** Beyond this many values, two sessions that each keep their memory would take twice what FP32 does. */
const HUGE_INPUT = 2 ** 23;

export const needsLeanSessions = (feed: Feed): boolean => countValues(feed) > HUGE_INPUT;

/** One graph of a model, ready to run. */
export interface LoadedPart {
  graph: Graph;
  runner: Runner;
}

export const toLoadedParts = (graphs: readonly Graph[], runners: readonly Runner[]): LoadedPart[] =>
  graphs.map((graph, at) => ({ graph, runner: runners[at] }));

/** A model's outputs on a sample. A model that is judged gets FP32's too, for teacher forcing. */
export type ModelCaller = (sample: Sample, want?: Feed) => Promise<Feed>;

/** Collects a comparison. */
export interface MetricSink {
  add(sample: Sample, want: Feed, got: Feed): void;
  result(): MetricAccumulator;
}

/** What judging needs of a protocol. */
export interface CallingConvention {
  createCaller(parts: readonly LoadedPart[], data: Dataset): ModelCaller;
  /** Only where the outputs' meaning follows from how the model is called. It is otherwise worked out from the evidence. */
  createMetricSink?(): MetricSink;
}

/** One graph, which each sample calls once. In a stream, it takes its states from its own last call. */
export const SINGLE_CALL: CallingConvention = {
  createCaller([{ runner }], { carriedStates: carried }) {
    const streaming = withCarriedStates(runner, carried);
    return ({ feed }) => streaming.run(feed);
  },
};

interface BaselineOptions {
  /** All of FP32's parts. */
  graphs?: readonly Graph[];
  calling?: CallingConvention;
  /** How many values of the outputs may be kept. */
  maxCachedValues?: number;
}

/** The FP32 model as others are judged against it: what its outputs mean, and what they are on each sample. */
export class Baseline {
  readonly graphs: readonly Graph[];
  readonly #calling: CallingConvention;
  readonly #kept = new Map<string, Feed>();
  readonly #quiet: (feed: Feed) => Feed;
  #room: number;
  #use?: OutputSchema;

  constructor(
    readonly evidence: TaskEvidence,
    { graphs = [evidence.graph], calling = SINGLE_CALL, maxCachedValues: room = KEPT_VALUES }: BaselineOptions = {},
  ) {
    const { suppressNoise: quiet, isStillRandom } = createNoiseSuppressor(evidence.graph);
    this.graphs = graphs;
    this.#calling = calling;
    this.#quiet = quiet;
    // The noise that a model draws depends on how often its session has run, so both models must start together.
    this.#room = isStillRandom ? 0 : room;
  }

  #describe(examples: readonly Example[]): OutputSchema {
    this.#use ??= inferOutputSchema(this.evidence, examples);
    return this.#use;
  }

  #newTally(): MetricSink {
    const tally = new MetricAccumulator((examples) => this.#describe(examples));
    return this.#calling.createMetricSink?.() ?? { add: (...pair) => tally.add(...pair), result: () => tally };
  }

  /** Each part loads at its first call. One that a sample calls once may load in sections, which is faster for a huge graph. */
  async #withParts<T>(graphs: readonly Graph[], work: (parts: LoadedPart[]) => Promise<T>): Promise<T> {
    const open = this.#calling.createCaller === SINGLE_CALL.createCaller ? openSectionedSession : openSession;
    const sessions = graphs.map(
      (graph) => new LazySession((feed) => open(graph, { releaseMemory: needsLeanSessions(feed) })),
    );
    try {
      return await work(toLoadedParts(graphs, sessions));
    } finally {
      await closeAll(sessions);
    }
  }

  /** Gives `each` every sample with FP32's outputs, until it returns false. FP32 is loaded only if some are not kept. */
  async forEachSample(
    data: Dataset,
    stage: string,
    each: (sample: Sample, want: Feed) => unknown,
    fp32?: readonly LoadedPart[],
  ): Promise<void> {
    await this.#withParts(this.graphs, async (lazy) => {
      const call = this.#calling.createCaller(fp32 ?? lazy, data);
      for await (const given of data.stream(stage)) {
        const sample = { ...given, feed: this.#quiet(given.feed) };
        const want = this.#kept.get(sample.id) ?? (await call(sample));
        // In a stream, the outputs depend on the samples before.
        if (!data.carriedStates.length) this.#keep(sample, want);
        if ((await each(sample, want)) === false) return;
      }
    });
  }

  /** FP32's outputs on a sample, if it has been run and they were kept. */
  getCachedOutputs({ id }: Sample): Feed | undefined {
    return this.#kept.get(id);
  }

  #keep({ id }: Sample, outputs: Feed): void {
    if (this.#kept.has(id) || countValues(outputs) > this.#room) return;
    this.#room -= countValues(outputs);
    this.#kept.set(id, outputs);
  }

  /** It is worked out on the first samples that are asked about or judged, and holds from then on. */
  async getSchema(data: Dataset): Promise<OutputSchema> {
    if (this.#use) return this.#use;
    const examples: Example[] = [];
    let values = 0;
    await this.forEachSample(data, 'Running FP32', (sample, want) => {
      examples.push(...splitIntoExamples(sample, want));
      values += countValues(want);
      return values < SCHEMA_INFERENCE_LIMITS.values;
    });
    return this.#describe(examples);
  }

  /** Of a model that is loaded. `fp32` is for a caller that has that loaded too. */
  async compareLoaded(
    parts: readonly LoadedPart[],
    data: Dataset,
    stage: string,
    fp32?: readonly LoadedPart[],
  ): Promise<MetricAccumulator> {
    const tally = this.#newTally();
    const call = this.#calling.createCaller(parts, data);
    await this.forEachSample(
      data,
      stage,
      async (sample, want) => tally.add(sample, want, await call(sample, want)),
      fp32,
    );
    return tally.result();
  }

  /** Of a model that is written, or could be. */
  compareModel(graphs: readonly Graph[], data: Dataset, options: SessionOptions = {}): Promise<MetricAccumulator> {
    return withSessions(graphs, options, (sessions) =>
      this.compareLoaded(toLoadedParts(graphs, sessions), data, 'Comparing'),
    );
  }

  /** Of a trial. */
  evaluateCandidate(graphs: readonly Graph[], data: Dataset, stage: string): Promise<MetricAccumulator> {
    return this.#withParts(graphs, (parts) => this.compareLoaded(parts, data, stage));
  }
}
