import type { Dataset, Sample } from '../../data/dataset.js';
import { carrying } from '../../data/streams.js';
import type { Graph } from '../../graph/graph.js';
import { openSections } from '../../runtime/sections.js';
import type { Feed, Runner, SessionOptions } from '../../runtime/session.js';
import { withLazySession, withSessions } from '../../runtime/session.js';
import type { Example } from '../answers/kind.js';
import { quietening } from '../use/noise.js';
import type { Evidence, Use } from '../use/use.js';
import { useOf } from '../use/use.js';
import { examplesOf, valueCount } from './examples.js';
import { STUDIED, Tally } from './tally.js';

/** FP32's outputs are kept up to this many values. Beyond it, FP32 runs again beside each candidate. */
const KEPT_VALUES = 2 ** 25;

/** Beyond this many values, two sessions that each keep their memory would take twice what FP32 does. */
const HUGE_INPUT = 2 ** 23;

export const needsLeanSessions = (feed: Feed): boolean => valueCount(feed) > HUGE_INPUT;

/** For a model that runs in turn with another. */
function withOneOfTwo<T>(graph: Graph, work: (session: Runner) => Promise<T>): Promise<T> {
  return withLazySession((feed) => openSections(graph, { lean: needsLeanSessions(feed) }), work);
}

/** The FP32 model as others are judged against it: what its outputs mean, and what they are on each sample. */
export class Baseline {
  readonly #kept = new Map<string, Feed>();

  readonly #quiet: (feed: Feed) => Feed;
  #use?: Use;

  /** `room` is how many values of the outputs it may keep. */
  constructor(
    readonly evidence: Evidence,
    private room = KEPT_VALUES,
  ) {
    const { quiet, drawsNoise } = quietening(evidence.graph);
    // The noise that a model draws depends on how often its session has run, so both models must start together.
    if (drawsNoise) this.room = 0;
    this.#quiet = quiet;
  }

  #describe(examples: readonly Example[]): Use {
    this.#use ??= useOf(this.evidence, examples);
    return this.#use;
  }

  /** Gives `each` every sample with FP32's outputs, until it returns false. FP32 is loaded only if some are not kept. */
  async over(
    data: Dataset,
    stage: string,
    each: (sample: Sample, want: Feed) => unknown,
    fp32?: Runner,
  ): Promise<void> {
    await withOneOfTwo(this.evidence.graph, async (lazy) => {
      const runner = carrying(fp32 ?? lazy, data.carried);
      for await (const given of data.stream(stage)) {
        const sample = { ...given, feed: this.#quiet(given.feed) };
        const want = this.#kept.get(sample.id) ?? (await runner.run(sample.feed));
        // In a stream, the outputs depend on the samples before.
        if (!data.carried.length) this.#keep(sample, want);
        if ((await each(sample, want)) === false) return;
      }
    });
  }

  /** FP32's outputs on a sample, if it has been run and they were kept. */
  kept({ id }: Sample): Feed | undefined {
    return this.#kept.get(id);
  }

  #keep({ id }: Sample, outputs: Feed): void {
    if (this.#kept.has(id) || valueCount(outputs) > this.room) return;
    this.room -= valueCount(outputs);
    this.#kept.set(id, outputs);
  }

  /** It is worked out on the first samples that are asked about or judged, and holds from then on. */
  async use(data: Dataset): Promise<Use> {
    if (this.#use) return this.#use;
    const examples: Example[] = [];
    let values = 0;
    await this.over(data, 'Running FP32', (sample, want) => {
      examples.push(...examplesOf(sample, want));
      values += valueCount(want);
      return values < STUDIED.values;
    });
    return this.#describe(examples);
  }

  /** One tally for each of these sessions. `fp32` is a session that the caller has open anyway. */
  async compare(sessions: readonly Runner[], data: Dataset, stage: string, fp32?: Runner): Promise<Tally[]> {
    const tallies = sessions.map(() => new Tally((examples) => this.#describe(examples)));
    const runners = sessions.map((session) => carrying(session, data.carried));
    const add = async (sample: Sample, want: Feed): Promise<void> => {
      for (const [index, session] of runners.entries())
        tallies[index].add(sample, want, await session.run(sample.feed));
    };
    await this.over(data, stage, add, fp32);
    return tallies;
  }

  /** Of a model that is written, or could be. */
  compareModels(models: readonly Graph[], data: Dataset, options: SessionOptions = {}): Promise<Tally[]> {
    return withSessions(models, options, (sessions) => this.compare(sessions, data, 'Comparing'));
  }

  /** Of a trial, which may be loaded in sections. */
  judge(candidate: Graph, data: Dataset, stage: string): Promise<Tally> {
    return withOneOfTwo(candidate, async (session) => (await this.compare([session], data, stage))[0]);
  }
}
