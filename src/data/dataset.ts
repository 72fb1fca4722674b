import type { Feed } from '../backends/runtime/session.js';
import { createOutOfMemoryError, describeError, KenosisError, OUT_OF_MEMORY_PATTERN } from '../common/errors.js';
import type { Job } from '../common/job.js';
import { sum } from '../common/math.js';
import type { Value } from '../ir/graph/node.js';
import { concatRows } from '../ir/graph/rows.js';
import type { RecurrentState } from '../ir/graph/states.js';
import type { TensorData } from '../ir/graph/tensor.js';
import { pickEvenly, pickRuns } from './files/folder.js';

/** One example. A KenosisError from `load` stops the work; any other marks a damaged file, which is skipped. */
export interface DatasetItem {
  name: string;
  /** Where it is a line of text. */
  text?: string;
  /** Where it is sound. */
  seconds?: number;
  /** Where it is a passage: the names of the samples that it joins. */
  lines?: string[];
  load(): Promise<Feed>;
  /** Turns the finished call, side inputs included, into a synthetic variant. */
  augment?(feed: Feed): Feed;
}

/** One run's inputs, and the examples in them: several where the model has a fixed batch. */
export interface Sample {
  /** The same for the same examples, in whichever data set they are streamed. Names need not be unique. */
  id: string;
  names: string[];
  /** How long it lasts, where it is sound. */
  seconds?: number;
  feed: Feed;
}

type Input = Pick<Value, 'name' | 'declared'>;

export interface DatasetContext {
  /** What messages call the data. */
  origin: string;
  inputs: readonly Input[];
  sideInputs: Feed;
  /** The states that pass from each sample to the next. Any part of such data is taken in runs of neighbours. */
  carriedStates?: readonly RecurrentState[];
  skipped: Set<string>;
  job: Job;
}

const READ_AHEAD = 4;

const ids = new WeakMap<DatasetItem, number>();
let lastId = 0;

function idOf(item: DatasetItem): number {
  const id = ids.get(item) ?? ++lastId;
  ids.set(item, id);
  return id;
}

function fixedBatch(input: Input, tensor: TensorData): number {
  const first = input.declared?.dims?.[0];
  return typeof first === 'number' && tensor.dims[0] === 1 ? first : 1;
}

/** A short last batch repeats its examples. */
function joinBatch(feeds: Feed[], inputs: readonly Input[]): Feed {
  const entries = inputs.map((input): [string, TensorData] => {
    const tensor = feeds[0][input.name];
    const batch = fixedBatch(input, tensor);
    if (batch === 1) return [input.name, tensor];
    return [input.name, concatRows(Array.from({ length: batch }, (_, i) => feeds[i % feeds.length][input.name]))];
  });
  return Object.fromEntries(entries);
}

/** Examples that can be streamed any number of times, always in the same order. */
export class Dataset {
  constructor(
    private readonly items: readonly DatasetItem[],
    private readonly feeding: DatasetContext,
  ) {}

  get names(): string[] {
    return this.items.map(({ name }) => name);
  }

  get texts(): string[] {
    return this.items.flatMap(({ text }) => text ?? []);
  }

  /** Each by itself, to be loaded in any order. */
  get examples(): DatasetItem[] {
    return this.items.map((item) => ({
      ...item,
      load: async () => ({ ...(await item.load()), ...this.feeding.sideInputs }),
    }));
  }

  get carriedStates(): readonly RecurrentState[] {
    return this.feeding.carriedStates ?? [];
  }

  #pick(items: readonly DatasetItem[], count: number): { picked: DatasetItem[]; rest: DatasetItem[] } {
    return (this.carriedStates.length ? pickRuns : pickEvenly)(items, count);
  }

  /** Not counting those found damaged so far. */
  get size(): number {
    return this.items.filter(({ name }) => !this.feeding.skipped.has(name)).length;
  }

  /** `count` examples at even steps, and the others. */
  split(count: number): [Dataset, Dataset] {
    const { picked, rest } = this.#pick(this.items, count);
    return [new Dataset(picked, this.feeding), new Dataset(rest, this.feeding)];
  }

  take(count: number): Dataset {
    const sound = this.items.filter(({ name }) => !this.feeding.skipped.has(name));
    return new Dataset(this.#pick(sound, count).picked, this.feeding);
  }

  only(...names: string[]): Dataset {
    return new Dataset(
      this.items.filter(({ name }) => names.includes(name)),
      this.feeding,
    );
  }

  without(...names: string[]): Dataset {
    return new Dataset(
      this.items.filter(({ name }) => !names.includes(name)),
      this.feeding,
    );
  }

  with(more: readonly DatasetItem[]): Dataset {
    return new Dataset([...this.items, ...more], this.feeding);
  }

  /** Each example with one of the other's, taken at even steps or over again. */
  pairedWith(other: Dataset): Dataset {
    const partners = pickEvenly(other.examples, this.items.length).picked;
    const items = this.items.map((item, at) => ({
      ...item,
      load: async () => ({ ...(await item.load()), ...(await partners[at % partners.length].load()) }),
    }));
    return new Dataset(items, { ...this.feeding, inputs: [...this.feeding.inputs, ...other.feeding.inputs] });
  }

  mapFeeds(change: (feed: Feed) => Feed): Dataset {
    const items = this.items.map(({ name, load, augment }) => ({
      name,
      augment,
      load: async () => change({ ...(await load()), ...this.feeding.sideInputs }),
    }));
    return new Dataset(items, this.feeding);
  }

  /** Names the stage before its session loads, which can take a while. */
  announceStage(stage: string): Promise<void> {
    return this.feeding.job.reportProgress(stage, 0, this.items.length);
  }

  async first(): Promise<Sample> {
    for await (const sample of this.stream('Reading samples')) return sample;
    const problem = `None of the ${this.items.length} images taken from ${this.feeding.origin} could be read`;
    throw new KenosisError('invalid-data', `${problem}. Copy or download them again.`);
  }

  /** Progress counts on from `before`, up to `total`, where this is one part of a stage. */
  async *stream(stage: string, { before = 0, total = this.items.length } = {}): AsyncGenerator<Sample> {
    const { inputs, sideInputs: side, job } = this.feeding;
    const ahead: Promise<Feed | KenosisError | undefined>[] = [];
    let items: DatasetItem[] = [];
    let feeds: Feed[] = [];
    const batchFeed = (): Feed => {
      const feed = { ...joinBatch(feeds, inputs), ...side };
      return items.find(({ augment }) => augment)?.augment?.(feed) ?? feed;
    };
    const finish = (): Sample => ({
      id: items.map(idOf).join(),
      names: items.flatMap(({ name, lines }) => lines ?? name),
      seconds: sum(items.map(({ seconds = 0 }) => seconds)) || undefined,
      feed: batchFeed(),
    });
    for (const [index, item] of this.items.entries()) {
      const from = index + ahead.length;
      ahead.push(...this.items.slice(from, index + READ_AHEAD).map((next) => this.#load(next)));
      await job.reportProgress(stage, before + index, total);
      const feed = await ahead.shift();
      if (feed instanceof KenosisError) throw feed;
      if (!feed) continue;
      items.push(item);
      feeds.push(feed);
      if (inputs.some((input) => feeds.length < fixedBatch(input, feed[input.name]))) continue;
      yield finish();
      [items, feeds] = [[], []];
    }
    if (feeds.length) yield finish();
  }

  /** Never rejects: a load that runs ahead may have nobody waiting for it. */
  async #load({ name, load }: DatasetItem): Promise<Feed | KenosisError | undefined> {
    const { skipped, job } = this.feeding;
    try {
      return skipped.has(name) ? undefined : await load();
    } catch (error) {
      if (error instanceof KenosisError) return error;
      if (OUT_OF_MEMORY_PATTERN.test(describeError(error))) return createOutOfMemoryError(error);
      skipped.add(name);
      job.warn(`Skipped ${name}: ${describeError(error)}.`);
      return undefined;
    }
  }
}

/** Whole calls of a model, as data. */
export function datasetFromFeeds(feeds: readonly Feed[], job: Job): Dataset {
  const items = feeds.map((feed, at) => ({ name: `call ${at}`, load: async () => feed }));
  const inputs = Object.keys(feeds[0] ?? {}).map((name) => ({ name }));
  return new Dataset(items, { origin: 'the calls', inputs, sideInputs: {}, skipped: new Set(), job });
}
