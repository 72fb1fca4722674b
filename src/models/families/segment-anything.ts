/**
 * The family of Segment Anything (SAM) models: an image encoder, and a decoder that predicts the mask around a prompt.
 * The user supplies only images. Each is given one point as its prompt.
 *
 * The model's `parts` are its two graphs, and `main` is the decoder.
 */

import { required } from '../../common/errors.js';
import { datasetFromFeeds } from '../../data/dataset.js';
import { isImageFile } from '../../data/files/sources.js';
import { isImageInput } from '../../data/images/preprocessing.js';
import { inputType } from '../../data/inputs.js';
import type { Value } from '../../ir/graph/node.js';
import { castValues, product, type TensorData } from '../../ir/graph/tensor.js';
import { createSequentialProtocol } from '../protocols/sequential.js';
import { POINT_PROMPTS } from './defaults.js';
import type { ModelFamily } from './family.js';
import { createSyntheticFeedForParts } from './separate-graphs.js';
import { openSamplesForGraph } from './single-graph.js';

/** The increments in x and y of the R2 low-discrepancy sequence, which spreads any number of points evenly over a square. */
const R2_INCREMENTS = [0.7548777, 0.5698403];

const isPointsInput = ({ name }: Value): boolean => /points$|coords$/i.test(name);

/** Returns the prompt of one sample, as [x, y] in pixels. */
function choosePoint(sampleIndex: number, [height, width]: readonly number[]): number[] {
  // The points stay between these fractions of the width and height of the encoder's input, padding included.
  const { minFraction, maxFraction } = POINT_PROMPTS;
  return [width, height].map((length, axis) => {
    const position = (sampleIndex * R2_INCREMENTS[axis]) % 1;
    return length * (minFraction + (maxFraction - minFraction) * position);
  });
}

/** Returns the values that fill a prompt input. The input is recognized by its name in Optimum's export or in Meta's. */
function choosePromptValues(input: Value, point: number[], imageSize: readonly number[]): readonly number[] {
  if (/size/i.test(input.name)) return imageSize;
  if (isPointsInput(input)) return point;
  // The label 1 marks a foreground point. All other inputs, such as an earlier mask and its flag, are zero.
  return /labels/i.test(input.name) ? [1] : [0];
}

/** Creates one of the decoder's inputs, for a prompt of one foreground point, with no box and no earlier mask. */
function createPromptInput(input: Value, point: number[], imageSize: readonly number[]): TensorData {
  const type = inputType(input);
  const dims = (input.declared?.dims ?? [1]).map((dim, axis): number => {
    if (typeof dim === 'number') return dim;
    const countsBoxes = /boxes/i.test(input.name) && axis === 1;
    return countsBoxes ? 0 : 1;
  });
  const values = choosePromptValues(input, point, imageSize);
  if (values.length > 1) dims[dims.length - 1] = values.length;
  const repeated = Array.from({ length: product(dims) }, (_, index) => values[index % values.length]);
  return { type, dims, data: castValues(type, repeated) };
}

/** An image encoder and a mask decoder, in two graphs. */
export const SEGMENT_ANYTHING: ModelFamily = {
  name: 'promptable segmentation',
  // Returns the evidence for this family, in words for the user.
  recognize: ({ parts, main }) =>
    parts.length === 2 && parts[0].graph.inputs.some(isImageInput) && main.graph.inputs.some(isPointsInput)
      ? 'an image encoder, and a decoder that takes points'
      : undefined,
  sampleRequirements: {
    description: 'images. Give it a folder of them',
    takesText: false,
    accepts: (files) => files.some(isImageFile),
  },
  supportsSyntheticSample: () => false,
  describeParts: () => [{ role: 'encoder' }, { role: 'mask decoder' }],
  getTaskHints: ({ main }) => {
    const outputs = main.graph.outputs.map(({ name }) => name).filter((name) => /masks/i.test(name));
    // Each channel is a separate binary mask, and not one class of a segmentation. `from` is the evidence for the task,
    // as it is shown to the user.
    return [{ task: 'masks', from: 'how it is run', outputs, metadata: { hasIndependentMasks: true } }];
  },
  async openSamples(source, { parts: [encoder, decoder] }, openOptions, scratch) {
    const images = await openSamplesForGraph(encoder, source, openOptions, scratch);
    const { size } = required(images.preparation.preprocessing ?? undefined, 'preprocessing');
    // The decoder's inputs that do not come from the encoder make up the prompt.
    const promptInputs = decoder.graph.inputs.filter(
      ({ name }) => !encoder.graph.outputs.some((output) => output.name === name),
    );
    const promptFeeds = images.all.names.map((_, sampleIndex) => {
      const point = choosePoint(sampleIndex, size);
      return Object.fromEntries(promptInputs.map((input) => [input.name, createPromptInput(input, point, size)]));
    });
    // `all` is the dataset of all the samples. Each sample gets the inputs of one image and of one prompt.
    return { ...images, all: images.all.pairedWith(datasetFromFeeds(promptFeeds, openOptions.job)) };
  },
  createSyntheticSample: createSyntheticFeedForParts,
  createProtocol: createSequentialProtocol,
};
