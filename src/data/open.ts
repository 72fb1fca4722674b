import { KenosisError } from '../errors.js';
import { withScratchFolder } from '../files.js';
import type { Graph } from '../graph/graph.js';
import type { Value } from '../graph/node.js';
import type { Job } from '../job.js';
import { arrayItems } from './arrays.js';
import { Dataset, type Item } from './dataset.js';
import { listSamples, pickEvenly } from './folder.js';
import { imageItems } from './images.js';
import { describeInput, sideInputs } from './inputs.js';
import { type Preprocessing, type PreprocessingOptions, pictureAxes, resolvePreprocessing } from './preprocessing.js';
import { type Inputs, spoolItems } from './spool.js';

/** A folder of images or arrays, or samples that are ready to feed. */
export type DataSource = string | AsyncIterable<Inputs> | Iterable<Inputs>;

export interface DataOptions extends PreprocessingOptions {
  /** Side inputs, which have the same value in every sample. */
  inputs?: Record<string, number | number[]>;
}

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

/** `limit` is the most examples that the caller will use. It saves opening the files beyond that. */
export async function withData<T>(
  source: DataSource,
  graph: Graph,
  { options, limit, job }: { options: DataOptions; limit: number; job: Job },
  work: (data: Data) => Promise<T>,
): Promise<T> {
  const side = sideInputs(graph, options.inputs);
  const inputs = graph.inputs.filter(({ name }) => !Object.hasOwn(side, name));
  if (!inputs.length) {
    throw new KenosisError(
      'invalid-option',
      'No input of the model is left for the samples. Keep --input for side inputs.',
    );
  }
  const use = (items: Item[], preprocessing: Preprocessing | null = null): Promise<T> => {
    const [origin, skipped] = [typeof source === 'string' ? source : 'the iterable', new Set<string>()];
    return work({ all: new Dataset(items, { origin, inputs, side, skipped, job }), preprocessing, skipped });
  };
  if (typeof source !== 'string') {
    return withScratchFolder(async (folder) => use(await spoolItems(source, inputs, { limit, folder, job })));
  }
  const { images, arrays } = listSamples(source, job);
  if (arrays.length > images.length || (arrays.length && !inputs.some(pictureAxes))) {
    if (images.length) job.warn(`${source} has both arrays and images. Only the arrays are used.`);
    return use(arrayItems(pickEvenly(arrays, limit).picked, inputs));
  }
  const input = pictureInput(inputs);
  const preprocessing = resolvePreprocessing(input, options);
  return use(imageItems(images, input, preprocessing), preprocessing);
}
