import type { Preprocessing } from '../api/measures.js';
import type { DataOptions, DataSource } from '../api/options.js';
import type { Graph } from '../graph/graph.js';
import type { Value } from '../graph/node.js';
import { KenosisError } from '../support/errors.js';
import { type Scratch, withScratch } from '../support/files.js';
import type { Job } from '../support/job.js';
import { Dataset, type Item } from './dataset.js';
import { arraySamples } from './first-axis.js';
import { listSamples, pickEvenly } from './folder.js';
import { imageItems } from './images.js';
import { describeInput, sideInputs } from './inputs.js';
import { pictureAxes, resolvePreprocessing } from './preprocessing.js';
import { spoolItems } from './spool.js';

export interface Data {
  all: Dataset;
  /** Null unless the samples are images. */
  preprocessing: Preprocessing | null;
  /** The damaged files met so far. */
  skipped: ReadonlySet<string>;
}

function pictureInput(inputs: Value[]): Value {
  const picture = inputs.find((input) => input.declared?.dims?.length === 4 && pictureAxes(input)) ?? inputs[0];
  const other = inputs.find((input) => input !== picture);
  if (!other) return picture;
  const remedy = `Pass --input ${other.name}=VALUE, or give the samples as .npz files`;
  throw new KenosisError('invalid-option', `Images cannot fill the model's input ${describeInput(other)}. ${remedy}.`);
}

export interface Opening {
  options: DataOptions;
  /** The most examples that the caller will use. It saves opening the files beyond that. */
  limit: number;
  job: Job;
}

/** The data can be read for as long as `scratch` lasts. */
export async function openData(
  source: DataSource,
  graph: Graph,
  { options, limit, job }: Opening,
  scratch: Scratch,
): Promise<Data> {
  const side = sideInputs(graph, options.inputs);
  const inputs = graph.inputs.filter(({ name }) => !Object.hasOwn(side, name));
  if (!inputs.length) {
    throw new KenosisError(
      'invalid-option',
      'No input of the model is left for the samples. Keep --input for side inputs.',
    );
  }
  const use = (items: Item[], preprocessing: Preprocessing | null = null): Data => {
    const origin = typeof source === 'string' ? source : 'the iterable';
    const skipped = new Set<string>();
    return { all: new Dataset(items, { origin, inputs, side, skipped, job }), preprocessing, skipped };
  };
  if (typeof source !== 'string') {
    return use(await spoolItems(source, inputs, { limit, folder: await scratch.folder(), job }));
  }
  const { images, arrays } = listSamples(source, job);
  if (arrays.length > images.length || (arrays.length && !inputs.some(pictureAxes))) {
    if (images.length) job.warn(`${source} has both arrays and images. Only the arrays are used.`);
    return use(await arraySamples(graph, pickEvenly(arrays, limit).picked, inputs, side));
  }
  const input = pictureInput(inputs);
  const preprocessing = resolvePreprocessing(input, options);
  return use(imageItems(images, input, preprocessing), preprocessing);
}

export function withData<T>(
  source: DataSource,
  graph: Graph,
  opening: Opening,
  work: (data: Data) => Promise<T>,
): Promise<T> {
  return withScratch(async (scratch) => work(await openData(source, graph, opening, scratch)));
}
