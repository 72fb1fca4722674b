import { required } from '../../common/errors.js';
import { datasetFromFeeds } from '../../data/dataset.js';
import { isImageFile } from '../../data/files/sources.js';
import { isImageInput } from '../../data/images/preprocessing.js';
import { inputType } from '../../data/inputs.js';
import type { Value } from '../../ir/graph/node.js';
import { castValues, product, type TensorData } from '../../ir/graph/tensor.js';
import { createSequentialProtocol } from '../protocols/sequential.js';
import type { ModelFamily } from './family.js';
import { createSyntheticFeedForParts } from './separate-graphs.js';
import { openSamplesForGraph } from './single-graph.js';

/** A picture is padded below or to the right, so the points keep to this part of each side. */
const WITHIN = { from: 0.1, to: 0.65 };
/** Steps that spread points evenly over a square, however many are taken (the R2 sequence). */
const STEPS = [0.7548777, 0.5698403];

const isPoints = ({ name }: Value): boolean => /points$|coords$/i.test(name);

/** One point in the foreground, and no box or earlier mask. The names are those of Optimum's export and of Meta's. */
function promptFor(input: Value, point: number[], size: readonly number[]): TensorData {
  const { name } = input;
  const type = inputType(input);
  const dims = (input.declared?.dims ?? [1]).map((dim, axis) =>
    typeof dim === 'number' ? dim : Number(!(/boxes/i.test(name) && axis === 1)),
  );
  let values: readonly number[] = [Number(/labels/i.test(name))];
  if (isPoints(input)) values = point;
  if (/size/i.test(name)) values = size;
  if (values.length > 1) dims[dims.length - 1] = values.length;
  const repeated = Array.from({ length: product(dims) }, (_, at) => values[at % values.length]);
  return { type, dims, data: castValues(type, repeated) };
}

/** Segment Anything: an encoder of pictures, and a decoder that draws the mask around a point. */
export const SEGMENT_ANYTHING: ModelFamily = {
  name: 'prompted segmenter',
  recognize: ({ parts, main }) =>
    parts.length === 2 && parts[0].graph.inputs.some(isImageInput) && main.graph.inputs.some(isPoints)
      ? 'an encoder of pictures, and a decoder that takes points'
      : undefined,
  sampleRequirements: {
    description: 'pictures. Give it a folder of them',
    takesText: false,
    accepts: (files) => files.some(isImageFile),
  },
  supportsSyntheticSample: () => false,
  describeParts: () => [{ role: 'encoder' }, { role: 'decoder of masks' }],
  getTaskHints: ({ main }) => {
    const outputs = main.graph.outputs.map(({ name }) => name).filter((name) => /masks/i.test(name));
    return [{ kind: 'masks', from: 'how it is run', outputs, facts: { hasIndependentMasks: true } }];
  },
  async openSamples(source, { parts: [encoder, decoder] }, opening, scratch) {
    const pictures = await openSamplesForGraph(encoder, source, opening, scratch);
    const { size } = required(pictures.preparation.preprocessing ?? undefined, 'preprocessing');
    const prompts = decoder.graph.inputs.filter(({ name }) => !encoder.graph.outputs.some((own) => own.name === name));
    const feeds = pictures.all.names.map((_, at) => {
      const point = STEPS.map(
        (step, axis) => size[1 - axis] * (WITHIN.from + (WITHIN.to - WITHIN.from) * ((at * step) % 1)),
      );
      return Object.fromEntries(prompts.map((input) => [input.name, promptFor(input, point, size)]));
    });
    return { ...pictures, all: pictures.all.pairedWith(datasetFromFeeds(feeds, opening.job)) };
  },
  createSyntheticSample: createSyntheticFeedForParts,
  createProtocol: createSequentialProtocol,
};
