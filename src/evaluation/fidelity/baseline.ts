/**
 * The FP32 baseline against which quantized candidates are evaluated. It caches FP32's outputs and their *schema* (what
 * each holds, such as class scores or boxes), so that a search can compare many candidates cheaply.
 * A *candidate* is any quantized version of the model. A model's *part* is one of its graphs, such as an encoder or a
 * decoder.
 */

import { openSectionedSession } from '../../backends/runtime/sections.js';
import type { NamedTensors, Runner, SessionOptions } from '../../backends/runtime/session.js';
import { closeAll, LazySession, openSession, withSessions } from '../../backends/runtime/session.js';
import type { Dataset, Sample } from '../../data/dataset.js';
import { withCarriedStates } from '../../data/stateful-streams.js';
import type { Graph } from '../../ir/graph/graph.js';
import { inferOutputSchema, type OutputSchema, type TaskEvidence } from '../output-schema/output-schema.js';
import { createNoiseSuppressor } from '../output-schema/suppress-noise.js';
import type { ExampleOutputs } from '../tasks/task.js';
import { countValues, splitIntoExamples } from './example-outputs.js';
import type { DetectionMatcher } from './metric-accumulator.js';
import { MetricAccumulator, SCHEMA_INFERENCE_LIMITS } from './metric-accumulator.js';

/**
 * The default size of the cache of FP32's outputs, in tensor elements. For samples that do not fit, FP32 runs again
 * with each candidate.
 */
const DEFAULT_MAX_CACHED_ELEMENTS = 2 ** 25;
/**
 * Above this many input elements, the FP32 and the candidate session should not both keep their working memory between
 * runs.
 */
const LARGE_INPUT_ELEMENTS = 2 ** 23;

/** Returns whether these inputs are so large that sessions should release their working memory after each run. */
export const shouldReleaseMemory = (feed: NamedTensors): boolean => countValues(feed) > LARGE_INPUT_ELEMENTS;

/** One graph of a model, with the session that runs it. */
export interface LoadedPart {
  graph: Graph;
  runner: Runner;
}

/** Pairs each graph with the runner at the same index. */
export const toLoadedParts = (graphs: readonly Graph[], runners: readonly Runner[]): LoadedPart[] =>
  graphs.map((graph, index) => ({ graph, runner: runners[index] }));

/** Runs a model on a sample and returns its outputs. A candidate also receives FP32's outputs, for teacher forcing. */
export type ModelCaller = (sample: Sample, referenceOutputs?: NamedTensors) => Promise<NamedTensors>;

/** Receives both models' outputs for each sample, and returns the accumulated metrics at the end. */
export interface MetricSink {
  add(sample: Sample, reference: NamedTensors, candidate: NamedTensors): void;
  result(): MetricAccumulator;
}

/** How a model's parts are run on one sample: for example once, or as a prefill followed by decode steps. */
export interface InferenceProcedure {
  createCaller(parts: readonly LoadedPart[], data: Dataset): ModelCaller;
  /**
   * Creates custom metrics, if the procedure determines what the outputs mean. Without it, their meaning is inferred.
   */
  createMetricSink?(): MetricSink;
}

/**
 * The procedure for a single graph that runs once per sample. A streaming model receives the states from its previous
 * run.
 */
export const SINGLE_RUN_PROCEDURE: InferenceProcedure = {
  createCaller([{ runner }], { carriedStates }) {
    const statefulRunner = withCarriedStates(runner, carriedStates);
    return ({ feed }) => statefulRunner.run(feed);
  },
};

export interface BaselineOptions {
  /** All parts of the FP32 model. The default is the main graph, `evidence.graph`, alone. */
  graphs?: readonly Graph[];
  procedure?: InferenceProcedure;
  /** The size of the output cache, in tensor elements. */
  maxCachedElements?: number;
  /** Matches a detector's boxes to labels during each comparison. */
  matchImage?: DetectionMatcher;
}

/** The FP32 model, ready to be compared with others. In its methods, `stage` is the label that the progress display shows. */
export class Baseline {
  readonly graphs: readonly Graph[];
  readonly #procedure: InferenceProcedure;
  readonly #matchImage?: DetectionMatcher;
  readonly #outputsBySampleId = new Map<string, NamedTensors>();
  /** Zeroes the inputs that scale a speech model's random noise, so that both models are deterministic. */
  readonly #suppressNoise: (feed: NamedTensors) => NamedTensors;
  #freeCacheElements: number;
  #schema?: OutputSchema;

  /**
   * `evidence` holds the main graph (the part that produces the model's outputs), and what `--task` and the config
   * files say about its task.
   */
  constructor(
    readonly evidence: TaskEvidence,
    {
      graphs = [evidence.graph],
      procedure = SINGLE_RUN_PROCEDURE,
      maxCachedElements = DEFAULT_MAX_CACHED_ELEMENTS,
      matchImage,
    }: BaselineOptions = {},
  ) {
    const { suppressNoise, isStillRandom } = createNoiseSuppressor(evidence.graph);
    this.graphs = graphs;
    this.#procedure = procedure;
    this.#matchImage = matchImage;
    this.#suppressNoise = suppressNoise;
    // If random operators still affect the outputs, their values depend on how often a session has run. Both models
    // must then run equally often, so nothing is cached.
    this.#freeCacheElements = isStillRandom ? 0 : maxCachedElements;
  }

  /** Infers the schema on the first call, and returns that one afterwards, so that all candidates get the same metric. */
  #inferSchemaOnce(examples: readonly ExampleOutputs[]): OutputSchema {
    this.#schema ??= inferOutputSchema(this.evidence, examples);
    return this.#schema;
  }

  #createMetricSink(): MetricSink {
    const customSink = this.#procedure.createMetricSink?.();
    if (customSink) return customSink;
    const metrics = new MetricAccumulator((examples) => this.#inferSchemaOnce(examples), this.#matchImage);
    return { add: (sample, reference, candidate) => metrics.add(sample, reference, candidate), result: () => metrics };
  }

  /** Runs `work` with sessions that load on first use, and closes them afterwards. */
  async #withLazyParts<T>(graphs: readonly Graph[], work: (parts: LoadedPart[]) => Promise<T>): Promise<T> {
    // A huge graph loads faster if it is cut into consecutive sections with a session each. That is done only for a
    // graph that runs once per sample.
    const open =
      this.#procedure.createCaller === SINGLE_RUN_PROCEDURE.createCaller ? openSectionedSession : openSession;
    const sessions = graphs.map(
      (graph) => new LazySession((feed) => open(graph, { releaseMemory: shouldReleaseMemory(feed) })),
    );
    try {
      return await work(toLoadedParts(graphs, sessions));
    } finally {
      await closeAll(sessions);
    }
  }

  /**
   * Calls `visit` with each sample and FP32's outputs for it, until `visit` returns false. FP32 is loaded only if some outputs
   * are not cached and the caller passes no `fp32Parts`.
   */
  async forEachSample(
    data: Dataset,
    stage: string,
    visit: (sample: Sample, referenceOutputs: NamedTensors) => unknown,
    fp32Parts?: readonly LoadedPart[],
  ): Promise<void> {
    await this.#withLazyParts(this.graphs, async (lazyParts) => {
      const runFp32 = this.#procedure.createCaller(fp32Parts ?? lazyParts, data);
      for await (const original of data.stream(stage)) {
        const sample = { ...original, feed: this.#suppressNoise(original.feed) };
        const outputs = this.#outputsBySampleId.get(sample.id) ?? (await runFp32(sample));
        // A streaming model's outputs depend on the preceding samples, so they cannot be reused.
        if (!data.carriedStates.length) this.#cacheOutputs(sample, outputs);
        if ((await visit(sample, outputs)) === false) return;
      }
    });
  }

  /** Returns FP32's outputs for a sample, if they are in the cache. */
  getCachedOutputs({ id }: Sample): NamedTensors | undefined {
    return this.#outputsBySampleId.get(id);
  }

  #cacheOutputs({ id }: Sample, outputs: NamedTensors): void {
    const size = countValues(outputs);
    if (this.#outputsBySampleId.has(id) || size > this.#freeCacheElements) return;
    this.#freeCacheElements -= size;
    this.#outputsBySampleId.set(id, outputs);
  }

  /** Returns what each output means. If no earlier call or comparison has inferred that, it runs FP32 on `data` to do so. */
  async getSchema(data: Dataset): Promise<OutputSchema> {
    if (this.#schema) return this.#schema;
    const examples: ExampleOutputs[] = [];
    let valueCount = 0;
    await this.forEachSample(data, 'Running FP32', (sample, outputs) => {
      examples.push(...splitIntoExamples(sample, outputs));
      valueCount += countValues(outputs);
      return valueCount < SCHEMA_INFERENCE_LIMITS.elementCount;
    });
    return this.#inferSchemaOnce(examples);
  }

  /** Compares a model that is already loaded with FP32. `fp32Parts` saves loading FP32 again, if the caller has it. */
  async compareLoaded(
    parts: readonly LoadedPart[],
    data: Dataset,
    stage: string,
    fp32Parts?: readonly LoadedPart[],
  ): Promise<MetricAccumulator> {
    const sink = this.#createMetricSink();
    const runCandidate = this.#procedure.createCaller(parts, data);
    const compareSample = async (sample: Sample, reference: NamedTensors): Promise<void> =>
      sink.add(sample, reference, await runCandidate(sample, reference));
    await this.forEachSample(data, stage, compareSample, fp32Parts);
    return sink.result();
  }

  /** Compares a finished model with FP32. Each graph is loaded whole, as the user's application would load it. */
  compareModel(graphs: readonly Graph[], data: Dataset, options: SessionOptions = {}): Promise<MetricAccumulator> {
    return withSessions(graphs, options, (sessions) =>
      this.compareLoaded(toLoadedParts(graphs, sessions), data, 'Comparing'),
    );
  }

  /** Compares a candidate with FP32 during a search. Its graphs are loaded in whichever way is fastest. */
  evaluateCandidate(graphs: readonly Graph[], data: Dataset, stage: string): Promise<MetricAccumulator> {
    return this.#withLazyParts(graphs, (parts) => this.compareLoaded(parts, data, stage));
  }
}
