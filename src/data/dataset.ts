/**
 * A re-iterable data set of model inputs, which are loaded lazily, batched and streamed.
 *
 * An "item" is one example, such as an image or a line of text. A "feed" maps input names to tensors. A "sample" is the
 * feed of one model run: one item, or several if the model has a fixed batch size. "Side inputs" are model inputs that
 * have the same value in every sample. A "streaming model" takes consecutive chunks of a signal, and carries a
 * recurrent state between runs.
 */

import type { NamedTensors } from '../backends/runtime/session.js';
import { createOutOfMemoryError, describeError, KenosisError, OUT_OF_MEMORY_PATTERN } from '../common/errors.js';
import type { Job } from '../common/job.js';
import { sum } from '../common/math.js';
import { concatAlongFirstAxis } from '../ir/graph/concat.js';
import type { Value } from '../ir/graph/node.js';
import type { RecurrentState } from '../ir/graph/states.js';
import type { TensorData } from '../ir/graph/tensor.js';
import { pickConsecutiveSegments, pickEvenly } from './files/folder.js';

/** One example, loaded on demand. */
export interface DatasetItem {
  name: string;
  /** The text, if the example is one. */
  text?: string;
  /** The duration, if the example is audio. */
  seconds?: number;
  /** The names of the original items, if this one was made by concatenating several texts. */
  joinedNames?: string[];
  /** Loads the tensors. A KenosisError stops the job. Any other error marks a damaged file, which is skipped. */
  load(): Promise<NamedTensors>;
  /** Turns the complete feed, with its side inputs, into a synthetic variant such as a padded copy. */
  augment?(feed: NamedTensors): NamedTensors;
  /** For a synthetic variant, the name of the item that it was made from. */
  variantOf?: string;
}

/** The inputs of one model run. */
export interface Sample {
  /** An identifier that is equal for the same items in any data set. Names need not be unique. */
  id: string;
  /** The names of the items in the sample. */
  names: string[];
  /** The total duration, if the sample is audio. */
  seconds?: number;
  feed: NamedTensors;
}

type InputSpec = Pick<Value, 'name' | 'declared'>;

/** What a data set and all its subsets share. */
export interface DatasetContext {
  /** The paths that the data came from, or a description, for messages. */
  origin: string;
  /** The model inputs that each item provides. */
  inputs: readonly InputSpec[];
  sideInputs: NamedTensors;
  /** The recurrent states that pass from each sample to the next. Set only for a streaming model. */
  carriedStates?: readonly RecurrentState[];
  /** The names of the items that have failed to load so far. */
  skipped: Set<string>;
  /** Receives progress and warnings, and signals cancellation. */
  job: Job;
}

/** The most items that load concurrently while a data set is streamed. */
const PREFETCHED_ITEMS = 4;

const itemIds = new WeakMap<DatasetItem, number>();
let lastItemId = 0;

/** Returns a number that identifies the item object within this process. */
function getItemId(item: DatasetItem): number {
  const id = itemIds.get(item) ?? ++lastItemId;
  itemIds.set(item, id);
  return id;
}

/**
 * Returns how many items make one sample: the input's fixed batch size if it has one and `tensor` is a batch of one,
 * and otherwise 1.
 */
function requiredBatchSize(input: InputSpec, tensor: TensorData): number {
  const declaredBatch = input.declared?.dims?.[0];
  return typeof declaredBatch === 'number' && tensor.dims[0] === 1 ? declaredBatch : 1;
}

/** Joins single examples into one feed. If there are too few for a fixed batch, they are repeated. */
function joinBatch(feeds: NamedTensors[], inputs: readonly InputSpec[]): NamedTensors {
  const entries = inputs.map((input): [string, TensorData] => {
    const tensor = feeds[0][input.name];
    const batchSize = requiredBatchSize(input, tensor);
    if (batchSize === 1) return [input.name, tensor];
    return [
      input.name,
      concatAlongFirstAxis(Array.from({ length: batchSize }, (_, i) => feeds[i % feeds.length][input.name])),
    ];
  });
  return Object.fromEntries(entries);
}

/** Examples that can be streamed any number of times, always in the same order. */
export class Dataset {
  constructor(
    private readonly items: readonly DatasetItem[],
    private readonly context: DatasetContext,
  ) {}

  get names(): string[] {
    return this.items.map(({ name }) => name);
  }

  get texts(): string[] {
    return this.items.flatMap(({ text }) => text ?? []);
  }

  /** The items, unbatched and with the side inputs included, so that they can be loaded in any order. */
  get itemsWithSideInputs(): DatasetItem[] {
    return this.items.map((item) => ({
      ...item,
      load: async () => ({ ...(await item.load()), ...this.context.sideInputs }),
    }));
  }

  /** The recurrent states that pass from each sample to the next. Empty if the samples are independent. */
  get carriedStates(): readonly RecurrentState[] {
    return this.context.carriedStates ?? [];
  }

  /** Picks items at even intervals, or, for a streaming model, evenly spaced segments of consecutive items. */
  #pick(items: readonly DatasetItem[], count: number): { picked: DatasetItem[]; rest: DatasetItem[] } {
    return (this.carriedStates.length ? pickConsecutiveSegments : pickEvenly)(items, count);
  }

  /** The number of items, not counting those that have failed to load so far. */
  get size(): number {
    return this.items.filter(({ name }) => !this.context.skipped.has(name)).length;
  }

  /** Splits the data set into `count` items that are spread evenly over it, and the rest. */
  split(count: number): [Dataset, Dataset] {
    const { picked, rest } = this.#pick(this.items, count);
    return [new Dataset(picked, this.context), new Dataset(rest, this.context)];
  }

  /** Returns up to `count` items that are spread evenly over the data set, avoiding those that failed to load. */
  subsample(count: number): Dataset {
    const loadable = this.items.filter(({ name }) => !this.context.skipped.has(name));
    return new Dataset(this.#pick(loadable, count).picked, this.context);
  }

  /** Returns the items with these names. With no names, it returns an empty data set for the same model. */
  only(...names: string[]): Dataset {
    return new Dataset(
      this.items.filter(({ name }) => names.includes(name)),
      this.context,
    );
  }

  /** Returns the items that have none of these names. */
  without(...names: string[]): Dataset {
    return new Dataset(
      this.items.filter(({ name }) => !names.includes(name)),
      this.context,
    );
  }

  /** Returns the data set with more items appended. */
  concat(extraItems: readonly DatasetItem[]): Dataset {
    return new Dataset([...this.items, ...extraItems], this.context);
  }

  /**
   * Returns the data set with synthetic variants in place of the items that they were made from, unless that would
   * leave no original. Calibration widens each activation range by a margin that grows with how much the samples'
   * extremes differ. An item beside its near copy would shrink that margin.
   */
  substituteVariants(variants: readonly DatasetItem[]): Dataset {
    const others = this.without(...variants.flatMap(({ variantOf }) => variantOf ?? []));
    return (others.size ? others : this).concat(variants);
  }

  /**
   * Merges each item's inputs with those of an item of `other`, such as an image with a text. The partners are spread
   * evenly over `other`, and repeat if it is smaller.
   */
  pairedWith(other: Dataset): Dataset {
    const partners = pickEvenly(other.itemsWithSideInputs, this.items.length).picked;
    const items = this.items.map((item, index) => ({
      ...item,
      load: async () => ({ ...(await item.load()), ...(await partners[index % partners.length].load()) }),
    }));
    return new Dataset(items, { ...this.context, inputs: [...this.context.inputs, ...other.context.inputs] });
  }

  /**
   * Returns a data set whose items pass through `transform` as they load, with the side inputs included. Of an item's
   * other fields, only `name` and `augment` are kept.
   */
  mapFeeds(transform: (feed: NamedTensors) => NamedTensors): Dataset {
    const items = this.items.map(({ name, load, augment }) => ({
      name,
      augment,
      load: async () => transform({ ...(await load()), ...this.context.sideInputs }),
    }));
    return new Dataset(items, this.context);
  }

  /**
   * Reports zero progress under the label `stage`. Call it before opening a runtime session, which can take a while.
   */
  announceStage(stage: string): Promise<void> {
    return this.context.job.reportProgress(stage, 0, this.items.length);
  }

  /** Loads the first readable sample, and throws if there is none. */
  async first(): Promise<Sample> {
    for await (const sample of this.stream('Reading samples')) return sample;
    const problem = `None of the ${this.items.length} samples taken from ${this.context.origin} could be read`;
    throw new KenosisError('invalid-data', `${problem}. Copy or download them again.`);
  }

  /**
   * Yields the samples in order, skipping damaged files and reporting progress under the label `stage`. If several data
   * sets share one progress bar, `progressOffset` is the number of items in the earlier data sets, and `total` is the
   * number in all of them.
   */
  async *stream(stage: string, { progressOffset = 0, total = this.items.length } = {}): AsyncGenerator<Sample> {
    const { inputs, sideInputs, job } = this.context;
    const prefetched: Promise<NamedTensors | KenosisError | undefined>[] = [];
    let batchItems: DatasetItem[] = [];
    let batchFeeds: NamedTensors[] = [];
    const buildFeed = (): NamedTensors => {
      const feed = { ...joinBatch(batchFeeds, inputs), ...sideInputs };
      return batchItems.find(({ augment }) => augment)?.augment?.(feed) ?? feed;
    };
    const buildSample = (): Sample => ({
      id: batchItems.map(getItemId).join(),
      names: batchItems.flatMap(({ name, joinedNames }) => joinedNames ?? name),
      seconds: sum(batchItems.map(({ seconds = 0 }) => seconds)) || undefined,
      feed: buildFeed(),
    });
    for (const [index, item] of this.items.entries()) {
      const firstUnrequested = index + prefetched.length;
      prefetched.push(...this.items.slice(firstUnrequested, index + PREFETCHED_ITEMS).map((next) => this.#load(next)));
      await job.reportProgress(stage, progressOffset + index, total);
      const feed = await prefetched.shift();
      if (feed instanceof KenosisError) throw feed;
      if (!feed) continue;
      batchItems.push(item);
      batchFeeds.push(feed);
      if (inputs.some((input) => batchFeeds.length < requiredBatchSize(input, feed[input.name]))) continue;
      yield buildSample();
      batchItems = [];
      batchFeeds = [];
    }
    if (batchFeeds.length) yield buildSample();
  }

  /**
   * Loads an item, or returns undefined if it is damaged. A fatal error is returned and not thrown: a prefetched load
   * may never be awaited, and would then be an unhandled rejection.
   */
  async #load({ name, load }: DatasetItem): Promise<NamedTensors | KenosisError | undefined> {
    const { skipped, job } = this.context;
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

/**
 * Wraps complete feeds that are already in memory as a data set. Messages refer to each feed as a *call*: one recorded
 * run of a graph.
 */
export function datasetFromFeeds(feeds: readonly NamedTensors[], job: Job): Dataset {
  const items = feeds.map((feed, index) => ({ name: `call ${index}`, load: async () => feed }));
  const inputs = Object.keys(feeds[0] ?? {}).map((name) => ({ name }));
  return new Dataset(items, { origin: 'the calls', inputs, sideInputs: {}, skipped: new Set(), job });
}
